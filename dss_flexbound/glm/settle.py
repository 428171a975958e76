"""Where the controls come to rest, from the states that the model starts in.

That depends on a race between regulators and capacitors. OpenDSS's static mode has no clock, and
its capacitor controls can call an action off until the last moment. GridLAB-D's are committed
once the dwell time is over. So the race is run here, and the script starts from its outcome.
"""

from dataclasses import dataclass

from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.glm.script import Script, VoltageSwitch
from dss_flexbound.opendss.engines.choice import new_engine
from dss_flexbound.opendss.engines.engine import Engine

_TIME_MODE = 2
_MOST_FLOWS, _LONGEST_WAIT_S = 300, 900


@dataclass
class _Capacitor:
    rule: VoltageSwitch
    closed: bool
    asked_at_s: int | None = None

    def watch(self, volts: float, now_s: int) -> None:
        if self.asked_at_s is not None and now_s >= self.asked_at_s + self.rule.dwell_s:
            return
        if not (volts >= self.rule.high_volts if self.closed else volts <= self.rule.low_volts):
            self.asked_at_s = None
        elif self.asked_at_s is None:
            self.asked_at_s = now_s

    def act(self, engine: Engine, now_s: int) -> None:
        rule = self.rule
        if self.asked_at_s is not None and now_s >= self.asked_at_s + rule.dwell_s + rule.delay_s:
            self.closed, self.asked_at_s = not self.closed, None
            engine.switch(f"Capacitor.{rule.name}", [True])
            engine.set_steps(rule.name, [int(self.closed)])


def settle(script: Script) -> None:
    """Revise the script's taps and capacitor states. Raises `EngineError` if it does not solve."""
    engine = new_engine("opendssdirect")
    engine.commands(script.lines)
    engine.command("Set MaxIterations=100")
    for rule in script.voltage_switches:
        engine.enable(f"CapControl.{rule.name}", False)
    regulators = [
        (transformer, int(winding))
        for control in engine.elements("RegControl")
        for transformer, winding in [engine.properties(control, "transformer", "tapwinding")]
    ]
    banks = [name.partition(".")[2] for name in engine.elements("Capacitor")]
    _race(engine, script, regulators, banks)
    for name, winding in regulators:
        script.revise("Transformer", name, "tap", engine.tap(name, winding))
    for name in banks:
        script.revise("Capacitor", name, "states", engine.steps(name))


def _race(
    engine: Engine, script: Script, regulators: list[tuple[str, int]], banks: list[str]
) -> None:
    """Second by second, until no control has moved for longer than any of them waits."""

    def state() -> list[object]:
        return [*(engine.tap(*tapped) for tapped in regulators), *map(engine.steps, banks)]

    engine.configure(ControlMode=_TIME_MODE)
    capacitors = [_Capacitor(r, engine.steps(r.name) == [1]) for r in script.voltage_switches]
    patience_s, now_s = int(min(script.longest_wait_s, _LONGEST_WAIT_S)) + 2, 0
    for _ in range(_MOST_FLOWS):
        solved = engine.solve(controls=False)
        volts, before = dict(zip(engine.node_names(), solved, strict=True)), state()
        for capacitor in capacitors:
            first, *second = (volts.get(node, 0) for node in capacitor.rule.nodes)
            capacitor.watch(abs(first - sum(second)), now_s)
        last_s = now_s + patience_s
        while now_s < last_s:
            engine.configure(Hour=now_s // 3600, Seconds=now_s % 3600)
            engine.step_controls()
            for capacitor in capacitors:
                capacitor.act(engine, now_s)
            if state() != before:
                break
            now_s += 1
        else:
            return
    raise ConvergenceError("The controls do not settle. Widen the bands of those that hunt.")
