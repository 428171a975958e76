"""The limits that a result is held to: each gives way only as far as errors alone take it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU, Monitored
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.core.results.promise import promising
from dss_flexbound.core.results.result import AtRisk
from dss_flexbound.core.settings.options import Options
from dss_flexbound.verifier.slopes import Circuit, Slopes
from dss_flexbound.verifier.trials import OUTWARD
from dss_flexbound.verifier.tuning import ERROR_FACTOR, ERROR_FLOWS
from dss_flexbound.verifier.uncertainty_set import Errors, UncertaintySet
from dss_flexbound.verifier.walk import Step, flow_of

_REACTIONS = ((False, False), (True, False), (True, True))
"""Whether the controls act, and whether one tap at a time."""
_SLACK_PU = TOLERANCE_PU / 3


def _certain_limits(point: OperatingPoint) -> Floats:
    """By edge, the true limit or the present value, with the allowance added to a voltage."""
    monitored, options = point.monitored, point.options
    true = OUTWARD * [monitored.true_upper, monitored.true_lower]
    present = OUTWARD * monitored.present
    present[:, : monitored.voltage_count] += options.allowance
    return true if options.strict else np.maximum(true, present)


def until_reaction(promise: Monitored, options: Options) -> Monitored:
    """The limits before the controls react: no voltage's is tighter than the temporary one."""
    if options.temporary_limits is None:
        return promise
    (low, high), voltages = options.temporary_limits, promise.groups[0]
    wider = replace(
        voltages, lower=np.minimum(voltages.lower, low), upper=np.maximum(voltages.upper, high)
    )
    return replace(promise, groups=(wider, *promise.groups[1:]))


def within_stated(promise: Monitored, stated_kvar: tuple[float, float] | None) -> Monitored:
    """No limit of the boundary is looser than the interval that the result publishes."""
    if stated_kvar is None or not promise.is_boundary.any():
        return promise
    groups, own, worst = [], promise.baseline.copy(), promise.worst_undispatched.copy()
    for group, rows in promise.spans():
        groups.append(group)
        if group.boundary:
            low, high = group.zero + np.array(stated_kvar) / group.unit
            own[rows], worst[:, rows] = own[rows].clip(low, high), worst[:, rows].clip(low, high)
            groups[-1] = replace(
                group, lower=group.lower.clip(low), upper=group.upper.clip(max=high)
            )
    return replace(promise, groups=tuple(groups), own=own, undispatched=worst)


