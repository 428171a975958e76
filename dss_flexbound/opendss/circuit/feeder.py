"""A feeder in OpenDSS: open it, move its clock, and hold it at an operating point."""

import gc
import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.model_file import ModelFile
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.settings.options import EngineName, Options
from dss_flexbound.opendss.circuit import clock, signals, solution
from dss_flexbound.opendss.circuit.added_pv import pv_at_penetration
from dss_flexbound.opendss.circuit.inventory import NO_RESOURCE
from dss_flexbound.opendss.circuit.islands import cut_off_elements, has_live_island, leaving_out
from dss_flexbound.opendss.circuit.jumps import cycle_failure
from dss_flexbound.opendss.circuit.live import LiveState
from dss_flexbound.opendss.circuit.operating_point import OperatingPointReader
from dss_flexbound.opendss.circuit.plant import HeldCircuit
from dss_flexbound.opendss.circuit.source import Source
from dss_flexbound.opendss.circuit.ungrounded import as_delta, failure, without_solution
from dss_flexbound.opendss.controls.positions import (
    Controls,
    enabled_controls,
    nearest_steps,
    refuse_regulated_autos,
)
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.devices.group import DeviceGroup
from dss_flexbound.opendss.devices.ledger import Ledger
from dss_flexbound.opendss.devices.storage import Storages
from dss_flexbound.opendss.devices.vehicle import Chargers, read_vehicles
from dss_flexbound.opendss.engines.choice import is_installed, live_engine
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.bases import settle_bases
from dss_flexbound.opendss.notes import listed
from dss_flexbound.opendss.positive_sequence import with_three_phases
from dss_flexbound.opendss.script.duplicates import refuse_duplicates
from dss_flexbound.opendss.script.frequency import check_frequency
from dss_flexbound.opendss.script.loading import LEAST_LIMITS, load_script
from dss_flexbound.opendss.script.reader import Command

_TOLERANCE_PU, _COARSE_TOLERANCE_PU = 1e-8, 1e-6
_LEAST_LIMITS = LEAST_LIMITS | {"MinIterations": 2}
_CLOSING_CONTROLS = ("SwtControl", "Recloser", "Relay")
_DEFAULT_DURATION_S = 900.0


