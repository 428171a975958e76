"""Which way a reversible regulator looks. The engines neither report that, nor let it be set.

So the control is shown a flow, and the control queue tells whether it would turn round. An engine
works out an element's currents once for each solve, and its power from those and the present node
voltages. Other voltages therefore give any flow, with no edit of the model.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.positive_sequence import reported_scale
from dss_flexbound.opendss.syntax import is_yes

_STATIC = 0
DEFAULT_THRESHOLD_KW = 100.0
_HUGE_KW, _HAIR_KW = 1e12, 1e-3
_TRIAL_VOLTS = 1.0


@dataclass(frozen=True)
class Direction:
    """A regulator turns back below `reverse_kw`, and forward again above `forward_kw`."""

    is_reversed: bool
    """Whether it is in reverse or in cogeneration mode."""
    reverse_kw: float
    forward_kw: float


def can_turn(engine: Engine, name: str) -> bool:
    *flags, bus, most, unit = engine.properties(
        name, "reversible", "cogen", "bus", "maxtapchange", "transformer"
    )
    if not any(map(is_yes, flags)) or bus or not float(most):
        return False
    return is_yes(*engine.properties(f"Transformer.{unit}", "enabled"))


def written_thresholds(engine: Engine, name: str) -> tuple[float, float | None]:
    """`revThreshold`, and `fwdThreshold` if the engine has that and the model gives it."""
    reverse_kw = float(*engine.properties(name, "revthreshold"))
    with suppress(KeyError):
        if text := engine.properties(name, "fwdthreshold")[0]:
            return reverse_kw, float(text)
    return reverse_kw, None


class _Trial:
    """One regulator that is shown flows, while it is the only enabled control."""

    def __init__(self, engine: Engine, name: str) -> None:
        self._engine, self._name = engine, name
        unit, winding = engine.properties(name, "transformer", "winding")
        nodes = engine.wiring(f"Transformer.{unit}").nodes
        terminal = int(winding) - 1
        conductor = int(np.argmax(nodes[terminal] >= 0))
        self._node = nodes[terminal, conductor]
        self._sample(_TRIAL_VOLTS)
        self._drop_actions()
        amps = engine.amps(f"Transformer.{unit}").reshape(nodes.shape)[terminal, conductor]
        self._volts_per_kw = -1e3 / (reported_scale(engine) * amps.conjugate()) if amps else 0.0
        self._show(_HUGE_KW)
        self.is_reversed = not self._would_turn(-_HUGE_KW)
        self._calm()

    def turn(self) -> None:
        """Into the other mode. A step that the shown voltage asks for is dropped."""
        engine = self._engine
        self._sample(self._volts_per_kw * _HUGE_KW * (1 if self.is_reversed else -1))
        engine.reset_controls()
        for _ in range(engine.queued_actions()):
            engine.command("_DoControlActions")
        self.is_reversed = not self.is_reversed

    def direction(self) -> Direction:
        """With `fwdThreshold`, what the two figures mean depends on the order of the edits."""
        written_kw, forward_kw = written_thresholds(self._engine, self._name)
        if forward_kw is None:
            return Direction(self.is_reversed, -written_kw, written_kw)
        sizes_kw, found = (written_kw, forward_kw, DEFAULT_THRESHOLD_KW), {}
        for _ in range(2):
            side = -1 if self.is_reversed else 1
            tried_kw = sorted(sign * kw for kw in sizes_kw for sign in (1, -1))[::side]
            resting = (kw for kw in tried_kw if not self._would_turn(kw + side * _HAIR_KW))
            found[self.is_reversed] = next(resting, tried_kw[-1])
            self._calm()
            self.turn()
        return Direction(self.is_reversed, found[False], found[True])

    def _would_turn(self, forward_kw: float) -> bool:
        """It asks to turn only once, but for a step each time."""
        turns = self._show(forward_kw) > self._show(forward_kw)
        if turns and abs(forward_kw) < _HUGE_KW:
            self._calm()
        return turns

    def _calm(self) -> None:
        """Have it withdraw its wish to turn."""
        self._show(-_HUGE_KW if self.is_reversed else _HUGE_KW)

    def _show(self, forward_kw: float) -> int:
        """How many actions it queues. They are dropped."""
        self._sample(self._volts_per_kw * forward_kw)
        count = self._engine.queued_actions()
        self._drop_actions()
        return count

    def _sample(self, volts: complex) -> None:
        shown = 0 * self._engine.volts()
        shown[self._node] = volts
        self._engine.set_volts(shown)
        self._engine.command("_SampleControls")

    def _drop_actions(self) -> None:
        self._engine.clear_control_queue()
        self._engine.reset_controls()


def directions(
    engine: Engine,
    names: Sequence[str],
    enabled: Sequence[str],
    wanted: Mapping[str, Direction] | None = None,
) -> dict[str, Direction]:
    """How these regulators are found. With `wanted`, they are then turned that way.

    `enabled` are all the controls that may act now. The control queue must be empty.
    """
    if not names:
        return {}

    def solve() -> None:
        """It also renews the currents that the engine keeps."""
        with suppress(ConvergenceError):
            engine.solve(controls=False)

    def restore_volts() -> None:
        if engine.node_names() == nodes:
            engine.set_volts(volts)

    found, mode = {}, engine.setting("ControlMode")
    if not (engine.setting("Converged") and engine.setting("Iterations")):
        solve()
    nodes, volts = engine.node_names(), engine.volts()
    with ExitStack() as undo:
        undo.callback(restore_volts)
        undo.callback(solve)
        engine.configure(ControlMode=_STATIC)
        undo.callback(engine.configure, ControlMode=mode)
        for name in enabled:
            engine.enable(name, False)
            undo.callback(engine.enable, name, True)
        for name in names:
            with ExitStack() as alone:
                engine.enable(name, True)
                alone.callback(engine.enable, name, False)
                solve()
                alone.callback(engine.set_volts, engine.volts())
                trial = _Trial(engine, name)
                known = wanted[name] if wanted else trial.direction()
                found[name] = replace(known, is_reversed=trial.is_reversed)
                if trial.is_reversed != known.is_reversed:
                    trial.turn()
    return found
