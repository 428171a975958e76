"""The search for the splits and errors that take each monitored quantity furthest."""

from itertools import groupby

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.verifier import tuning
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.reversal import candidates
from dss_flexbound.verifier.slopes import Circuit, Slopes
from dss_flexbound.verifier.trials import Bound, Trials
from dss_flexbound.verifier.tuning import NEAR_PU, NEAR_REVERSIBLE_PU, NEGLIGIBLE_PU, SHARES
from dss_flexbound.verifier.walk import Trial


def search(circuit: Circuit, claim: Claim, directions: list[Trials], bounds: list[Bound]) -> None:
    """Leave in `directions` the worst splits that a bounded, repeatable search can find."""
    point, rng = circuit.point, np.random.default_rng(tuning.SEED)
    rest, *_ = [trials.run(np.zeros_like(trials.splits.room_kw)) for trials in directions]
    moving = [each for each in directions if each.splits.limit_kw > 0 or each.uncertainty.exists]
    if not moving:
        return
    for trials in moving:
        _sample(trials, claim, rng)
    slopes = Slopes(circuit, rest.change_kw, rest.flow)
    has_steps = point.uncertainty and point.uncertainty.extremes.is_step.any()
    for rows, (*of_group,) in groupby(bounds, lambda bound: bound.rows):
        followers = [_Follower(circuit, t, bound) for t in moving for bound in of_group]
        if not (followers := [each for each in followers if each.applies]):
            continue
        if of_group[0].quantity.can_reverse:
            for follower in followers:
                follower.try_angles(rest, slopes)
                # No slope shows what an inverter does to a phasor by stopping or starting.
                if has_steps and follower.peak > -2 * NEAR_REVERSIBLE_PU:
                    follower.restart(rng)
            continue
        # Ranking all rows at once is the quicker way for the many voltages.
        gains = _gains(rest, slopes, followers, list(rows) if rows.start else None)
        for follower, gain in zip(followers, gains, strict=True):
            follower.sweep(rest, slopes, gain)
        for follower in followers:
            follower.polish()
            peak = min(max(each.peak for each in followers), 0.0)
            if follower.peak > peak - 2 * NEAR_PU:
                follower.rank_again()
                follower.restart(rng)
                follower.polish()


def _sample(trials: Trials, claim: Claim, rng: np.random.Generator) -> None:
    """Try the splits that need no ranking: pro rata, random, and the result's own."""
    splits, uncertainty, last = trials.splits, trials.uncertainty, None
    for share in SHARES:
        last = trials.run(share * splits.clip(splits.room_kw), last)
    for number in range(tuning.SAMPLE_FLOWS):
        priority, spread = rng.random((2, len(splits.room_kw)))
        corner = splits.greedy(priority, rng.choice([1.0, rng.random()]))
        errors = uncertainty.random(rng) if uncertainty.exists else None
        last = trials.run(corner if number % 3 else spread * splits.room_kw, last, errors)
    own = {
        (dp_kw + errors.kw).tobytes(): (dp_kw, errors)
        for dp_kw, errors in claim.binding
        if splits.sign * dp_kw.sum() > 0
    }
    for dp_kw, errors in own.values():
        last = trials.run(splits.sign * dp_kw, last, uncertainty.clip(errors))


def _gains(
    origin: Trial, slopes: Slopes, followers: "list[_Follower]", only: list[int] | None
) -> Floats:
    """(follower, row): what the row's own worst split adds to its excess, to first order."""
    blocks, by_source = [], slopes.by_source[only or slice(None)]
    for by_kw in slopes.all_rows() if only is None else slopes.some_rows(only):
        of_block, by_source = np.split(by_source, [len(by_kw)])
        blocks.append([each.gain(origin, by_kw, of_block) for each in followers])
    table = np.full((len(followers), len(origin.flow.values)), -np.inf)
    table[:, only or slice(None)] = np.hstack(blocks)
    return table


