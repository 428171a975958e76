"""The search for the splits that do most harm."""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.currents import Lead, leads
from dss_flexbound.verifier.slopes import Circuit, Slopes
from dss_flexbound.verifier.trials import SIDES, Side, Trial, Trials

_SEED = 1547
_SHARES = (0.03, 0.1, 0.25, 0.5, 0.75, 1.0)
_MOST_STEPS = 8
_MOST_RANKED_AGAIN = 512
_NEGLIGIBLE_PU = 2e-6
_NEAR_PU = 0.01
"""What stays this far short of the worst finding gets less attention."""
_NEAR_RATING = 0.001
"""The same for currents: 2% of a rating."""


@dataclass(frozen=True)
class _Outlook:
    """For each watched quantity, the harm that its own worst split adds to first order."""

    origin: Trial
    slopes: Slopes
    gain: Floats


def attack(circuit: Circuit, claim: Claim, directions: list[Trials]) -> None:
    """Leave in `directions` the worst splits that a bounded, repeatable search can find."""
    point, rng = circuit.point, np.random.default_rng(_SEED)
    work = len(point.network.volts) * (2 if point.law.has_droop else 1)
    flows = int(np.clip(130_000 / work, 16, 48))  # For each stage of each follower.
    rests = [trials.run(np.zeros_like(trials.splits.room_kw)) for trials in directions]
    moving = [trials for trials in directions if trials.varies]
    for trials in moving:
        _scatter(trials, claim, rng, flows)
    for aim in directions[0].aims:
        for trials in directions:
            trials.aim = aim
        rest = replace(rests[0], aim=aim)
        if aim.are_currents:
            slopes = Slopes(circuit, rest.change_kw, rest.flow)
            for trials in moving:
                _Follower(circuit, trials, 1, flows).overload(leads(slopes, rest, trials))
        else:
            _pursue(circuit, rest, directions, rng, flows)


def _pursue(
    circuit: Circuit, rest: Trial, directions: list[Trials], rng: np.random.Generator, flows: int
) -> None:
    """Push the quantities of the present aim to both sides, in both directions."""
    ways = [(each, side) for each in directions if each.varies for side in SIDES]
    followers = [_Follower(circuit, trials, side, flows) for trials, side in ways]
    # Ranking all rows at once is the quicker way for the many voltages.
    only = list(rest.aim.rows) if rest.aim.rows.start else None
    for follower, outlook in zip(followers, _look(circuit, rest, ways, only), strict=True):
        follower.sweep(outlook)
    for follower, (trials, side) in zip(followers, ways, strict=True):
        follower.polish()
        peak = max(each.peak(either) for each in directions for either in SIDES)
        if trials.peak(side) > peak - 2 * _NEAR_PU:
            # The ranking shifts with the dispatch, above all where volt-var saturates.
            follower.sweep(
                *_look(circuit, trials.worst[side], [(trials, side)], follower.closest())
            )
            follower.shake(rng)
            follower.polish()


