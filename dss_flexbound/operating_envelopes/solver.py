"""The envelopes of one interval, with the control positions and the promise that go with them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import ThreadpoolController

from dss_flexbound.bilevel.lower.control_logic import effect_under
from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.objective import Deadline
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.bilevel.tuning import STEP_COST
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import ConvergenceError, InputError, UnstableError
from dss_flexbound.core.memory import require_memory
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.results.entries import AtRisk
from dss_flexbound.core.results.envelope_promise import envelope_promise
from dss_flexbound.core.results.envelopes import Interval, Reached, SiteKw
from dss_flexbound.core.results.promise import at_risk_of
from dss_flexbound.core.results.result import Status
from dss_flexbound.core.settings.fairness import Fairness
from dss_flexbound.operating_envelopes import tuning
from dss_flexbound.operating_envelopes.allocation import Allocation
from dss_flexbound.operating_envelopes.check import worst_values
from dss_flexbound.operating_envelopes.followers import Decision
from dss_flexbound.operating_envelopes.leader import Leader
from dss_flexbound.operating_envelopes.search import Search
from dss_flexbound.powerflow.reduction import ReducedNetwork

_NO_STEPS = np.zeros(0)
_MOST_BINDING = 3


class EnvelopeSolver:
    """Solves one feeder, interval after interval, each from the answer before."""

    def __init__(self, rule: Fairness) -> None:
        self._rule, self._blas = rule, ThreadpoolController()
        self._last: tuple[tuple[str, ...], Decision] | None = None

    def solve(self, plant: Plant, time_s: int) -> Interval:
        point = plant.point
        require_memory(len(point.network.volts), len(point.resources.names))
        last = self._last[1] if self._last and self._last[0] == point.resources.names else None
        try:
            with self._blas.limit(limits=1):
                task = _Task(plant, self._rule, last)
                at_risk: tuple[AtRisk, ...] = ()
                found, steps = task.widest(at_risk)
                if not (found.best or point.options.strict) and (at_risk := task.at_risk()):
                    found, steps = task.widest(at_risk)
        except np.linalg.LinAlgError as error:
            raise UnstableError from error
        self._last = (point.resources.names, found.best) if found.best else None
        return task.interval(found, steps, at_risk, time_s)


class _Task:
    """One interval under one rule."""

    def __init__(self, plant: Plant, rule: Fairness, last: Decision | None) -> None:
        self._plant, self._rule, point = plant, rule, plant.point
        self._sites = Sites.of(point)
        if not self._sites.names:
            raise InputError("No device takes part, so there is no site to give limits to.")
        self._reduced = ReducedNetwork(point.network, point.monitored)
        self._stop = Deadline(point.solved_at + (point.options.time_limit_s or math.inf))
        law = point.law
        self._rest = Decision(self._sites.forced_kw, law.present(), _NO_STEPS)
        self._last = last and replace(last, setpoints=last.setpoints.clip(law.lower, law.upper))

    def widest(self, at_risk: Sequence[AtRisk]) -> tuple[Allocation, Ints]:
        """The best allocation, and its steps from the model's own control positions."""
        options, controls = self._plant.point.options, self._plant.point.controls
        is_chosen = options.controls == "optimal"
        held = np.array([each.held * is_chosen for each in controls], dtype=int)
        tried = [(self._allocate(held, at_risk, self._last), held)]
        if is_chosen and controls and not self._has_all(tried[0][0]):
            with suppress(Unsolvable, ConvergenceError):
                start = self._with_free_steps(held, at_risk)
                if (steps := held + start.steps.round().astype(int)).tolist() != held.tolist():
                    start = replace(start, steps=_NO_STEPS)
                    tried.append((self._allocate(steps, at_risk, start), steps))
        step_kw = STEP_COST * max(0.0, *(each.value_kw for each, _ in tried))
        return max(tried, key=lambda each: each[0].value_kw - step_kw * abs(each[1] - held).sum())

    def at_risk(self) -> tuple[AtRisk, ...]:
        """What to promise for a kind of limit that is passed even with all sites at their least.

        No envelope can keep it, so none cuts present demand for its sake: it may go as far as
        that demand takes it. The other kinds of limit stay.
        """
        search = self._search(self._plant, ())
        monitored, ends = search.problem.monitored, []
        with suppress(Unsolvable):
            for limits_kw in (self._sites.forced_kw, self._sites.served_kw):
                search.go_to(replace(self._rest, limits_kw=limits_kw))
                ends.append(SIGN[:, None] * worst_values(search, self._plant) + tuning.AT_RISK_PU)
        if not ends:
            return ()
        limits, worst = np.array([monitored.upper, -monitored.lower]), ends[0].copy()
        for _, rows in monitored.spans():
            is_passed = (ends[0] > limits)[:, rows].any(axis=1)
            worst[is_passed, rows] = np.max(ends, axis=0)[is_passed, rows]
        worst[:, : monitored.voltage_count] += self._plant.point.options.allowance
        return at_risk_of(monitored, *(SIGN[:, None] * worst))

    def interval(
        self, found: Allocation, steps: Ints, at_risk: tuple[AtRisk, ...], time_s: int
    ) -> Interval:
        point, decision = self._plant.point, found.best
        status: Status = "degraded" if at_risk else "secure"
        if decision is None:
            status, at_risk = "infeasible", ()
            decision = replace(self._rest, limits_kw=0 * self._rest.limits_kw)
        inverters = (point.resources.names[k] for k in point.inverters.index)
        positions = (
            each.position(k) for each, k in zip(point.controls, steps.tolist(), strict=True)
        )
        return Interval(
            time_s=time_s,
            status=status,
            limits=self._by_site(decision.limits_kw),
            capacity=self._by_site(self._sites.capacity_kw),
            setpoints=dict(zip(inverters, decision.setpoints.tolist(), strict=True)),
            control_positions=tuple(positions) if point.options.controls == "optimal" else None,
            unserved_kw=(self._sites.served_kw - decision.limits_kw)[1].clip(0).sum(),
            at_risk=at_risk,
            binding=_reached(found, point.monitored),
        )

    def _allocate(
        self, steps: Ints, at_risk: Sequence[AtRisk], last: Decision | None
    ) -> Allocation:
        plant = self._plant.with_steps(steps) if steps.any() else self._plant
        search = self._search(plant, at_risk)
        found = Allocation(search, self._sites, self._rule, plant).run(self._rest, last)
        if self._rule == "total" and found.best and not self._has_all(found):
            # The largest total has many local optima, and must not end below an even sharing.
            for rule in ("proportional", "max-min"):
                even = Allocation(search, self._sites, rule, None).run(self._rest, None)
                if even.value_kw > found.value_kw:
                    again = Allocation(search, self._sites, "total", plant).run(
                        self._rest, even.best
                    )
                    found = max(found, again, key=lambda each: each.value_kw)
        return found

    def _has_all(self, found: Allocation) -> bool:
        return bool(found.best and np.allclose(found.best.limits_kw, self._sites.capacity_kw))

    def _with_free_steps(self, held: Ints, at_risk: Sequence[AtRisk]) -> Decision:
        """Search with continuous steps, each a constant shift of the values, and then round."""
        controls, most = self._plant.point.controls, self._plant.point.options.max_tap_steps
        plant = self._plant.with_steps(held) if held.any() else self._plant
        search = self._search(plant, at_risk)
        bounds = np.array([(each.lowest, each.highest) for each in controls], float).T - held
        reach = np.array(
            [most if each.tap_step and most is not None else np.inf for each in controls]
        )
        search.problem.step_bounds = bounds.clip(-reach, reach)
        measured = np.array([plant.step_effect(k) for k in range(len(controls))])
        search.problem.step_effect = effect_under(search.model, measured)
        rest = replace(self._rest, steps=np.zeros(len(controls)))
        relaxed = Allocation(search, self._sites, self._rule, None).run(rest, None)
        if relaxed.best is None:
            return rest
        search.go_to(relaxed.best)
        # Rounding may cost some of what was there, so the limits are free to fall.
        sharing = replace(relaxed.sharing, low_kw=self._sites.forced_kw)
        leader = Leader(search.problem, sharing, tuning.WARM_RADIUS)
        return leader.propose(
            relaxed.best, search.followers, search.excess, grow=False, whole=True
        ).decision

    def _search(self, plant: Plant, at_risk: Sequence[AtRisk]) -> Search:
        monitored = envelope_promise(plant.point.monitored, at_risk)
        reduced = self._reduced if plant is self._plant else None
        return Search(replace(plant.point, monitored=monitored), self._sites, reduced, self._stop)

    def _by_site(self, kw: Floats) -> SiteKw:
        export_kw, import_kw = (
            dict(zip(self._sites.names, row, strict=True)) for row in kw.tolist()
        )
        return SiteKw(export_kw=export_kw, import_kw=import_kw)


def _reached(found: Allocation, monitored: Monitored) -> tuple[Reached, ...]:
    """The tightest few of each kind of limit."""
    by_limit: dict[str, dict[str, Reached]] = {}
    binding = found.binding or ()
    for k in range(len(binding)):
        assert found.binding is not None
        row, bound = int(found.binding.row[k]), int(found.binding.bound[k])
        limit, worst = monitored.show(row, bound, SIGN[bound] * found.binding.value[k])
        name, kind = monitored.names[row], by_limit.setdefault(limit, {})
        if len(kind) < _MOST_BINDING:
            kind.setdefault(name, Reached(name=name, limit=limit, worst=worst))
    return tuple(each for kind in by_limit.values() for each in kind.values())
