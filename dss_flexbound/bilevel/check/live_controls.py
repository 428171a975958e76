"""Keeps the limits after regulators and capacitors have reacted, or tells whether they are kept.

A step that breaks a limit has two remedies. Either the leader gets a row that makes it harmless,
or the control's reading gets a limit, so that no split sets that step off.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.reactions import Cases, Reactions
from dss_flexbound.bilevel.lower.rows import Rows
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN, Decision, FollowerIds, Problem
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import Plant


class LiveControls:
    def __init__(self, working: WorkingSet, plant: Plant, logic: ControlLogic) -> None:
        self._working, self._plant, self._problem = working, plant, working.problem
        self._reactions = Reactions(working.problem, logic)
        self._cases: Cases | None = None
        self.may_stop = True
        """Whether the second remedy is open."""

    def review(self, survey: bool, thorough: bool = False) -> bool:
        """Give the working set its rows and limits. Returns whether no reaction breaks a limit."""
        working = self._working
        self._cases = cases = self._reactions.worst(working, survey=survey, thorough=thorough)
        working.cuts = Rows.none(len(working.decision.variables))
        if cases is None:
            return True
        broken = cases.excess > tuning.ACCURACY_PU
        stopped = broken & cases.is_stop_cheaper & self.may_stop
        self._stop_short(cases[stopped])
        near = (cases.excess > -3 * tuning.NEAR_PU) & ~stopped
        working.cuts = cases[near].one_for_each_follower().rows
        return not broken.any()

    def forbid_steps(self, larger_than_pu: float) -> None:
        """Keep the controls with such steps within their bands, and free the others.

        An edge that is passed without any dispatch cannot be kept.
        """
        logic, problem = self._reactions.logic, self._problem
        logic.take_up(self._working.model)
        step_pu = np.abs(logic.effect[:, : problem.monitored.voltage_count]).max(axis=1)
        headroom = logic.edges - problem.monitored.worst_undispatched.T[logic.rows] * SIGN
        limit = logic.edges - np.minimum(tuning.BAND_MARGIN_PU, headroom / 2)
        is_kept = (headroom > 0) & (step_pu[logic.control, None] >= larger_than_pu)
        for table in (problem.aim, problem.target):
            table[logic.rows] = np.where(is_kept, limit, problem.limit[logic.rows, 0])[:, None]

    def replays_agree(self) -> bool:
        """Let OpenDSS's controls react to the worst cases, and correct the model by that."""
        cases, reactions, agreed = self._cases, self._reactions, True
        for k, values in self.replays():
            assert cases is not None
            case = cases[k : k + 1]
            if values is None:  # The controls hunt, so this one must not start them off.
                edge = reactions.logic.edges[case.pairs.band, case.pairs.edge]
                self._stop_short(replace(case, safe_reading=edge))
                return False
            direction = int(case.pairs.ids.direction[0])
            more = (values - case.after[0])[:, None] * SIGN
            correction, slack = (
                reactions.correction[:, direction],
                reactions.limit[:, direction] - values[:, None] * SIGN,
            )
            unforeseen = (slack < tuning.NEAR_PU) & (more > correction + tuning.AGREEMENT_PU)
            correction[unforeseen] = more[unforeseen]
            if slack.min() < -tuning.AGREEMENT_PU:
                row, bound = divmod(int(slack.argmin()), 2)
                correction[row, bound] = max(more[row, bound], correction[row, bound] - slack.min())
                broken = replace(case.pairs, ids=FollowerIds.of(row, direction, bound))
                reactions.tracked, agreed = broken.join([broken, reactions.tracked]), False
            agreed &= not unforeseen.any()
        return agreed

    def hold(self) -> bool:
        """Whether a range that was found with frozen controls holds after their reaction too.

        It seldom does, and the splits that are already solved mostly show that.
        """
        working, point = self._working, self._problem.point
        rules = np.array([row for row, band in point.monitored.bands() if not band.is_step], int)
        ids = FollowerIds.of(rules[:, None, None], np.c_[:2], np.arange(2))
        edges = np.c_[point.monitored.true_upper, -point.monitored.true_lower][ids.row, ids.bound]
        if not all(each.is_readable for each in point.controls):
            return False
        solved = working.samples, working.followers
        if any(self._breaks_after(s, roughly) for roughly in (True, False) for s in solved):
            return False
        if len(ids) and (working.solve(ids).at_most > edges).any():
            return False
        self._cases = cases = self._reactions.worst(
            working, survey=True, thorough=True, enough_pu=TOLERANCE_PU
        )
        if cases is not None and cases.excess.max() > TOLERANCE_PU:
            return False
        return all(within_limits(self._problem, values) for _, values in self.replays())

    def _breaks_after(self, splits: Followers, roughly: bool) -> bool:
        """Whether the controls hunt, or take a voltage past its limit, after any of these.

        `roughly`, the last interval's step effects will do, and only a wide miss counts.
        """
        logic, monitored = self._reactions.logic, self._problem.monitored
        readings = splits.values[:, logic.rows]
        if not (readings[..., None] * SIGN > logic.edges).any():
            return False
        logic.take_up(self._working.model, roughly=roughly)
        rows, least_pu = slice(monitored.voltage_count), tuning.NEAR_PU if roughly else TOLERANCE_PU
        for static in (True, False):
            steps = logic.settle(readings, static=static)
            if np.isnan(steps).any() and not roughly:
                return True
            for k in np.flatnonzero(steps.any(axis=1)):
                after = splits.values[k] + steps[k] @ logic.effect
                if monitored.excess(after)[rows].max() > least_pu:
                    return True
        return False

    def worst_errors(self) -> list[tuple[Floats, float]]:
        """Those of the cases that the last review found near or past a limit."""
        if self._cases is None:
            return []
        cases, most = self._cases, 4 * self._working.effort.reaction_replays
        cases = cases[cases.excess > -tuning.NEAR_PU][:most]
        moves = np.unique(np.r_[cases.move, cases.at_edge].round(9), axis=0)
        return list(zip(*self._problem.moves.errors(moves), strict=True))

    def replays(self) -> Iterator[tuple[int, Floats | None]]:
        """The values in OpenDSS after the worst cases, stepwise and static; None if it hunts."""
        if (cases := self._cases) is None:
            return
        working, sign = self._working, SIGN[cases.pairs.ids.direction]
        move = self._problem.moves.attainable(cases.move, sign)
        dp_kw = move[:, : self._problem.moves.count] * sign[:, None]
        error_kw, source = self._problem.moves.errors(move)
        distinct = np.sort(np.unique(np.c_[dp_kw, error_kw, source].round(6), True, axis=0)[1])
        for k, stepwise in product(
            distinct[: working.effort.reaction_replays].tolist(), (False, True)
        ):
            working.deadline.enforce()
            yield (
                k,
                reacted(self._plant, working.decision, dp_kw[k], error_kw[k], source[k], stepwise),
            )

    def _stop_short(self, cases: Cases) -> None:
        """Limit each case's reading to what is safe, less a margin of at most half its headroom."""
        rows, direction, edge = (
            self._reactions.logic.rows[cases.pairs.band],
            cases.pairs.ids.direction,
            cases.pairs.edge,
        )
        headroom = (cases.safe_reading - SIGN[edge] * self._working.idle[rows]).clip(0)
        limit = cases.safe_reading - np.minimum(tuning.BAND_MARGIN_PU, headroom / 2)
        for table in (self._problem.aim, self._problem.target):
            np.minimum.at(table, (rows, direction, edge), limit)


def reacted(
    plant: Plant, decision: Decision, dp_kw: Floats, error_kw: Floats, source: float, stepwise: bool
) -> Floats | None:
    """The monitored values once OpenDSS's controls have settled; None if they do not."""
    with suppress(ConvergenceError):
        setpoints = decision.setpoints
        return plant.flow(
            dp_kw,
            setpoints,
            controls=True,
            stepwise=stepwise,
            error_kw=error_kw,
            source_error=source,
        ).values
    return None


def within_limits(problem: Problem, values: Floats | None) -> bool:
    return values is not None and not problem.monitored.violations(values)
