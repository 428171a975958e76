"""The search for the worst use of one interval's envelopes. Every value comes from OpenDSS."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count, islice, product

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.verifier import tuning
from dss_flexbound.verifier.box import Box
from dss_flexbound.verifier.box_errors import BoxErrors
from dss_flexbound.verifier.slopes import Circuit, Slopes, blocks
from dss_flexbound.verifier.trials import OUTWARD, Bound, Tried
from dss_flexbound.verifier.tuning import NEAR_PU, NEGLIGIBLE_PU
from dss_flexbound.verifier.uncertainty_set import Errors
from dss_flexbound.verifier.walk import Step, Trial, Walk


class Uses(Tried):
    """The uses of a box."""

    uncertainty: BoxErrors

    def __init__(self, walk: Walk, box: Box) -> None:
        super().__init__(walk)
        point = walk.plant.point
        self.box, self.circuit = box, Circuit(point, walk.setpoints)
        self.uncertainty, self.can_reverse = BoxErrors(point), point.monitored.can_reverse
        self.middle = Step(box.centre, self.uncertainty.none)

    def corner(self, by_kw: Floats, by_source: float) -> Step:
        return Step(*self.uncertainty.corner(self.box, by_kw, by_source))

    def run(self, dp_kw: Floats, errors: Errors | None = None, near: Trial | None = None) -> Trial:
        """Raises `NoSolution`."""
        return self.solve(Step(dp_kw, errors or self.uncertainty.none), near)

    def slopes(self, trial: Trial) -> Slopes:
        return Slopes(self.circuit, trial.change_kw, trial.flow, trial.errors.source)


class Aims:
    """Rows that are to be pushed outwards, each with its worst corner under one set of slopes.

    A row's estimate starts from the flow that came nearest to that corner.
    """

    def __init__(
        self, uses: Uses, start: Trial, rows: Ints, sign: Floats, by_kw: Floats, by_source: Floats
    ) -> None:
        """`sign` takes a row's value to that which is pushed up, and whose slopes are given.

        For the projection of a phasor it is the cosine, and the magnitude serves from then on.
        """
        self._uses, self._start, self.rows = uses, start, rows
        self._outward = np.where(uses.can_reverse[rows], 1.0, sign)
        self._by_kw, self._by_source = by_kw, by_source
        box, errors = uses.box, uses.uncertainty
        self._top = np.concatenate(
            [
                (by_kw[each] * box.best(by_kw[each])).sum(axis=1)
                + errors.gain(by_kw[each], by_source[each], errors.none)
                for each in blocks(len(rows))
            ]
        )
        self._value, self.left = sign * start.flow.values[rows], self._left_from(start)

    def estimate(self, factor: float) -> Floats:
        """`factor` is on the part that only the slopes predict."""
        return self._value + factor * self.left

    def run(self, aim: int) -> None:
        uses, by_kw = self._uses, self._by_kw[aim].astype(float)
        corner = uses.uncertainty.corner(uses.box, by_kw, self._by_source[aim])
        trial = uses.run(*corner, self._start)
        left = self._left_from(trial)
        left[aim] = 0.0
        values = self._outward * trial.flow.values[self.rows]
        self._value = np.where(left <= self.left, values, self._value)
        self.left = np.minimum(left, self.left)

    def _left_from(self, trial: Trial) -> Floats:
        done = self._by_kw @ trial.change_kw + self._by_source * trial.errors.source
        return np.maximum(self._top - done, 0.0)


def search(uses: Uses, bounds: Sequence[Bound], hints: Sequence[Floats]) -> list[Floats]:
    """`hints` are priorities whose corners are worth a try. Returns those for the next interval."""
    box, rng = uses.box, np.random.default_rng(tuning.SEED)
    centre = uses.run(box.centre)
    slopes, ones = uses.slopes(centre), np.ones_like(box.centre)
    for priority in (ones, -ones, *hints):
        uses.run(box.best(priority), near=centre)
    for priority in rng.normal(size=(tuning.RANDOM_CORNERS, len(ones))):
        uses.run(box.best(priority), uses.uncertainty.random(rng), centre)
    table = np.concatenate(list(slopes.all_rows()))
    for bound in bounds:
        _try_corners(uses, bound, _aims_of(uses, bound, centre, slopes, table))
    bounds, most = [bound.among(uses.moving) for bound in bounds], tuning.CORNER_FLOWS
    tightest_first = sorted(bounds, key=lambda bound: -uses.excess(bound).max())
    # The errors differ by bound. The tightest has the first call on the flows.
    for rank, bound in enumerate(tightest_first[: None if uses.uncertainty.exists else 1]):
        row, worst = uses.leader(bound)
        by_kw = bound.sign * uses.slopes(worst).rows([row])[0]
        source = worst.errors.source  # Only for a voltage is its worse sign sure.
        sources = sorted({source, source if bound.rows.start == 0 else -source})
        for corner, source in product(box.corners(most // (1 + 3 * rank), by_kw, rng), sources):
            uses.run(corner, uses.uncertainty.on_top(corner, by_kw, source), centre)
    return [_refine(uses, bound) for bound in bounds]


def reach(uses: Uses, bounds: Sequence[Bound], wanted: Floats) -> Floats:
    """How far the box takes each row, looked for only up to what is `wanted`; both as `reached`.

    A bounded number of rows get a flow at their own corner, and slopes bridge to the others.
    """
    centre = uses.run(uses.box.centre)
    edges, rows = np.nonzero(wanted > uses.reached)
    if not rows.size:
        return uses.reached
    slopes, sign = uses.slopes(centre), OUTWARD[edges, 0]
    by_kw = sign[:, None] * np.concatenate(list(slopes.all_rows()))[rows]
    aims = Aims(uses, centre, rows, sign, by_kw, sign * slopes.by_source[rows])
    for _ in range(tuning.ERROR_FLOWS):
        short = (wanted - uses.reached)[edges, rows] * (aims.left > 0)
        if short.max() <= 0:
            break
        aims.run(int(short.argmax()))
    bridged = np.full_like(wanted, -np.inf)
    bridged[edges, rows] = np.where(uses.can_reverse[rows], -np.inf, aims.estimate(1.0))
    # Slopes at the centre can mislead, so the rows that still fall short get the full search.
    for _ in range(tuning.MOST_SEARCHES):
        before = np.maximum(bridged, uses.reached)
        limits = OUTWARD * np.where(wanted > before, wanted, np.inf)
        aimed = [replace(each, limit=_within(each, limits)) for each in bounds]
        if aimed := [each for each in aimed if np.isfinite(each.limit).any()]:
            search(uses, aimed, ())
        if not (uses.reached > before + NEGLIGIBLE_PU)[wanted > before].any():
            break
    return np.maximum(bridged, uses.reached)


def _within(bound: Bound, limits: Floats) -> Floats:
    return np.where(np.isfinite(bound.limit), limits[int(bound.sign < 0)], bound.limit)


def _aims_of(uses: Uses, bound: Bound, centre: Trial, slopes: Slopes, table: Floats) -> Aims:
    rows = np.array(bound.rows)
    if not bound.quantity.can_reverse:
        sign = np.full(len(rows), float(bound.sign))
        by_kw = bound.sign * table[rows]
        return Aims(uses, centre, rows, sign, by_kw, sign * slopes.by_source[rows])
    # A phasor may be largest in any direction, so each of several projections is an aim.
    swing = slopes.sizes(uses.box.width_kw / 2, uses.uncertainty.stated.largest_kva)[1:].sum(0)
    at_most = (bound.excess(centre) + tuning.CORNER_FACTOR * swing)[rows]
    wanted = max(np.count_nonzero(at_most > -tuning.NEAR_REVERSIBLE_PU), tuning.REVERSIBLE_ROWS)
    rows = rows[np.argsort(-at_most)[:wanted]]
    across = np.concatenate([slopes.rows(rows[each].tolist(), -1j) for each in blocks(len(rows))])
    angles = 2 * np.pi * np.arange(tuning.ANGLES) / tuning.ANGLES
    by_kw = np.concatenate([np.cos(x) * table[rows] + np.sin(x) * across for x in angles])
    sign, rows = np.cos(angles).repeat(len(rows)), np.tile(rows, tuning.ANGLES)
    return Aims(uses, centre, rows, sign, by_kw, sign * slopes.by_source[rows])


def _try_corners(uses: Uses, bound: Bound, aims: Aims) -> None:
    """Go to the corner of whichever row could still be the worst, for as long as there is one."""
    limit = bound.sign * bound.limit[aims.rows]
    for spent in count():
        hope = np.where(aims.left > NEGLIGIBLE_PU, aims.estimate(tuning.CORNER_FACTOR), -np.inf)
        at_most, peak = (hope - limit).max(), uses.excess(bound).max()
        is_open = peak <= TOLERANCE_PU < at_most
        if at_most < peak - tuning.DOUBT_PU or (spent >= tuning.BOX_FLOWS and not is_open):
            return
        if spent >= tuning.MOST_STAGE_FLOWS:
            uses.unfinished[f"the worst {bound.quantity.name}"] = None
            return
        aims.run(int((hope - limit).argmax()))


def _refine(uses: Uses, bound: Bound) -> Floats:
    """Climb from the worst corners that differ, and flip sites. Returns the worst one's slopes."""
    leaders, is_near = uses.leaders[int(bound.sign < 0)], uses.excess(bound).max() > -NEAR_PU
    excess, alike_kw = uses.excess(bound), tuning.ALIKE * uses.box.width_kw.sum()
    starts: dict[int, tuple[int, Trial]] = {}
    for row in np.argsort(-excess)[: np.count_nonzero(excess > excess.max() - tuning.DOUBT_PU)]:
        starts.setdefault(id(leaders[row]), (int(row), leaders[row]))
    chosen: list[tuple[int, Trial]] = []
    for row, start in starts.values():
        if all(np.abs(start.dp_kw - other.dp_kw).sum() > alike_kw for _, other in chosen):
            chosen.append((row, start))
    for row, start in chosen[: tuning.MOST_CLIMBS if is_near else 1]:
        _climb(uses, row, bound.sign, start)
    for _ in range(tuning.MOST_STEPS):
        row, start = uses.leader(bound)
        priority = _climb(uses, row, bound.sign, start)
        (_, worst), peak = uses.leader(bound), uses.excess(bound).max()
        most, source = tuning.FLIP_FLOWS * is_near, worst.errors.source
        for flipped in islice(uses.box.flips(worst.dp_kw, priority), most):
            uses.run(flipped, uses.uncertainty.on_top(flipped, priority, source), worst)
        if uses.excess(bound).max() < peak + NEGLIGIBLE_PU:
            break
    return priority