def _scatter(trials: Trials, claim: Claim, rng: np.random.Generator, flows: int) -> None:
    """The splits that need no ranking: pro rata, random, and the result's own."""
    splits, doubt, last = trials.splits, trials.doubt, None
    for share in _SHARES:
        last = trials.run(share * splits.clip(splits.room_kw), last)
    for number in range(flows // 2):
        merit, spread = rng.random((2, len(splits.room_kw)))
        corner = splits.greedy(merit, rng.choice([1.0, rng.random()]))
        errors = doubt.random(rng) if doubt.exists else None
        last = trials.run(corner if number % 3 else spread * splits.room_kw, last, errors)
    own = {
        (dp_kw + errors.kw).tobytes(): (dp_kw, errors)
        for dp_kw, errors in claim.binding
        if splits.sign * dp_kw.sum() > 0
    }
    for dp_kw, errors in list(own.values())[:flows]:
        last = trials.run(splits.sign * dp_kw, last, doubt.clip(errors))


def _look(
    circuit: Circuit, origin: Trial, ways: list[tuple[Trials, Side]], only: list[int] | None = None
) -> list[_Outlook]:
    """Rank the resources for every watched quantity, or `only` for some."""
    if not ways:
        return []
    slopes = Slopes(circuit, origin.change_kw, origin.flow)
    gains: list[list[Floats]] = [[] for _ in ways]
    by_source = slopes.by_source[only or slice(None)]
    for rows in slopes.all_rows() if only is None else slopes.some_rows(only):
        of_rows, by_source = np.split(by_source, [len(rows)])
        for gain, (trials, side) in zip(gains, ways, strict=True):
            merit = side * trials.splits.sign * rows
            of_split = (merit * (trials.splits.greedy(merit) - origin.move_kw)).sum(axis=1)
            gain.append(of_split + trials.doubt.gain(side * rows, side * of_rows, origin.errors))
    table = np.full((len(ways), len(origin.flow.values)), -np.inf)
    table[:, only or slice(None)] = [np.concatenate(gain) for gain in gains]
    return [_Outlook(origin, slopes, gain) for gain in table]


class _Follower:
    """Moves resources in one direction, to push watched quantities past one side's limits."""

    def __init__(self, circuit: Circuit, trials: Trials, side: Side, flows: int) -> None:
        self._circuit, self._trials, self._side, self._flows = circuit, trials, side, flows
        self._splits = trials.splits

    def closest(self) -> list[int]:
        """The quantities that have come closest to their limits."""
        trials, limit = self._trials, self._trials.promise
        margin = limit.upper - trials.highest if self._side > 0 else trials.lowest - limit.lower
        rows = np.array(trials.aim.rows)
        return rows[np.argsort(margin[rows])[:_MOST_RANKED_AGAIN]].tolist()

    def sweep(self, outlook: _Outlook) -> None:
        """Go for one quantity after another, always the one that is expected to fare worst.

        A trial also serves the quantities whose own worst split is much the same. Each is
        expected to reach its value in the trial that came closest, plus what that left to gain.
        """
        trials, side, origin = self._trials, self._side, outlook.origin
        left = outlook.gain.copy()
        expected = origin.harm(side) + left
        stop = trials.count + self._flows
        for _ in range(self._flows):
            # The doubled remainder allows for what the slopes underrate.
            hope = np.where(left > _NEGLIGIBLE_PU, expected + left, -np.inf)
            if trials.count >= stop or hope.max() < trials.bar(side) - _NEAR_PU:
                return
            close = hope >= min(hope.max(), trials.peak(side))
            target = int(np.where(close, expected, -np.inf).argmax())
            trial = self._step(target, origin, outlook.slopes)
            change = outlook.slopes.change(trial.change_kw - origin.change_kw)
            change += outlook.slopes.by_source * (trial.errors.source - origin.errors.source)
            remainder = outlook.gain - side * change
            expected = np.where(remainder < left, trial.harm(side) + remainder, expected)
            left = np.minimum(left, remainder)
            left[target] = 0.0
            if trial is not origin and trial.harm(side)[target] > trials.bar(side) - _NEAR_PU / 2:
                self._climb(target, trial)

    def overload(self, found: list[Lead]) -> None:
        """Try the leads, and climb from those that come near the worst loading so far."""
        trials = self._trials
        stop, tried = trials.count + 2 * self._flows, dict[bytes, Trial]()
        for lead in found:
            if trials.count >= stop or lead.harm < trials.peak(1) - 10 * _NEAR_RATING:
                break
            key = (lead.move_kw + lead.errors.kw).tobytes()
            if key not in tried:
                tried[key] = trials.run(lead.move_kw, errors=lead.errors)
            # Elements in series share a split, so only the most loaded of them is climbed.
            harm = tried[key].harm(1)
            if harm[lead.row] >= max(harm.max(), trials.peak(1) - _NEAR_RATING):
                self._climb(lead.row, tried[key])
        self.polish()

    def polish(self) -> None:
        """Climb from the worst split so far, and try parts of the budget in the same order."""
        worst = self._trials.worst[self._side]
        target = int(worst.harm(self._side).argmax())
        worst = self._climb(target, worst)
        merit = self._merit(target, Slopes(self._circuit, worst.change_kw, worst.flow))
        for share in _SHARES[1:-1]:
            self._trials.run(self._splits.greedy(merit, share), worst)

    def shake(self, rng: np.random.Generator) -> None:
        """Climb from other corners, because the lowest voltage can have several peaks.

        Each start forces a few devices into the worst split, or out of it, large ones more often.
        """
        trials, side, room_kw = self._trials, self._side, self._splits.room_kw
        odds = np.minimum(room_kw, self._splits.budget_kw)
        stop = trials.count + self._flows
        while trials.count < stop and odds.any():
            worst = trials.worst[side]
            forced = rng.choice(len(odds), size=rng.integers(1, 4), p=odds / odds.sum())
            merit = worst.move_kw / np.maximum(room_kw, 1e-12) * rng.uniform(0.5, 1, len(odds))
            merit[forced] = np.where(worst.move_kw[forced] > odds[forced] / 2, -1.0, 2.0)
            erring = trials.doubt.exists and rng.random() < 0.5
            errors = trials.doubt.random(rng) if erring else None
            start = trials.run(self._splits.greedy(merit), worst, errors)
            guide = worst if rng.random() < 0.5 else start
            self._climb(int(guide.harm(side).argmax()), start)

    def _climb(self, target: int, best: Trial) -> Trial:
        """Frank and Wolfe's method: rank again at each split, until the harm stops rising."""
        for _ in range(_MOST_STEPS):
            trial = self._step(target, best, Slopes(self._circuit, best.change_kw, best.flow))
            if trial.harm(self._side)[target] < best.harm(self._side)[target] + _NEGLIGIBLE_PU:
                break
            best = trial
        return best

    def _step(self, target: int, start: Trial, slopes: Slopes) -> Trial:
        """Go to the best-ranked corner, or to the top of a parabola on the way there."""
        merit, doubt = self._merit(target, slopes), self._trials.doubt
        way_kw = self._splits.greedy(merit) - start.move_kw
        promised, errors = float(merit @ way_kw), start.errors
        if doubt.exists:
            by_kw, by_source = self._splits.sign * merit, self._side * slopes.by_source[[target]]
            errors = doubt.worst(by_kw, by_source[0])
            promised += doubt.gain(by_kw[None], by_source, start.errors)[0]
        if promised < _NEGLIGIBLE_PU / 2:
            return start
        corner = self._trials.run(start.move_kw + way_kw, start, errors)
        gained = corner.harm(self._side)[target] - start.harm(self._side)[target]
        if gained >= promised / 2:
            return corner
        share = promised / (2 * (promised - gained))
        between = self._trials.run(
            start.move_kw + share * way_kw, start, start.errors.toward(errors, share)
        )
        return max(corner, between, key=lambda trial: trial.harm(self._side)[target])

    def _merit(self, target: int, slopes: Slopes) -> Floats:
        return self._side * self._splits.sign * slopes.rows([target])[0]
