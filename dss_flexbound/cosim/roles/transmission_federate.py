"""The transmission federate: what it reads and sends, and when."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import FederateError
from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.market.movement import source_movement
from dss_flexbound.cosim.market.system import System
from dss_flexbound.cosim.messages import BoundaryLoad, BusVoltage, Generation, Reach
from dss_flexbound.cosim.results.folder import BOUNDARY, Tables
from dss_flexbound.cosim.study import Study
from dss_flexbound.cosim.transmission.thevenin import voltage_behind


@dataclass(frozen=True)
class _Agreement:
    """By feeder."""

    load_mva: Complexes
    v_pu: Floats
    mismatch_pu: Floats
    iterations: int


def play_transmission(link: Link, study: Study, out: Path | None) -> None:
    federate = _Transmission(link, study, Tables(out) if out else None)
    for interval in range(study.intervals):
        federate.play(interval)


class _Transmission:
    def __init__(self, link: Link, study: Study, tables: Tables | None) -> None:
        case = study.read_case()
        assert case and study.transmission
        self._link, self._study, self._tables = link, study, tables
        self._rules, self._feeders = study.transmission, study.names("grid")
        self._system, self._step = System(study, case), 0
        self._impedances = self._system.impedances() * (not self._rules.ignore_source_movement)
        self._reaches: list[Reach] = []
        for feeder, impedance in zip(self._feeders, self._impedances.tolist(), strict=True):
            link.send("source_impedance", impedance, feeder)

    def play(self, interval: int) -> None:
        link, system = self._link, self._system
        link.advance(interval, Phase.LIMITS)
        # The market has not cleared yet, so generators serve the feeders as they stand.
        before = self._iterate(lambda load_mva: system.clear(interval, load_mva.real))
        uncertainty = self._uncertainty(interval, before)
        self._answer(before.v_pu, uncertainty)

        link.advance(interval, Phase.DISPATCH)
        if (cleared := link.message(Generation, "generation", "")) is None:
            link.log("No generation came from the ISO, so that of the operating point holds.")
        generation = cleared or system.clear(interval, before.load_mva.real)
        for later_s in self._study.flow_offsets_s():
            link.advance(interval, Phase.RESULT, later_s)
            after = self._iterate(lambda _: generation)
            self._answer(after.v_pu, 0 * uncertainty)
            self._record(interval, later_s, before, after, uncertainty)

    def _iterate(self, generation_for: Callable[[Complexes], Generation]) -> _Agreement:
        """Answer the feeders until each has assumed the voltage that its load gives."""
        rules = self._rules
        for iteration in range(1, rules.max_iterations + 1):
            self._step += 1
            loads = self._link.await_step(BoundaryLoad, "boundary_load", self._feeders, self._step)
            self._reaches = [each.reach for each in loads if each.reach] or self._reaches
            load_mva = np.array([complex(each.p_kw, each.q_kvar) for each in loads]) / 1e3
            v_pu = self._system.voltages_pu(generation_for(load_mva), load_mva)
            assumed_pu = np.array([each.v_pu for each in loads], dtype=float)
            mismatch_pu = np.nan_to_num(np.abs(v_pu - assumed_pu))
            if mismatch_pu.max() <= rules.tolerance_pu:
                return _Agreement(load_mva, v_pu, mismatch_pu, iteration)
            if iteration < rules.max_iterations:
                self._answer(v_pu, None)
        worst = self._study.feeders[mismatch_pu.argmax()]
        raise FederateError(
            f"Feeder '{worst.name}' and bus {worst.bus} still differ by {mismatch_pu.max():.2g} pu "
            f"after {rules.max_iterations} iterations at the boundary. Raise max_iterations or "
            "tolerance_pu in [transmission], or lower the feeder's copies."
        )

    def _uncertainty(self, interval: int, point: _Agreement) -> Floats:
        if self._rules.ignore_source_movement:
            return np.zeros(len(self._feeders))
        if len(self._reaches) != len(self._feeders):
            raise FederateError("Every grid must send its reach in the first step of an interval.")
        state = point.load_mva, self._impedances, self._reaches
        return source_movement(self._system, interval, *state) + self._rules.tolerance_pu

    def _answer(self, v_pu: Floats, uncertainty: Floats | None) -> None:
        """With an uncertainty, the answer ends the iteration."""
        link = self._link
        assert link.interval is not None
        for at, feeder in enumerate(self._feeders):
            answer = BusVoltage(
                interval=link.interval,
                step=self._step,
                v_pu=v_pu[at],
                agreed=uncertainty is not None,
                source_uncertainty=0.0 if uncertainty is None else uncertainty[at],
            )
            link.send("bus_voltage", answer, feeder)
        link.iterate()

    def _record(
        self, interval: int, later_s: int, before: _Agreement, after: _Agreement, bound: Floats
    ) -> None:
        rows = []
        for at, feeder in enumerate(self._study.feeders):
            states = [(each.v_pu[at], each.load_mva[at]) for each in (before, after)]
            start_pu, end_pu = (voltage_behind(*each, self._impedances[at]) for each in states)
            figures = [
                *(
                    x
                    for v, s in states
                    for x in (v, feeder.copies * s.real, feeder.copies * s.imag)
                ),
                bound[at],
                end_pu / start_pu - 1,
                max(before.mismatch_pu[at], after.mismatch_pu[at]),
            ]
            when = interval, self._study.clock_s(interval) + later_s
            cells = (round(float(each), 7) + 0.0 for each in figures)
            iterations = max(before.iterations, after.iterations)
            rows.append((*when, feeder.name, feeder.bus, *cells, iterations))
        if self._tables:
            self._tables.add({BOUNDARY: rows})
