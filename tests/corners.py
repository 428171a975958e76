"""Where the worst split and the worst errors can lie: at corners, or where a control just acts."""

import heapq
import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

_GAIN = 1e-5
_MOST_HALVINGS = 400


def split_corners(room_kw, budget_kw):
    """The vertices of 0 ≤ move ≤ room with sum ≤ budget: at most one device moves in part."""
    for full in itertools.product(*({0.0, room} for room in room_kw)):
        left = budget_kw - sum(full)
        if left >= 0:
            yield full
            for k, room in enumerate(room_kw):
                if not full[k] and 0 < left < room:
                    yield (*full[:k], left, *full[k + 1 :])


@cache
def error_corners(kinks, budget):
    """The vertices of |error| ≤ 1 with sum |error| ≤ budget, cut at each device's kinks.

    A kink is an error at which a device's answer jumps or stops growing. A device whose entry is
    None has no error.
    """
    erring = sum(each is not None for each in kinks)
    if budget is None or budget >= erring:
        return list(itertools.product(*((0.0,) if at is None else (-1, 1, *at) for at in kinks)))
    corners = []
    for errors in itertools.product(*((0,) if at is None else (0, -1, 1, *at) for at in kinks)):
        left = budget - sum(map(abs, errors))
        idle = [k for k, error in enumerate(errors) if not error and kinks[k] is not None]
        if abs(left) < 1e-12 or (left > 0 and not idle):
            corners.append(errors)
        elif 0 < left < 1:
            corners += [(*errors[:k], e, *errors[k + 1 :]) for k in idle for e in (-left, left)]
    return corners


@dataclass(frozen=True)
class Corner:
    dp_kw: tuple[float, ...]
    errors: tuple[float, ...]
    """Each as a share of its bound. More load and more sun are positive."""
    source_error: float

    @property
    def figures(self):
        return (*self.dp_kw, *self.errors, self.source_error)

    def halfway_to(self, other):
        mean = [(one + two) / 2 for one, two in zip(self.figures, other.figures, strict=True)]
        count = len(self.dp_kw)
        return Corner(tuple(mean[:count]), tuple(mean[count:-1]), mean[-1])


@dataclass(frozen=True)
class Flow:
    """The watched quantities at a corner."""

    corner: Corner
    before: np.ndarray
    after: np.ndarray
    """Once controls have settled: a row for OpenDSS's static mode, and one for a tap at a time."""
    reached: tuple = ()
    """Their positions then. It is empty if none moved."""
    overshoot: float = 0.0
    """The swing of the source that led to it, if it is a second solution of its corner."""


def tightest(corners, powers, flow_at, most):
    """Flows for about `most` of the corners, or for all if there are no more.

    A sample shows how each quantity depends on `powers`, which has a row for each corner. The
    corners that a linear fit puts at its two ends follow, and the fit is made again with them.
    """
    if len(corners) <= most:
        return list(map(flow_at, corners))
    powers = np.c_[powers, np.ones(len(corners))]
    chosen = np.random.default_rng(0).choice(len(corners), most // 3, replace=False).tolist()
    flows = {k: flow_at(corners[k]) for k in chosen}
    for depth in (1, 2):
        values = np.array([each.before for each in flows.values()])
        expected = powers @ np.linalg.lstsq(powers[list(flows)], values, rcond=None)[0]
        order = np.argsort(expected, axis=0)
        for k in dict.fromkeys([*order[:depth].flat, *order[-depth:].flat]):
            if k not in flows:
                flows[k] = flow_at(corners[k])
    return list(flows.values())


def just_tripping(flows, flow_at, low, high, most=_MOST_HALVINGS):
    """More flows, between those that leave the controls at different positions.

    A step does most harm where it is only just taken, or only just not. That is sought by halving:
    first along the edges and face diagonals between corners, then between the extreme flows found,
    since two controls can be on the point of acting at once.
    """
    flows = list(flows)
    count, figures = len(flows), np.array([each.corner.figures for each in flows])
    pairs = [
        (k, other)
        for k, row in enumerate(figures)
        for other in np.flatnonzero((figures[:k] != row).sum(axis=1) <= 2).tolist()
    ]
    _halve(flows, pairs, flow_at, low, high, most)
    for _ in range(2):
        _halve(flows, itertools.combinations(_extremes(flows), 2), flow_at, low, high, most)
    return flows[count:]


def _extremes(flows):
    """For each position reached, the flows with the highest and the lowest of each quantity."""
    by_position, found = {}, set()
    for k, each in enumerate(flows):
        by_position.setdefault((each.reached, sum(each.corner.dp_kw) > 0), []).append(k)
    for places in by_position.values():
        values = np.array([flows[k].before for k in places])
        found.update(np.array(places)[[values.argmax(axis=0), values.argmin(axis=0)]].flat)
    return sorted(found)


def _halve(flows, pairs, flow_at, low, high, most):
    """Add flows between these pairs, while one could pass both the limits and all found so far."""
    after = np.concatenate([each.after for each in flows])
    low, high = np.minimum(low, after.min(axis=0)), np.maximum(high, after.max(axis=0))

    def prospects(pairs):
        """The excess to expect halfway, and the most there can be, if steps shift all alike."""
        ends = np.array(pairs).reshape(-1, 2)
        used, ends = np.unique(ends, return_inverse=True)
        ends = ends.reshape(-1, 2)
        before = np.array([flows[k].before for k in used])[ends][:, :, None]
        shift = np.array([flows[k].after for k in used])[ends] - before
        halfway, across = before.mean(axis=1, keepdims=True) + shift, before[:, ::-1] + shift
        return [np.maximum(v - high, low - v).max(axis=(1, 2, 3)) for v in (halfway, across)]

    def worth_halving(pairs):
        pairs = [
            (a, b)
            for a, b in pairs
            if flows[a].reached != flows[b].reached
            # No dispatch moves some devices up and others down.
            and sum(flows[a].corner.dp_kw) * sum(flows[b].corner.dp_kw) >= 0
        ]
        ranked = zip(*prospects(pairs), pairs, strict=True) if pairs else ()
        return [(-expected, pair) for expected, bound, pair in ranked if bound > _GAIN]

    queue, stop = sorted(worth_halving(pairs))[: 10 * most], len(flows) + most
    while queue and len(flows) < stop:
        _, (a, b) = heapq.heappop(queue)
        if worth_halving([(a, b)]):
            flows.append(new := flow_at(flows[a].corner.halfway_to(flows[b].corner)))
            low, high = np.minimum(low, new.after.min(0)), np.maximum(high, new.after.max(0))
            for entry in worth_halving([(a, len(flows) - 1), (len(flows) - 1, b)]):
                heapq.heappush(queue, entry)