@contextmanager
def _without_collection() -> Iterator[None]:
    """Reading makes many small objects that stay, and the collector would keep scanning them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Feeder:
    """One circuit in one engine."""

    def __init__(self, engine: Engine, *, private: bool) -> None:
        engine = with_three_phases(engine)
        self.engine, self._private = engine, private
        self.source = Source(engine)
        self._reader = OperatingPointReader(engine, private=private)
        self._time_s: float | None = None
        self._step_s, self._step_solved = _DEFAULT_DURATION_S, False
        self._ledger = Ledger(engine)
        self._groups: Sequence[DeviceGroup] = ()
        self._committed_kw: dict[float, dict[str, float]] = {}
        """By the second of this step from which they hold."""
        self._model_notes: list[str] = []
        self._additions: list[str] = []
        self._carried: Sequence[ControlPosition] = ()
        self._prepared = False
        self._clock = clock.Clock(engine, private=private)
        self.model: ModelFile | None = None
        self.scripts: frozenset[Path] = frozenset()
        """The files that the model was read from; none for a live circuit."""

    @classmethod
    def open(
        cls, source: str | PathLike[str] | Any, engine_name: EngineName = "opendssdirect"
    ) -> "Feeder":
        """Run a script in an engine of its own, or take either library's live one as it is."""
        if isinstance(source, str | PathLike):
            output = tempfile.mkdtemp(prefix="dss-flexbound-")
            try:
                model = load_script(Path(source), Path(output), engine_name)
            except BaseException:
                shutil.rmtree(output, ignore_errors=True)
                raise
            weakref.finalize(model.engine, shutil.rmtree, output, ignore_errors=True)
            feeder = cls(model.engine, private=True)
            feeder.model = ModelFile.of(source, model.files)
            feeder.scripts = frozenset(command.path for command in model.commands)
            feeder._model_notes, feeder._additions = model.notes, model.repairs
            feeder._clock.faults = model.faults
            feeder._check(model.commands)
        else:
            feeder = cls(live_engine(source), private=False)
            feeder._check(None)
        return feeder

    @classmethod
    def reopen(
        cls,
        source: str | PathLike[str] | Any,
        options: Options,
        engine_name: EngineName | None = None,
    ) -> "Feeder":
        """For a result with these options: by default in its own engine, if that is installed."""
        usual: EngineName = options.engine if is_installed(options.engine) else "opendssdirect"
        return cls.open(source, engine_name or usual)

    def step_to(self, time_s: float, step_s: float) -> None:
        """Put the clock at `time_s` on the model's shapes. Storage runs through the step before."""
        engine = self.engine
        if self._time_s is None:
            if engine.setting("Mode") not in clock.SHAPE_MODES.values():
                engine.commands(self._clock.mode_commands(time_s / 3600))
            engine.commands(solution.fresh_admittance(engine).commands)
            self._ledger, self._committed_kw = Ledger(engine), {}
        elif time_s > self._time_s:
            if self._step_solved:
                engine.finish_step()
            self._run_devices(self._time_s, time_s)
        engine.configure(StepSize=step_s)
        if time_s != self._time_s:
            self._clock.move_to(time_s)
        self._time_s, self._step_s, self._step_solved = time_s, step_s, False

    def commit(self, plant: Plant, dp_kw: Floats, from_s: float = 0.0) -> None:
        """Have stored energy and the vehicles' needs follow this dispatch at the next `step_to`.

        It holds from so many seconds into the step, until one that is committed for later.
        """
        resources = plant.point.resources
        p_kw = (resources.p_kw + dp_kw).tolist()
        self._committed_kw[from_s] = dict(zip(resources.names, p_kw, strict=True))

    def energy_kwh(self) -> dict[str, float]:
        """At the start of this step: what storage holds, and what vehicles still need.

        Vehicles are known from the first hold on. After departure, the figure is what was missed.
        """
        return self._ledger.energy_kwh()

    def set_source_voltage(self, pu: float) -> None:
        if not (math.isfinite(pu) and 0 < pu < 2):
            raise InputError(f"The source voltage is {pu:g}. Give it in pu, between 0 and 2.")
        self.source.set_voltage(pu)

    def prepare(self, options: Options) -> list[str]:
        """Add the PV and set the hour that the first options ask for, once.

        Returns every command that was run after the model's own, the repairs too. A hold keeps the
        list up to date. Those for a live circuit are in force only during one.
        """
        engine = self.engine
        if options.hour is not None and not self._private:
            clock.refuse_other_hour(engine, options.hour)
        if not self._prepared:
            if options.add_pv and not self._private:
                raise InputError(
                    "PV cannot be added to a live circuit, because OpenDSS could not remove it "
                    "again. Give the path of the script, or leave out `add_pv`."
                )
            if options.add_pv:
                own = engine.elements("PVSystem")
                self._add(pv_at_penetration(engine, options.add_pv, options.pv_seed))
                self._reader.added = set(engine.elements("PVSystem")) - set(own)
            if options.hour is not None and self._private:
                self._add(self._clock.hour_commands(options.hour))
            if self._private:
                self._keep(solution.stopped_generators(engine, options))
                self._keep(solution.fresh_admittance(engine))
            if self._private and not self._needs_stand_in():
                self._add(signals.refresh_commands(engine))
            self._prepared = True
        return self._additions

    @contextmanager
    def hold(self, options: Options) -> Iterator[HeldCircuit]:
        """Solve at the present time, and yield a plant. What it changes is undone on exit."""
        self.prepare(options)
        engine = self.engine
        options = options.model_copy(update={"engine": engine.name})
        if not self._private:
            engine.expect_edits()
        with ExitStack() as undo:
            live = None if self._private or self._time_s is not None else LiveState(engine, undo)
            on_settings = self._change_for_now(options, undo)
            duration_s = options.duration_s or self._step_s
            chargers = self._plug_in(options, duration_s, undo)
            on_time = self._clock.notes(options.hour, is_stepped=self._time_s is not None)
            notes, settled = self._solve_what_is_fed(undo, live)
            self._step_solved = True
            undo.callback(self._solve_again)
            notes = self._model_notes + on_settings + notes + on_time
            with _without_collection():
                plant = self._reader.take_hold(
                    options, notes, undo, chargers, duration_s, settled=settled
                )
            controls = plant.point.controls
            steps = nearest_steps(controls, live.positions if live else self._carried)
            held = (replace(each, held=k) for each, k in zip(controls, steps, strict=True))
            plant.point = replace(plant.point, controls=tuple(held), model=self.model)
            self._follow(plant.groups)
            if self._time_s is None:  # The clock is the user's, and so is the energy.
                undo.callback(self._follow, ())
            yield plant

    @contextmanager
    def hold_at(self, options: Options, time_s: float) -> Iterator[HeldCircuit]:
        """After this step's own hold, hold at another time on the shapes. No energy flows.

        The clock, the taps and the capacitors are put back on exit.
        """
        assert self._time_s is not None
        controls = Controls(self.engine)
        controls.remember()
        with ExitStack() as undo:
            undo.callback(self._follow, self._groups)
            undo.callback(self._solve_again)
            undo.callback(controls.redo)
            if self.engine.elements("StorageController"):  # Its last command outlives the clock.
                undo.callback(self._solve_again, controls=True)
            undo.callback(self._clock.move_to, self._time_s)
            self._clock.move_to(time_s)
            yield undo.enter_context(self.hold(options))

    def keep_reaction(self) -> tuple[ControlPosition, ...]:
        """After a hold on a script, leave taps and capacitors where its last flow took them."""
        self._reader.keep_reaction()
        return Controls(self.engine).remember()

    def carry(self, positions: Sequence[ControlPosition]) -> None:
        """Have later holds count the controls' steps from these positions.

        The model's own controls never see them. So its operating point, from which the promised
        limits come, does not depend on what was chosen before.
        """
        self._carried = positions

    def _needs_stand_in(self) -> bool:
        """A live circuit's time steps are its user's, and one in peakday mode starts at hour 0."""
        is_users = not self._private or clock.time_series(self.engine) == "peakday"
        return is_users and self._time_s is None

    def _change_for_now(self, options: Options, undo: ExitStack) -> list[str]:
        """Make the changes that must not outlast a hold, and return their notes."""
        engine, changes = self.engine, list[solution.Change]()
        if not self._private:
            changes += solution.normal_algorithm(engine), solution.impedance_devices(engine)
            changes += (
                solution.stopped_generators(engine, options),
                solution.fresh_admittance(engine),
            )
            if self._time_s is not None:
                changes.append(solution.static_controls(engine))
            self._additions[:] = [each for change in changes for each in change.commands]
        if self._needs_stand_in():
            mode, hour = clock.time_series(engine), clock.present_hour(engine)
            changes.append(signals.stand_in(engine, mode, hour))
        if any(change.commands for change in changes):
            undo.callback(self._solve_again)
        for change in changes:
            change.apply(engine, undo)
        return [each for change in changes for each in change.notes]

    def _follow(self, groups: Sequence[DeviceGroup]) -> None:
        self._groups = groups
        self._ledger.follow(groups)

    def _run_devices(self, start_s: float, end_s: float) -> None:
        """Take storage and vehicles through each dispatch of the step in turn."""
        ledger, committed_kw = self._ledger, {0.0: dict[str, float]()} | self._committed_kw
        starts_s = sorted(each for each in committed_kw if start_s + each < end_s)
        for from_s, until_s in zip(starts_s, [*starts_s[1:], end_s - start_s], strict=True):
            ledger.follow(self._groups)
            ledger.committed_kw = committed_kw[from_s]
            ledger.advance(start_s + from_s, self._step_s - from_s, start_s + until_s)
            for group in self._groups:
                if isinstance(group, Storages):
                    energy_kwh = ledger.energy_kwh()
                    group.stored_kwh = {name: energy_kwh[name] for name in group.names}
        self._groups, self._committed_kw = (), {}

    def _plug_in(self, options: Options, duration_s: float, undo: ExitStack) -> Chargers:
        """Before the solve, so that regulators see the vehicles at their baseline."""
        engine, time_s = self.engine, self._time_s
        if time_s is None:
            time_s = 3600 * engine.setting("Hour") + engine.setting("Seconds")
            self._ledger = Ledger(engine)
        self._ledger.admit(read_vehicles(engine, options), time_s)
        chargers = Chargers(engine, self._ledger.needs_kwh, time_s, duration_s)
        if chargers.names:
            undo.callback(self._solve_again)
            undo.callback(chargers.restore)
            chargers.plug_in()
        return chargers

    def _add(self, commands: list[str]) -> None:
        self.engine.commands(commands)
        self._additions += commands

    def _keep(self, change: solution.Change) -> None:
        self._add(list(change.commands))
        self._model_notes += change.notes

    def _leave_out_islands(self, *, also_empty: bool = True) -> bool:
        """After a solve; true if it left any out. An empty one has no device."""
        elements = cut_off_elements(self.engine)
        if not any(also_empty or name.startswith(DEVICE_KINDS) for name in elements):
            return False
        self._add(leaving_out(self.engine, elements))
        self._reader.cut_off += elements
        return True

    def _check(self, commands: list[Command] | None) -> None:
        engine = self.engine
        if engine.circuit() is None:
            raise InputError("The model has no circuit. Give the script that has `New Circuit`.")
        try:
            if not any(engine.elements(kind) for kind in DEVICE_KINDS):
                raise InputError(NO_RESOURCE)
            refuse_regulated_autos(engine)
            if not self._private:
                refuse_duplicates(engine)
            bases = engine.base_volts()
        except UnicodeError as error:
            raise InputError("The model has names that are not UTF-8. Save it as UTF-8.") from error
        if engine.setting("Mode") not in (clock.SNAPSHOT, *clock.TIME_SERIES):
            if not self._private:
                raise InputError("The engine is not in a power flow mode. `Set mode=snapshot`.")
            own_mode = engine.command("get mode").lower()
            self._model_notes.append(f"The script ends in {own_mode} mode. A snapshot is studied.")
            self._add(["Set Mode=snapshot"])
        self._model_notes += check_frequency(engine, commands)
        if commands is not None:
            self._reader.assumed_bases, notes = settle_bases(engine, [c.text for c in commands])
            self._model_notes += notes
            bases = engine.base_volts()
        if not any(bases.values()):
            raise InputError(
                "The model has no voltage bases. After the last element, add "
                "`Set VoltageBases=[...]` with the line-to-line kV levels, and `CalcVoltageBases`."
            )
        if self._private:
            self._keep(solution.normal_algorithm(engine))
            self._keep(solution.impedance_devices(engine))
            self._keep(solution.static_controls(engine))
        # Where a control could close a switch, an island stays for as long as it does no harm.
        if self._private and not enabled_controls(engine, _CLOSING_CONTROLS):
            self._solve_again()
            if self._leave_out_islands(also_empty=False):
                self._solve_again()
        self._clock.shapes = clock.shapes_in_use(engine)

    def _solve_what_is_fed(self, undo: ExitStack, live: LiveState | None) -> tuple[list[str], bool]:
        engine = self.engine
        try:
            solved = self._solve(undo, live)
        except ConvergenceError as error:
            if not self._private and (elements := cut_off_elements(engine)):
                raise ConvergenceError(
                    f"The power flow did not converge, and no source reaches {listed(elements)}. "
                    "Disable what is cut off, or give the path of the script."
                ) from error
            if not (self._private and self._leave_out_islands()):
                if not (on_delta := without_solution(engine)):
                    if cause := cycle_failure(engine):
                        raise ConvergenceError(cause) from error
                    raise
                commands, notes = as_delta(engine, on_delta)
                if not (self._private and commands):
                    raise ConvergenceError(failure(on_delta)) from error
                self._add(commands)
                self._model_notes += notes
                self._reader.forget()
            return self._solve_what_is_fed(undo, live)
        switching = self._private and enabled_controls(engine, (*_CLOSING_CONTROLS, "Fuse"))
        if switching and has_live_island(engine) and self._leave_out_islands():
            return self._solve(undo, live)
        return solved

    def _solve(self, undo: ExitStack, live: LiveState | None) -> tuple[list[str], bool]:
        """Notes, and whether this is a live circuit whose controls must stay as they are."""
        engine = self.engine
        own = {name: engine.setting(name) for name in (*_LEAST_LIMITS, "Convergence")}
        undo.callback(engine.configure, **own)
        engine.configure(**{name: max(own[name], least) for name, least in _LEAST_LIMITS.items()})
        engine.configure(Convergence=_COARSE_TOLERANCE_PU)
        settled = live is not None and live.is_settled()
        notes: list[str] = []
        if live and not settled:
            live.keep_controls()
            change = solution.static_controls(engine)
            change.apply(engine, undo)
            self._additions += change.commands
            notes += change.notes
        with suppress(ConvergenceError):
            engine.configure(Convergence=_TOLERANCE_PU)
            engine.solve(controls=not settled)
            return notes, settled
        # Rounding noise on barely grounded nodes can exceed the fine tolerance.
        engine.configure(Convergence=_COARSE_TOLERANCE_PU)
        engine.solve(controls=not settled)
        return [*notes, f"The power flow converges only to {_COARSE_TOLERANCE_PU:g} pu."], settled

    def _solve_again(self, *, controls: bool = False) -> None:
        """Leave the engine's voltages in step with its restored powers."""
        with suppress(ConvergenceError):  # The next solve reports it, and hides no other error.
            self.engine.solve(controls=controls)
