"""The limits that a result is held to, once those at risk from uncertainty alone are relaxed."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.plant import Plant
from dss_flexbound.core.result import AtRisk
from dss_flexbound.core.watch import TOLERANCE_PU
from dss_flexbound.verifier.doubt import Doubt
from dss_flexbound.verifier.slopes import Circuit, Slopes

_MOST_FLOWS = 12
_ALLOWANCE = 0.05
"""The share by which a result may put the effect of uncertainty above the estimate here."""


@dataclass(frozen=True)
class Promise:
    lower: Floats
    upper: Floats
    notes: tuple[str, ...] = ()


def promise_of(plant: Plant, at_risk: tuple[AtRisk, ...], doubt: Doubt) -> Promise:
    """Grant each entry of `at_risk`, but no further than uncertainty alone goes."""
    watch = plant.point.watch
    if not at_risk:
        return Promise(watch.lower, watch.upper)
    if watch.strict or not doubt.exists:
        note = "`at_risk` was ignored, because the result is strict or states no uncertainty."
        return Promise(watch.lower, watch.upper, (note,))
    upper, cut_above = _relaxed(plant, at_risk, doubt, 0)
    lower, cut_below = _relaxed(plant, at_risk, doubt, 1)
    if not (cut := cut_above + cut_below):
        return Promise(lower, upper)
    note = (
        f"`at_risk` relaxes {len(cut):,} of the limits further than uncertainty alone goes, "
        f"such as at {cut[0]}. They were cut back."
    )
    return Promise(lower, upper, (note,))


def _relaxed(
    plant: Plant, at_risk: tuple[AtRisk, ...], doubt: Doubt, edge: int
) -> tuple[Floats, list[str]]:
    """The upper (0) or lower (1) limits, and the entries that asked for too much."""
    watch, sign = plant.point.watch, 1 - 2 * edge
    outward = sign * (watch.upper, watch.lower)[edge]
    stated = {(each.name.lower(), each.limit): each.promised for each in at_risk}
    asked: dict[int, float] = {}
    places: dict[str, list[int]] = defaultdict(list)
    for row, name in enumerate(watch.names):
        limit, zero = watch.show(row, edge, 0.0)
        if (promised := stated.get((name.lower(), limit))) is not None:
            places[name].append(len(asked))
            asked[row] = sign * (promised - zero) / (watch.show(row, edge, 1.0)[1] - zero)
    if not asked:
        return sign * outward, []
    rows, wanted = np.array(list(asked)), np.array(list(asked.values()))
    reach, cut = _reach(plant, doubt, rows.tolist(), wanted, sign), []
    for name, own in places.items():
        if (excess := max((wanted[own] - reach[own]).min(), 0.0)) > TOLERANCE_PU:
            cut.append(name)
        needy = [place for place in own if reach[place] > outward[rows[place]]]
        outward[rows[needy]] = np.maximum(outward[rows[needy]], wanted[needy] - excess)
    return sign * outward, cut


def _reach(plant: Plant, doubt: Doubt, rows: list[int], wanted: Floats, sign: int) -> Floats:
    """How far outward errors take the rows with no dispatch, allowance included."""
    point, no_kw = plant.point, doubt.none.kw
    rest = plant.flow(no_kw, None)
    slopes = Slopes(Circuit(point, np.zeros(len(point.inverters.index))), no_kw, rest)
    by_source, start = sign * slopes.by_source[rows], sign * rest.values[rows]
    gains = [doubt.gain(sign * each, np.zeros(1), doubt.none) for each in slopes.some_rows(rows)]
    swing = np.concatenate(gains) + np.abs(by_source) * doubt.bounds.source
    untried = np.ones(len(rows), dtype=bool)
    for _ in range(_MOST_FLOWS):
        # Power flows settle the entries that the slopes do not bear out.
        doubtful = np.where(untried, wanted - start - (1 + _ALLOWANCE) * swing, 0.0)
        if doubtful[place := int(doubtful.argmax())] <= 0:
            break
        untried[place] = False
        errors = doubt.worst(sign * slopes.rows([rows[place]])[0], by_source[place])
        with suppress(ConvergenceError):
            flow = plant.flow(no_kw, None, error_kw=errors.kw, source_error=errors.source)
            swing = np.maximum(swing, sign * flow.values[rows] - start)
    return start + (1 + _ALLOWANCE) * swing + TOLERANCE_PU / 2
