"""Sequential linear programming on one plant: widen the limits, then settle within the targets."""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.objective import Deadline
from dss_flexbound.bilevel.problem import Problem
from dss_flexbound.bilevel.tuning import ACCURACY_PU
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.operating_envelopes import tuning
from dss_flexbound.operating_envelopes.box import Box
from dss_flexbound.operating_envelopes.followers import Decision, Followers, LowerLevel
from dss_flexbound.operating_envelopes.leader import Leader
from dss_flexbound.operating_envelopes.screen import Screen
from dss_flexbound.operating_envelopes.sharing import Sharing
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.reduction import ReducedNetwork


class Search:
    """A decision, and the followers that are in sight of their targets under it."""

    lower: LowerLevel
    samples: Followers
    """The corners where all export and where all import."""

    def __init__(
        self, point: OperatingPoint, sites: Sites, reduced: ReducedNetwork | None, stop: Deadline
    ) -> None:
        self.problem, self.model = Problem(point), AcModel(point, reduced)
        self.box, self._stop = Box(point, sites), stop
        monitored = point.monitored
        self.rows = np.flatnonzero(monitored.is_promised & ~monitored.is_delivery)
        self._surveyed = np.intersect1d(self.problem.surveyed_rows, self.rows)
        self._followers: Followers | None = None

    @property
    def decision(self) -> Decision:
        return self.lower.decision

    @property
    def followers(self) -> Followers:
        assert self._followers is not None
        return self._followers

    @property
    def excess(self) -> Floats:
        return self.lower.excess(self.followers)

    @property
    def holds(self) -> bool:
        return bool(self.excess.max(initial=0) <= ACCURACY_PU)

    def go_to(self, decision: Decision) -> None:
        """Solve the followers again, and those that have come into sight. May be `Unsolvable`."""
        lower = LowerLevel(self.problem, self.model, self.box, decision)
        screen, old = Screen(lower), self._followers
        samples = lower.sample(self.box.all_one_way(decision.limits_kw))
        if old is None:
            kept = samples[:0]
        else:
            old = old[(self.excess > -tuning.IN_SIGHT_PU) | (len(old) <= tuning.KEPT)]
            kept = lower.solve(old.number, lower.corners(old.gain), old) if len(old) else old
        number = np.setdiff1d(screen.numbers(self._surveyed), kept.number)
        excess = screen.possible_excess(number, Followers.join([samples, kept]))[0]
        number = number[np.argsort(-excess)[: np.count_nonzero(excess > -tuning.IN_SIGHT_PU)]]
        # The worst few, and a spread of the rest, which reaches other laterals.
        half = tuning.JOINING * self.problem.breadth // 2
        number = np.r_[number[:half], number[half :: 1 + len(number) // half]]
        if len(number):
            kept = Followers.join([kept, lower.solve(number, screen.starts(number))])
        self.lower, self.samples, self._followers = lower, samples, kept

    def admit(self, found: Followers) -> None:
        """Each takes the place of its own follower where it is worse, or else joins them."""
        every = Followers.join([self.followers, found])
        every = every[np.argsort(-every.value, kind="stable")]
        self._followers = every[np.unique(every.number, return_index=True)[1]]

    def widen(self, sharing: Sharing, start: Decision, radius: float) -> bool:
        """Whether it ends on a decision that holds, as far as the followers in sight show."""
        start = replace(start, limits_kw=sharing.nearest(start.limits_kw))
        least = replace(start, limits_kw=sharing.low_kw)
        if not (self._is_at(start) or self._approach(start, least)):
            return False
        leader = Leader(self.problem, sharing, radius)
        least_excess, held = np.inf, []
        for _ in range(tuning.SEARCH_STEPS):
            excess = self.excess
            held += [self.decision] * self.holds
            step = leader.propose(self.decision, self.followers, excess, grow=True)
            if step.excess > ACCURACY_PU:
                step = leader.propose(self.decision, self.followers, excess, grow=False)
            if step.excess > max(ACCURACY_PU, 0.97 * min(excess.max(initial=0), least_excess)):
                if not held:
                    return False
                break
            least_excess = step.excess if step.excess > ACCURACY_PU else np.inf
            is_close = step.excess <= ACCURACY_PU and abs(step.gain) < tuning.LEAST_GAIN
            if (is_close and self.holds) or self._stop.passed:
                break
            if not self._approach(step.decision, self.decision) or is_close:
                break
            leader.shrink(0.9)
        # The problem is not convex, so a step can lead to less than there was before.
        held += [self.decision] if self.settle(sharing) else []
        best = max(held, key=lambda each: sharing.worth @ each.limits_kw.sum(axis=1), default=None)
        if best is None or self._is_at(best):
            return best is not None
        return self._approach(best, best) and self.settle(sharing)

    def settle(self, sharing: Sharing) -> bool:
        """Lower the limits until no follower in sight is past its target; false if none does it."""
        leader = Leader(self.problem, sharing, tuning.SETTLING_RADIUS)
        for count in range(tuning.SETTLING_STEPS):
            if self.holds:
                break
            # Aiming a little further each time ends a slow approach.
            excess = self.excess + 0.03 * count * self.excess.clip(0)
            step = leader.propose(self.decision, self.followers, excess, grow=False)
            if step.excess > 0.97 * excess.max() or not self._approach(
                step.decision, self.decision
            ):
                break
            leader.shrink(0.5)
        return self.holds

    def _is_at(self, decision: Decision) -> bool:
        """If so, the followers stay as the check left them."""
        if self._followers is None:
            return False
        pairs = zip(vars(self.decision).values(), vars(decision).values(), strict=True)
        return all(np.allclose(here, there, rtol=1e-9, atol=1e-9) for here, there in pairs)

    def _approach(self, wanted: Decision, safe: Decision) -> bool:
        """Where some corner has no power flow, go only part of the way from `safe`."""
        for share in (1.0, 0.5, 0.2, 0.0):
            parts = zip(vars(safe).values(), vars(wanted).values(), strict=True)
            try:
                self.go_to(Decision(*(a + share * (b - a) for a, b in parts)))
            except Unsolvable:
                continue
            return True
        return False