class _Follower:
    """Maximises the excess over one bound, among the splits of one direction."""

    def __init__(self, circuit: Circuit, trials: Trials, bound: Bound) -> None:
        if bound.quantity.is_promised:
            trials.watch(bound := bound.among(trials.moving))
        self._circuit, self._trials, self._bound = circuit, trials, bound
        self._splits, self._uncertainty = trials.splits, trials.uncertainty
        self._sign, self._excess = bound.sign, bound.excess
        self._climbed: dict[tuple[bytes, int], Trial] = {}
        """Where a climb from a split ended, for a row. With few devices, many starts recur."""
        self.applies = trials.splits.direction in bound.directions

    @property
    def peak(self) -> float:
        return self._trials.peak(self._bound)

    def gain(self, origin: Trial, by_kw: Floats, by_source: Floats) -> Floats:
        """For each row of slopes, the most that any split and errors add to first order."""
        by_kw, by_source = self._sign * by_kw, self._sign * by_source
        gradient = self._splits.sign * by_kw
        of_split = (gradient * (self._splits.greedy(gradient) - origin.move_kw)).sum(axis=1)
        return of_split + self._uncertainty.gain(by_kw, by_source, origin.errors)

    def sweep(self, origin: Trial, slopes: Slopes, gain: Floats) -> None:
        """Try the worst split of one row after another, the largest expected excess first.

        A trial also serves the rows whose own worst split is much the same. Each is expected
        to reach its value in the trial that came closest, plus what that left to gain.
        """
        left, expected = gain.copy(), self._excess(origin) + gain
        start = self._trials.count
        for _ in range(len(gain)):
            # The doubled remainder allows for what the slopes underrate.
            at_most = np.where(left > NEGLIGIBLE_PU, expected + left, -np.inf)
            if at_most.max() < self._to_beat() - NEAR_PU or self._has_done(start, at_most.max()):
                return
            close = at_most >= min(at_most.max(), self.peak)
            row = int(np.where(close, expected, -np.inf).argmax())
            trial = self._step(row, origin, slopes)
            change = slopes.change(trial.change_kw - origin.change_kw)
            change += slopes.by_source * (trial.errors.source - origin.errors.source)
            remainder = gain - self._sign * change
            expected = np.where(remainder < left, self._excess(trial) + remainder, expected)
            left = np.minimum(left, remainder)
            left[row] = 0.0
            if trial is not origin and self._excess(trial)[row] > self._to_beat() - NEAR_PU / 2:
                self._frank_wolfe(row, trial)

    def rank_again(self) -> None:
        """Sweep the rows nearest their limits from the worst split, where the slopes differ."""
        trials, bound, rows = self._trials, self._bound, np.array(self._bound.rows)
        at_most = (trials.excess(bound) + tuning.REORDERING * trials.swing)[rows]
        count = max(np.count_nonzero(at_most > 0), tuning.LEAST_RANKED_AGAIN)
        nearest = rows[np.argsort(-at_most)[:count]].tolist()
        slopes = self._slopes(worst := trials.worst[bound])
        self.sweep(worst, slopes, _gains(worst, slopes, [self], nearest)[0])

    def try_angles(self, rest: Trial, slopes: Slopes) -> None:
        """Try the candidates for phasors that can reverse, and improve those near the worst."""
        trials = self._trials
        start, tried = trials.count + tuning.STAGE_FLOWS, dict[bytes, Trial]()
        for expected, row, move_kw, errors in candidates(slopes, rest, trials, self._bound):
            if expected < self.peak - 10 * NEAR_REVERSIBLE_PU or self._has_done(start, expected):
                break
            if (key := (move_kw + errors.kw).tobytes()) not in tried:
                tried[key] = trials.run(move_kw, errors=errors)
            # Elements in series share a split, so only the worst of them is improved.
            excess = self._excess(tried[key])
            if excess[row] >= max(excess.max(), self.peak - NEAR_REVERSIBLE_PU):
                self._frank_wolfe(row, tried[key])
        self.polish()

    def polish(self) -> None:
        """Improve the worst split so far, and try parts of the range in the same order."""
        worst = self._trials.worst[self._bound]
        row = int(self._excess(worst).argmax())
        worst = self._frank_wolfe(row, worst)
        gradient = self._gradient(row, self._slopes(worst))
        for share in SHARES[1:-1]:
            self._trials.run(self._splits.greedy(gradient, share), worst)

    def restart(self, rng: np.random.Generator) -> None:
        """Start from other corners, because the excess can have several local maxima.

        Each start forces a few devices into the worst split, or out of it, large ones more often.
        """
        trials, room_kw = self._trials, self._splits.room_kw
        odds = np.minimum(room_kw, self._splits.limit_kw)
        stop = trials.count + tuning.STAGE_FLOWS
        while trials.count < stop and odds.any():
            worst = trials.worst[self._bound]
            forced = rng.choice(len(odds), size=rng.integers(1, 4), p=odds / odds.sum())
            priority = worst.move_kw / np.maximum(room_kw, 1e-12) * rng.uniform(0.5, 1, len(odds))
            priority[forced] = np.where(worst.move_kw[forced] > odds[forced] / 2, -1.0, 2.0)
            with_errors = self._uncertainty.exists and rng.random() < 0.5
            errors = self._uncertainty.random(rng) if with_errors else None
            start = trials.run(self._splits.greedy(priority), worst, errors)
            guide = worst if rng.random() < 0.5 else start
            self._frank_wolfe(int(self._excess(guide).argmax()), start)

    def _has_done(self, start: int, at_most: float) -> bool:
        """Whether a stage may end, which it does later while it could find a first violation."""
        spent = self._trials.count - start
        if not self._bound.quantity.is_promised or not self.peak <= TOLERANCE_PU < at_most:
            return spent >= tuning.STAGE_FLOWS
        if spent >= tuning.MOST_STAGE_FLOWS:
            self._trials.unfinished[f"the worst {self._bound.quantity.name}"] = None
        return spent >= tuning.MOST_STAGE_FLOWS

    def _to_beat(self) -> float:
        """The excess that is worth a trial. Any control that moves matters, not only the first."""
        return self.peak if self._bound.quantity.is_promised else min(self.peak, 0.0)

    def _frank_wolfe(self, row: int, best: Trial) -> Trial:
        """Linearise again and take a step, until the row's excess stops rising."""
        passed = []
        for _ in range(tuning.MOST_STEPS):
            if (key := (best.key, row)) in self._climbed:
                best = max(best, self._climbed[key], key=lambda each: self._excess(each)[row])
                break
            passed.append(key)
            trial = self._step(row, best, self._slopes(best))
            if self._excess(trial)[row] < self._excess(best)[row] + NEGLIGIBLE_PU:
                break
            best = trial
        self._climbed |= dict.fromkeys(passed, best)
        return best

    def _step(self, row: int, start: Trial, slopes: Slopes) -> Trial:
        """Go to the corner that the slopes favour, or to the top of a parabola on the way."""
        gradient, uncertainty = self._gradient(row, slopes), self._uncertainty
        step_kw = self._splits.greedy(gradient) - start.move_kw
        predicted, errors = float(gradient @ step_kw), start.errors
        if uncertainty.exists:
            by_kw, by_source = self._splits.sign * gradient, self._sign * slopes.by_source[[row]]
            errors = uncertainty.worst(by_kw, by_source[0])
            predicted += uncertainty.gain(by_kw[None], by_source, start.errors)[0]
        if predicted < NEGLIGIBLE_PU / 2:
            return start
        corner = self._trials.run(start.move_kw + step_kw, start, errors)
        gained = self._excess(corner)[row] - self._excess(start)[row]
        if gained >= predicted / 2:
            return corner
        share = predicted / (2 * (predicted - gained))
        errors = start.errors.toward(errors, share)
        between = self._trials.run(start.move_kw + share * step_kw, start, errors)
        return max(corner, between, key=lambda trial: self._excess(trial)[row])

    def _slopes(self, trial: Trial) -> Slopes:
        return Slopes(self._circuit, trial.change_kw, trial.flow, trial.errors.source)

    def _gradient(self, row: int, slopes: Slopes) -> Floats:
        """The derivative of the row's excess by each resource's move."""
        return self._sign * self._splits.sign * slopes.rows([row])[0]
