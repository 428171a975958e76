"""What a user is handed: the exported script in an engine that has seen nothing else.

It loads the model, runs the script, and from then on gets only the commands that a dispatch or an
error needs. Its inverters and controls are OpenDSS's own, and each solve is the plain command.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.plant import Flow, Plant
from dss_flexbound.opendss.circuit.jumps import Cycles
from dss_flexbound.opendss.circuit.plant import HeldCircuit
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.devices.group import InverterGroup
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.opening import loading, section
from dss_flexbound.opendss.export.setpoint_script import SetpointScript
from dss_flexbound.opendss.positive_sequence import for_plain_opendss, with_three_phases
from dss_flexbound.opendss.script.loading import load_script

Dispatch = tuple[Floats, Floats, float]
"""Each resource's move and error [kW], and the source's error."""
_STILL_CLOCK = "Set Number=1 StepSize=0"


class Handover:
    """Writes the exported script and its dispatches for one hold. Make it before the first flow."""

    def __init__(
        self,
        engine: Engine,
        edits: Edits,
        plant: HeldCircuit,
        additions: Sequence[str],
        model: Path | None,
    ) -> None:
        """`model` is None for a live circuit, which cannot be loaded again."""
        self.engine, self.plant, self.model, self._edits = engine, plant, model, edits
        self._script = SetpointScript(engine, edits, plant, additions)

    def write(self, held: Plant, setpoints: Floats, positions: Sequence[ControlPosition]) -> None:
        """Call it before any control reacts. `held` is the plant at the `positions`."""
        self.held, self._setpoints = held, setpoints
        self._commands = self._script.commands(setpoints, positions)
        self.positions = Controls(self.engine).position_commands()

    def moves(self, before: Dispatch | None, now: Dispatch) -> tuple[list[str], Flow | None]:
        """The commands from one dispatch to the next, and the held plant's flow, if it has one."""
        (dp_kw, error_kw, source), flow = now, None
        with suppress(ConvergenceError):  # It leaves the powers in the engine either way.
            flow = self.held.flow(dp_kw, self._setpoints, error_kw=error_kw, source_error=source)
        for group in self.plant.groups:
            if isinstance(group, InverterGroup):  # What a curve takes back is no part of it.
                group.hold_down(np.full(len(group.names), np.nan))
        last = before or (0 * dp_kw, 0 * dp_kw, 0.0)
        moved = np.flatnonzero((dp_kw != last[0]) | (error_kw != last[1]))
        names = [self.plant.point.resources.names[k] for k in moved]
        names += self.engine.elements("Vsource") if source != last[2] else ()
        return for_plain_opendss(self.engine, self._edits.whole_commands(names)), flow

    def script(
        self, title: str, dispatches: Iterable[Dispatch], *, live: bool, row: int | None
    ) -> str:
        """The exported script and these dispatches in turn. It ends by showing `row`, if given."""
        lines, before = [*loading(title, self.model), *self._commands[live], _STILL_CLOCK], None
        for now in dispatches:
            if before is None or not np.array_equal(np.r_[before], np.r_[now]):
                comment = f"A dispatch of {now[0].sum():+z.1f} kW."
                lines += section(comment, [*self.moves(before, now)[0], "Solve"])
            before = now
        if row is not None:
            group, place = self.plant.point.monitored.group_of(row)
            lines += section(*group.question(place))
        return "\n".join([*lines, ""])

    @contextmanager
    def fresh(self, *, live: bool) -> Iterator["FreshCircuit"]:
        """With regulators and capacitors `live`, or frozen."""
        assert self.model
        with TemporaryDirectory(prefix="dss-flexbound-", ignore_cleanup_errors=True) as scratch:
            loaded = load_script(self.model, Path(scratch), self.engine.name)
            commands = [each for each in self._commands[live] if each and each[0] != "!"]
            for repair in loaded.repairs:  # The reader has made them.
                with suppress(ValueError):
                    commands.remove(repair)
            for command in [*commands, _STILL_CLOCK]:
                with suppress(ConvergenceError):  # If it lasts, the first dispatch meets it too.
                    loaded.engine.command(command)
            yield FreshCircuit(self, loaded.engine, live=live)


class FreshCircuit:
    """A plant for flows only. It has the exported setpoints, and is never put back."""

    def __init__(self, handover: Handover, engine: Engine, *, live: bool) -> None:
        self._handover, self._engine, self._live = handover, engine, live
        self.point = handover.held.point
        self._last: Dispatch | None = None
        self._controls, self._source_va = Controls(engine), with_three_phases(engine).source_va
        self._positions = self._controls.position_commands()
        place = {name: k for k, name in enumerate(engine.node_names())}
        # A node that this engine lacks reads as ground.
        self._order = np.array([place.get(name, -1) for name in handover.plant.node_names])
        devices = handover.plant.device_names
        self._cycles = Cycles(engine, self.point.network.branches, devices, self._iterate)

    @property
    def has_moved(self) -> bool:
        """Whether a tap or a capacitor stands elsewhere than the result has it."""
        return self._positions != self._handover.positions

    def flow(
        self,
        dp_kw: Floats,
        setpoints: Floats | None,
        *,
        error_kw: Floats | None = None,
        source_error: float = 0.0,
        **unused: Any,
    ) -> Flow:
        now = dp_kw, 0 * dp_kw if error_kw is None else error_kw, source_error
        commands, held = self._handover.moves(self._last, now)
        self._last = now
        self._engine.commands(commands)
        monitored = self.point.monitored
        flow = self._cycles.judged(partial(self._solve, source_error), monitored, acting=self._live)
        before, self._positions = self._positions, self._controls.position_commands()
        # Rows of delivery hold terms of the curves, which only the held plant knows.
        of_held = held.values if held else monitored.present
        values = np.where(monitored.is_delivery, of_held, flow.values)
        flow = replace(flow, values=values, control_moves=int(before != self._positions))
        return replace(flow, q_kvar=held.q_kvar, taken_kw=held.taken_kw) if held else flow

    def _solve(self, source_error: float) -> Flow:
        engine = self._engine
        try:
            engine.command("Solve")
        except ConvergenceError:
            engine.command("")  # Any command lifts the engine's abort flag.
            raise
        if not (engine.setting("Converged") and np.isfinite(volts := engine.volts()).all()):
            raise ConvergenceError("The power flow did not converge.")
        volts = np.append(volts, 0)[self._order]
        with self._taps_copied() as taps_moved:
            values = self.point.monitored.measure(volts, source_error, taps_moved=taps_moved)
        return Flow(values, volts, np.zeros(len(self.point.inverters.kva)), self._source_va(), 0)

    def _iterate(self) -> Complexes:
        return np.append(self._engine.solve(controls=False), 0)[self._order]

    @contextmanager
    def _taps_copied(self) -> Iterator[bool]:
        """A transformer's current is measured with its admittance in the held engine."""
        held, point = self._handover.engine, self.point
        matters = self._live and any(group.after_taps for group in point.monitored.groups)
        with ExitStack() as undo:
            for each in (control.present for control in point.controls if matters):
                if each.winding:
                    at = each.name.partition(".")[2], each.winding
                    undo.callback(held.set_tap, *at, held.tap(*at))
                    held.set_tap(*at, self._engine.tap(*at))
            if matters:
                held.admittance()
            yield matters
