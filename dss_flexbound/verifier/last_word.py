"""The tightest steps, one after another, in a fresh engine that has run the exported script."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, zip_longest
from typing import cast

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import Flow, Plant
from dss_flexbound.opendss.export.handover import FreshCircuit, Handover
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.verifier.readings import OwnReadings
from dss_flexbound.verifier.second_solutions import tightest
from dss_flexbound.verifier.trials import Bound, Tried, set_of, stands
from dss_flexbound.verifier.tuning import MOST_DOUBTS, SAME_POWER
from dss_flexbound.verifier.walk import NoSolution, Step, Trial, Walk, direction_of, flow_of


class LastWord:
    """For one result, or one interval of envelopes. Make it before any control reacts."""

    def __init__(
        self,
        handover: Handover,
        held: Plant,
        setpoints: Floats,
        positions: Sequence[ControlPosition],
    ) -> None:
        self._handover, self._held, self._setpoints = handover, held, setpoints
        self.count, self._refusal = 0, ""
        self._gap: tuple[float, str] = 0.0, ""
        """The widest disagreement, in tolerances and in words."""
        try:
            handover.write(held, setpoints, positions)
        except InputError as error:
            self._refusal = f"No fresh engine was asked, as these setpoints have no script. {error}"
        self._can_run = bool(handover.model) and not self._refusal

    @property
    def agrees(self) -> bool:
        return self._gap[0] <= 1

    @property
    def notes(self) -> list[str]:
        disagreement = (
            f"A fresh engine with the exported script disagrees with the search: {self._gap[1]}. "
            "Both were held to the limits."
        )
        return [self._refusal] * bool(self._refusal) + [disagreement] * (not self.agrees)

    def replay(
        self,
        sets: Sequence[Tried],
        bounds: Sequence[Bound],
        search_on: Callable[[Walk], Sequence[Tried]],
    ) -> None:
        """Add to the `sets` what the fresh engine gives, with regulators and capacitors frozen.

        Where it disagrees, the worst steps may be others, and `search_on` looks for them there.
        """
        if not self._can_run:
            return
        bounds = [bound for bound in bounds if bound.quantity.is_promised]
        stood = stands(sets, bounds)

        def record(trials: Iterable[Trial]) -> None:
            for trial in trials:
                set_of(trial, sets).record(trial)

        with self._handover.fresh(live=False) as fresh:
            walk = self._walk(fresh)
            for trial in self._in_turn([tightest(each, bounds) for each in sets]):
                found = list(self._reach(walk, trial))
                if stood:  # Or else the search's own failure is the one to show.
                    record(found)
            # How far OpenDSS overshoots depends on how a dispatch is written.
            for doubt in (doubt for each in sets for doubt in each.doubts[:MOST_DOUBTS]):
                if stands(sets, bounds):
                    record(self._solve(walk, step) for step in doubt)
            if not self.agrees and stands(sets, bounds):
                for each in search_on(walk):
                    self.count += each.count
                    record(dict.fromkeys(each.leaders.flat))

    def replay_live(self, splits: Sequence[Sequence[Trial]]) -> Iterator[Trial | NoSolution]:
        """The settled values after each of these, with controls that act and are never put back.

        Each group goes first once, in an engine of its own. What follows a move is `carried`.
        """
        for first in range(len(splits)) if self._can_run else ():
            with self._handover.fresh(live=True) as fresh:
                walk, way = self._walk(fresh), list[Step]()
                for step in self._in_turn([*splits[first:], *splits[:first]])[1:]:
                    carried, way = fresh.has_moved, [*way, Step(step.dp_kw, step.errors)]
                    self.count += 1
                    try:
                        trial = walk.solve(step, direction_of(step))
                    except NoSolution as failure:
                        failure.way, failure.carried = tuple(way), carried
                        yield failure
                        break
                    yield replace(trial, way=tuple(way), carried=carried)

    def script(self, title: str, step: Step, replay: Replay, row: int | None = None) -> str:
        """With the dispatch alone, if that shows the same, and else with the way that led to it."""
        held, is_trial = self._held, isinstance(step, Trial)
        way, flow = (step.way, step.flow) if isinstance(step, Trial) else ((step,), None)
        q_kvar, direct = flow.q_kvar if flow else None, None
        with suppress(ConvergenceError):  # It leaves the step in the engine either way.
            held.start_from(held.point.network.volts)
            direct = flow_of(held, self._setpoints, step, q_kvar)
        is_same = (
            self._differs(direct, flow)[0] <= 1 if direct and flow else not (direct or is_trial)
        )
        if is_same or self._refusal:
            edges_pu, jumped = direct.edges_pu if direct else (), []
            if direct and not edges_pu:
                devices = self._handover.plant.device_names
                jumped = Walk(held, self._setpoints).jumped(direct.volts, devices)
            return replay.script(
                title, q_kvar, setpoints=self._setpoints, edges_pu=edges_pu, jumped=jumped, row=row
            )
        return self.sequence(title, way, row, live=False)

    def sequence(self, title: str, way: Sequence[Step], row: int | None, *, live: bool) -> str:
        dispatches = ((each.dp_kw, each.errors.kw, each.errors.source) for each in way)
        return self._handover.script(title, dispatches, live=live, row=row)

    def _walk(self, fresh: FreshCircuit) -> Walk:
        return Walk(OwnReadings(cast(Plant, fresh)), self._setpoints, rewinds=False)

    def _in_turn(self, groups: Sequence[Sequence[Trial]]) -> list[Step]:
        """From no dispatch through the groups by turns, such as up and then down, and back."""
        trials = [each for each in chain(*zip_longest(*groups)) if each]
        zeros = 0 * trials[0].dp_kw
        rest = Step(zeros, replace(trials[0].errors, kw=zeros, effect_kw=zeros, source=0.0))
        return [rest, *trials, rest] if len(groups) > 1 else [*trials, trials[0]]

    def _solve(self, walk: Walk, step: Step) -> Trial:
        self.count += 1
        try:
            return walk.solve(step, direction_of(step))
        except NoSolution:
            where = f"at a dispatch of {step.dp_kw.sum():+z.1f} kW, it finds no steady state"
            self._gap = np.inf, where
            raise

    def _reach(self, walk: Walk, step: Step) -> Iterator[Trial]:
        """Solve a step, if need be by the way that the search took, and compare the two engines."""
        yield (found := self._solve(walk, step))
        if isinstance(step, Trial):
            if self._differs(found.flow, step.flow)[0] <= 1:
                return
            if (walk.sides(found.flow.volts) != walk.sides(step.flow.volts)).any():
                for earlier in step.way:
                    yield (found := self._solve(walk, earlier))
        # Each may be at another solution of the same equations. So start ours from theirs.
        try:
            self._held.start_from(found.flow.volts)
            own = flow_of(self._held, self._setpoints, found, found.flow.q_kvar)
            gap, words = self._differs(found.flow, own) if not own.cycling else (0.0, "")
        except ConvergenceError:
            gap, words = np.inf, "only the fresh engine has a solution"
        self._gap = max(self._gap, (gap, f"at a dispatch of {step.dp_kw.sum():+z.1f} kW, {words}"))

    def _differs(self, fresh: Flow, own: Flow) -> tuple[float, str]:
        """In tolerances and in words: by the row that differs most, or by the feeder's power."""
        point = self._held.point
        monitored = point.monitored
        gaps = np.abs(fresh.values - own.values) * (monitored.is_promised & ~monitored.is_delivery)
        size_va = 1e3 * np.abs([point.resources.p_min_kw, point.resources.p_max_kw]).max(0).sum()
        of_power = abs(fresh.load_va - own.load_va) / (
            SAME_POWER * max(size_va, abs(own.load_va), 1)
        )
        if gaps[row := int(gaps.argmax())] > TOLERANCE_PU:
            spell = monitored.group_of(row)[0].quantity.format
            theirs, ours = (
                spell(monitored.show(row, 0, each.values[row])[1], 1, with_unit=True)
                for each in (fresh, own)
            )
            return gaps[row] / TOLERANCE_PU, f"{monitored.names[row]} is at {theirs}, not {ours}"
        theirs, ours = (
            f"{each.load_va.real / 1e3:z,.1f} kW and {each.load_va.imag / 1e3:z,.1f} kvar"
            for each in (fresh, own)
        )
        return of_power, f"the feeder draws {theirs}, not {ours}"