class Relaxation:
    """Checks each entry of `at_risk` in OpenDSS, with the model's own settings and taps."""

    def __init__(self, plant: Plant, at_risk: tuple[AtRisk, ...]) -> None:
        self._monitored = monitored = plant.point.monitored
        self._base = _certain_limits(plant.point)
        self._is_void = bool(at_risk) and (monitored.strict or not plant.point.uncertainty)
        asked = promising(replace(monitored, allowance_pu=0.0), () if self._is_void else at_risk)
        self._asked = np.maximum(self._base, OUTWARD * [asked.upper, asked.lower])
        self._reached = OUTWARD * monitored.present
        if (self._asked > self._base).any():
            self._own = plant.with_own_settings()
            self._search(UncertaintySet(self._own.point))

    def promise(self) -> tuple[Monitored, list[str]]:
        """The limits as far as they have been seen to give way, and notes for the user."""
        limits = OUTWARD * np.clip(self._reached + _SLACK_PU, self._base, self._asked)
        notes = ["`at_risk` was ignored, because the result is strict or states no uncertainty."]
        notes *= self._is_void
        if cut := np.nonzero(self._shortfall() > TOLERANCE_PU)[1].tolist():
            notes.append(
                f"`at_risk` relaxes {len(cut):,} of the limits further than errors alone were "
                f"seen to go, such as at {self._monitored.names[cut[0]]}. They were cut back."
            )
        return replace(self._monitored, undispatched=limits, allowance_pu=0.0), notes

    def consider(self, tried: Iterable[Errors]) -> bool:
        """Try these errors with no dispatch; true if a limit then gives way further."""
        before = self._shortfall()
        for errors in tried if before.max() > _SLACK_PU else ():
            self._try(errors)
        return bool((self._shortfall() < before - _SLACK_PU)[before > _SLACK_PU].any())

    def _shortfall(self) -> Floats:
        return self._asked - np.maximum(self._reached, self._base)

    def _try(self, errors: Errors) -> Floats:
        """The values before any control reacts, by edge; −∞ without a solution."""
        own, before = self._own, np.full_like(self._reached, -np.inf)
        with suppress(ConvergenceError):
            for controls, stepwise in _REACTIONS[
                : 3 if own.point.options.controls == "live" else 1
            ]:
                flow = flow_of(own, None, Step(0 * errors.kw, errors), None, controls, stepwise)
                self._reached = np.maximum(self._reached, OUTWARD * flow.values)
                before = before if controls else OUTWARD * flow.values
        return before

    def _search(self, uncertainty: UncertaintySet) -> None:
        """Solve the worst errors of a bounded number of entries, and extrapolate to the rest."""
        point, still_kw = self._own.point, uncertainty.none.kw
        rest = self._own.flow(still_kw, None)
        slopes = Slopes(Circuit(point, point.law.present()), still_kw, rest)
        edges, rows = np.nonzero(self._asked > self._base)
        sign, by_source = OUTWARD[edges, 0], OUTWARD[edges, 0] * slopes.by_source[rows]
        by_kw = sign[:, None] * np.concatenate(list(slopes.some_rows(rows.tolist())))
        left = uncertainty.gain(by_kw, by_source, uncertainty.none)
        swing, expected = left.copy(), sign * rest.values[rows] + ERROR_FACTOR * left
        untried = np.ones(len(rows), dtype=bool)
        for _ in range(ERROR_FLOWS):
            short = np.where(untried, self._shortfall()[edges, rows], 0.0)
            if short[k := int(short.argmax())] <= _SLACK_PU:
                break
            errors = uncertainty.worst(by_kw[k], by_source[k])
            remainder = np.maximum(swing - by_kw @ errors.effect_kw - by_source * errors.source, 0)
            bridged = self._try(errors)[edges, rows] + ERROR_FACTOR * remainder
            expected, left = np.where(remainder < left, bridged, expected), np.fmin(left, remainder)
            untried[k] = False
        np.maximum.at(self._reached, (edges[untried], rows[untried]), expected[untried])
        for k in np.argsort(-self._shortfall()[edges, rows])[: ERROR_FLOWS // 40]:
            if self._shortfall()[edges[k], rows[k]] > _SLACK_PU:
                start = uncertainty.worst(by_kw[k], by_source[k])
                self._climb(uncertainty, start, edges[k], rows[k])
        self.consider(self._unranked(uncertainty, slopes, ERROR_FLOWS // 4))

    def _climb(self, uncertainty: UncertaintySet, errors: Errors, edge: int, row: int) -> None:
        """Try each error that also changes an inverter's kvar, which the ranking by kW misses."""
        extremes = uncertainty.stated.extremes
        kvar = np.abs(extremes.effect_kva.imag)
        order = np.argsort(-kvar, axis=None)[: min(np.count_nonzero(kvar), ERROR_FLOWS // 10)]
        most = self._try(errors)[edge, row]
        for extreme, k in zip(*np.unravel_index(order, kvar.shape), strict=True):
            error_kw = np.where(
                np.arange(len(errors.kw)) == k, extremes.error_kw[extreme], errors.kw
            )
            other = uncertainty.clip(replace(errors, kw=error_kw))
            if (value := self._try(other)[edge, row]) > most:
                most, errors = value, other

    def _unranked(
        self, uncertainty: UncertaintySet, slopes: Slopes, count: int
    ) -> Iterable[Errors]:
        """Errors for what slopes cannot foresee: steps in a response, and controls that move."""
        rng, bands = np.random.default_rng(0), np.flatnonzero(~self._monitored.is_promised).tolist()
        movers = [
            uncertainty.worst(sign * slopes.rows([row])[0], sign * slopes.by_source[row])
            for row in bands[: count // 2]
            for sign in (1, -1)
        ]
        yield from movers
        for number in range(count):
            if self._shortfall().max() <= _SLACK_PU:
                return
            corner = uncertainty.random(rng)
            blends = movers and number % 2
            yield (
                corner.toward(movers[rng.integers(len(movers))], rng.random()) if blends else corner
            )
