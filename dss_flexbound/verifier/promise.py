"""The limits that a result is held to: each gives way only as far as errors alone take it."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU, Monitored
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.result import AtRisk
from dss_flexbound.verifier.doubt import Doubt, Errors
from dss_flexbound.verifier.slopes import Circuit, Slopes

_OUTWARD = np.array([[1.0], [-1.0]])
"""By edge: upper, lower. Multiplied by this, every limit is an upper one."""
_SLACK_PU = TOLERANCE_PU / 3
_UNDERRATED = 1.1
"""Of the part of a swing that is known from slopes alone."""


@dataclass(frozen=True)
class Promise:
    lower: Floats
    upper: Floats
    notes: tuple[str, ...] = ()


class Relaxation:
    """Holds the entries of `at_risk` against OpenDSS, with the model's own inverter settings."""

    def __init__(self, plant: Plant, at_risk: tuple[AtRisk, ...]) -> None:
        self._watch = watch = plant.point.monitored
        self._base = _OUTWARD * [watch.upper, watch.lower]
        self._is_void = bool(at_risk) and (watch.strict or not plant.point.uncertainty)
        self._asked = self._base if self._is_void else np.fmax(self._base, _stated(watch, at_risk))
        self._reached = _OUTWARD * watch.present
        if (self._asked > self._base).any():
            self._own = plant.with_own_settings()
            self._search(Doubt(self._own.point))

    def promise(self) -> Promise:
        upper, lower = _OUTWARD * np.clip(self._reached + _SLACK_PU, self._base, self._asked)
        notes = ["`at_risk` was ignored, because the result is strict or states no uncertainty."]
        notes *= self._is_void
        if cut := np.nonzero(self._shortfall() > TOLERANCE_PU)[1].tolist():
            notes.append(
                f"`at_risk` relaxes {len(cut):,} of the limits further than errors alone were "
                f"seen to go, such as at {self._watch.names[cut[0]]}. They were cut back."
            )
        return Promise(lower, upper, tuple(notes))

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
            for controls in (False, True)[: 1 + (own.point.options.controls == "live")]:
                flow = own.flow(
                    0 * errors.kw,
                    None,
                    controls=controls,
                    error_kw=errors.kw,
                    source_error=errors.source,
                )
                self._reached = np.maximum(self._reached, _OUTWARD * flow.values)
                before = before if controls else _OUTWARD * flow.values
        return before

    def _search(self, doubt: Doubt) -> None:
        """A power flow for each entry while they last; slopes bridge from those to the others."""
        point, still_kw = self._own.point, doubt.none.kw
        rest = self._own.flow(still_kw, None)
        slopes = Slopes(Circuit(point, point.law.present()), still_kw, rest)
        edges, rows = np.nonzero(self._asked > self._base)
        sign, by_source = _OUTWARD[edges, 0], _OUTWARD[edges, 0] * slopes.by_source[rows]
        by_kw = sign[:, None] * np.concatenate(list(slopes.some_rows(rows.tolist())))
        left = doubt.gain(by_kw, by_source, doubt.none)
        swing, expected = left.copy(), sign * rest.values[rows] + _UNDERRATED * left
        flows = int(np.clip(400_000 / len(point.network.volts), 32, 400))
        untried = np.ones(len(rows), dtype=bool)
        for _ in range(flows):
            short = np.where(untried, self._shortfall()[edges, rows], 0.0)
            if short[k := int(short.argmax())] <= _SLACK_PU:
                break
            errors = doubt.worst(by_kw[k], by_source[k])
            remainder = np.maximum(swing - by_kw @ errors.effect_kw - by_source * errors.source, 0)
            bridged = self._try(errors)[edges, rows] + _UNDERRATED * remainder
            expected, left = np.where(remainder < left, bridged, expected), np.fmin(left, remainder)
            untried[k] = False
        np.maximum.at(self._reached, (edges[untried], rows[untried]), expected[untried])
        self.consider(self._unranked(doubt, slopes, flows // 4))

    def _unranked(self, doubt: Doubt, slopes: Slopes, count: int) -> Iterable[Errors]:
        """What slopes cannot foresee: steps in a device's response, and controls that move."""
        rng, bands = np.random.default_rng(0), np.flatnonzero(~self._watch.is_promised).tolist()
        movers = [
            doubt.worst(sign * slopes.rows([row])[0], sign * slopes.by_source[row])
            for row in bands[: count // 2]
            for sign in (1, -1)
        ]
        yield from movers
        for number in range(count):
            if self._shortfall().max() <= _SLACK_PU:
                return
            corner = doubt.random(rng)
            blends = movers and number % 2
            yield (
                corner.toward(movers[rng.integers(len(movers))], rng.random()) if blends else corner
            )


def _stated(watch: Monitored, at_risk: tuple[AtRisk, ...]) -> Floats:
    """(edge, row), outward and in the watch's units; NaN where the result relaxes nothing."""
    stated, seen = np.full((2, len(watch.names)), np.nan), Counter[str]()
    entries = {(each.name.lower(), each.limit, each.conductor): each.promised for each in at_risk}
    for row in np.flatnonzero(watch.is_promised).tolist() if at_risk else ():
        seen[name := watch.names[row].lower()] += 1
        for edge in range(2):
            (limit, zero), (_, one) = watch.show(row, edge, 0.0), watch.show(row, edge, 1.0)
            promised = entries.get((name, limit, seen[name]), entries.get((name, limit, None)))
            if promised is not None:
                stated[edge, row] = _OUTWARD[edge, 0] * (promised - zero) / (one - zero)
    return stated