def _climb(uses: Uses, row: int, sign: int, trial: Trial) -> Floats:
    """Frank–Wolfe steps for one row, which may end inside the box. Returns the last slopes."""
    uncertainty = uses.uncertainty
    for _ in range(tuning.MOST_STEPS):
        slopes = uses.slopes(trial)
        by_kw = sign * slopes.rows([row])[0]
        by_source = sign * slopes.by_source[row] if uncertainty.exists else 0.0
        end_kw, errors = uncertainty.corner(uses.box, by_kw, by_source)
        step_kw = end_kw - trial.dp_kw
        gain = by_kw @ (step_kw + errors.effect_kw - trial.errors.effect_kw)
        gain += by_source * (errors.source - trial.errors.source)
        start, share = trial, 1.0
        for _ in range(tuning.MOST_STEPS):
            if share * gain < NEGLIGIBLE_PU:
                break
            dp_kw = start.dp_kw + share * step_kw
            moved = uses.run(dp_kw, start.errors.toward(errors, share), start)
            trial = max(trial, moved, key=lambda each: sign * each.flow.values[row])
            kept = sign * (moved.flow.values[row] - start.flow.values[row]) / (share * gain)
            if kept > 0.4:
                break
            share *= max(0.5 / (1 - kept), 0.1)  # To the top of the parabola through both ends.
        if sign * (trial.flow.values[row] - start.flow.values[row]) < NEGLIGIBLE_PU:
            break
    return by_kw
