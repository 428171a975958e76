"""Keeps the limits after regulators and capacitors have reacted, or tells whether they are kept.

A step that breaks a limit has two remedies. Either the leader gets a row that makes it harmless,
or the control's reading gets a limit, so that no split sets that step off.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.frontier import trace
from dss_flexbound.bilevel.lower.reactions import Cases, Reactions
from dss_flexbound.bilevel.lower.rows import Rows
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN, Decision, FollowerIds, Problem
from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import Plant

_REPLAYED_PU = 0.01
"""OpenDSS replays the cases that come this close to a limit: far more than the model misses by."""
_APPROACH = 0.5
"""OpenDSS tries a reading's furthest split, if that goes this share of the way to an edge."""
_RETREAT = 0.8
"""The share of a reading's swing that is left, after a reaction that no rule had foreseen."""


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
        stopped[stopped] = self._stop_short(cases[stopped])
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
        if self._move_edges(furthest := self._furthest()):
            return False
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
        return agreed and not self._retreat(self._unforeseen(furthest))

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
        while True:
            self._cases = cases = self._reactions.worst(
                working, survey=True, thorough=True, enough_pu=TOLERANCE_PU
            )
            if cases is not None and cases.excess.max() > TOLERANCE_PU:
                return False
            if len(self._unforeseen(furthest := self._furthest())):
                return False
            if not self._move_edges(furthest):
                return all(within_limits(self._problem, values) for _, values in self.replays())

    def _retreat(self, broken: Followers) -> bool:
        """Keep these readings well short of their values. Returns whether there were any."""
        working = self._working
        idle = SIGN[broken.ids.bound] * working.idle[broken.ids.row]
        for table in (self._problem.aim, self._problem.target):
            np.minimum.at(table, broken.ids.at, idle + _RETREAT * (broken.value - idle))
        return bool(len(broken))

    def _furthest(self) -> Followers:
        """The splits that take a reading furthest, if that is past an edge or well towards it."""
        working, bands = self._working, self._problem.monitored.bands()
        rows = np.array([row for row, _ in bands], dtype=int)
        ids = FollowerIds.of(rows[:, None, None], np.c_[:2], np.arange(2))
        if not len(ids := ids[self._room(ids) < 1]):
            return working.samples[:0]
        found, room = working.solve(ids), self._room(ids)
        swing = found.value - SIGN[ids.bound] * working.idle[ids.row]
        return found[swing > np.maximum(_APPROACH * room, tuning.BAND_MARGIN_PU)]

    def _room(self, ids: FollowerIds) -> Floats:
        """From the readings with no dispatch to their edges."""
        monitored = self._problem.monitored
        edges = np.where(ids.bound, monitored.true_lower[ids.row], monitored.true_upper[ids.row])
        return SIGN[ids.bound] * (edges - self._working.idle[ids.row])

    def _move_edges(self, furthest: Followers) -> bool:
        """Move in those that OpenDSS's reading reaches sooner. Returns whether there were any.

        It is measured at the worst case of an edge that is passed, or else at the furthest split.
        """
        working, logic, cases, moved = self._working, self._reactions.logic, self._cases, False
        bands = self._problem.monitored.bands()
        rows = [row for row, band in bands if band.is_step and band.is_approximate]
        for k in np.flatnonzero(np.isin(furthest.ids.row, rows)):
            split = furthest[k : k + 1]
            row, direction, edge = (each.item() for each in split.ids.at)
            band, room = logic.rows.tolist().index(row), self._room(split.ids).item()
            if cases is not None:
                pairs = cases.pairs
                own = (pairs.band == band) & (pairs.edge == edge) & (cases.excess > -1)
                if len(own := np.flatnonzero(own & (pairs.ids.direction == direction))):
                    split = working.sample(split.ids.direction, cases.at_edge[own[:1]])
            split = working.attainable(split)
            (dp_kw,), (error_kw,), (source,) = split.dispatch(self._problem.moves)
            working.deadline.enforce()
            true = self._plant.flow(
                dp_kw, working.decision.setpoints, error_kw=error_kw, source_error=source
            ).values[row]
            more = SIGN[edge] * (true - split.values[0, row])
            is_past = SIGN[edge] * (true - working.idle[row]) > room - tuning.BAND_MARGIN_PU
            if is_past and min(more, room / 2) > logic.early[band, edge] + tuning.AGREEMENT_PU:
                logic.early[band, edge], moved = min(1.1 * more, room / 2), True
            if (more := self._missed_on_the_way(furthest[k : k + 1], band)) > 0:
                logic.early[band, edge], moved = 1.1 * more, True
        return moved

    def _missed_on_the_way(self, furthest: Followers, band: int) -> float:
        """How far the model's reading errs between the tightest splits and its furthest one.

        It is 0 unless OpenDSS's passes the edge on that way where the model's does not. The size of
        a current is far from linear, so its error at one split says little of that at another.
        """
        working, (row, direction, edge) = self._working, (x.item() for x in furthest.ids.at)
        tight = working.followers[np.argsort(-working.excess)]
        is_chosen = self._problem.monitored.is_promised[tight.ids.row]
        is_chosen &= (self._problem.rank_by_kind(tight.ids) < 2) & (
            tight.ids.direction == direction
        )
        if not len(tight := tight[is_chosen]):
            return 0.0
        corners = trace(working, tight, furthest[np.zeros(len(tight), dtype=int)])[0][:, ::2]
        moves = np.unique(np.concatenate(corners).round(6), axis=0)
        splits = working.attainable(working.sample(np.full(len(moves), direction), moves))
        true, setpoints = [], working.decision.setpoints
        for dp_kw, error_kw, source in zip(*splits.dispatch(self._problem.moves), strict=True):
            working.deadline.enforce()
            flow = self._plant.flow(dp_kw, setpoints, error_kw=error_kw, source_error=source)
            true.append(SIGN[edge] * flow.values[row])
        logic, modelled = self._reactions.logic, SIGN[edge] * splits.values[:, row]
        moved_in = logic.edges[band, edge]
        is_past = np.array(true) > moved_in + logic.early[band, edge] + tuning.AGREEMENT_PU
        return float((true - modelled).max()) if (is_past & (modelled < moved_in)).any() else 0.0

    def _unforeseen(self, furthest: Followers) -> Followers:
        """Those after which OpenDSS's controls hunt or break a limit, whatever the model says.

        Another control's step may take a reading the rest of the way to a change of its rules.
        """
        working, broken = self._working, np.zeros(len(furthest), dtype=bool)
        moves = list(zip(*furthest.dispatch(self._problem.moves), strict=True))
        splits = np.c_[furthest.ids.direction, furthest.move].round(6)
        for k in np.unique(splits, True, axis=0)[1].tolist():
            working.deadline.enforce()
            dp_kw, error_kw, source = moves[k]
            values = reacted(self._plant, working.decision, dp_kw, error_kw, source, False)
            limit = self._reactions.limit[:, furthest.ids.direction[k]]
            broken[k] = values is None or (values[:, None] * SIGN - limit).max() > TOLERANCE_PU / 2
        return furthest[broken]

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
        for steps in logic.outcomes(readings):
            if np.isnan(steps).any() and not roughly:
                return True
            for k in np.flatnonzero(steps.any(axis=1)):
                after = splits.values[k] + steps[k] @ logic.effect
                if monitored.excess(after)[rows].max() > least_pu:
                    return True
        return False

    def worst_moves(self) -> Floats:
        """Those of the cases that the last review found near or past a limit."""
        if self._cases is None:
            return self._working.samples.move[:0]
        cases = self._cases[self._cases.excess > -tuning.NEAR_PU]
        return np.unique(np.r_[cases.move, cases.at_edge].round(9), axis=0)

    def replays(self) -> Iterator[tuple[int, Floats | None]]:
        """The values in OpenDSS after the worst cases, stepwise and static; None if it hunts."""
        if (cases := self._cases) is None:
            return
        working, sign = self._working, SIGN[cases.pairs.ids.direction]
        move = self._problem.moves.attainable(cases.move, sign)
        dp_kw = move[:, : self._problem.moves.count] * sign[:, None]
        error_kw, source = self._problem.moves.errors(move)
        for k in _to_replay(cases):
            for stepwise in (False, True):
                working.deadline.enforce()
                errors = error_kw[k], source[k]
                yield k, reacted(self._plant, working.decision, dp_kw[k], *errors, stepwise)

    def _stop_short(self, cases: Cases) -> Bools:
        """Limit each case's reading to what is safe, less a margin of at most half its headroom.

        The readings join the working set. Returns which of them are now past their targets.
        """
        working, pairs = self._working, cases.pairs
        ids = FollowerIds(self._reactions.logic.rows[pairs.band], pairs.ids.direction, pairs.edge)
        headroom = (cases.safe_reading - SIGN[ids.bound] * working.idle[ids.row]).clip(0)
        limit = cases.safe_reading - np.minimum(tuning.BAND_MARGIN_PU, headroom / 2)
        for table in (self._problem.aim, self._problem.target):
            np.minimum.at(table, ids.at, limit)
        if len(new := ids[~ids.among(working.followers.ids)].unique()):
            working.followers = working.solve(new, after=working.followers)
        return ids.among(working.followers.ids[working.excess > tuning.ACCURACY_PU])


def _to_replay(cases: Cases) -> list[int]:
    """The worst case of each edge, and all others near a limit that no chosen one stands for.

    One stands for another if it has the same steps, and takes that one's row nearly as far.
    """
    pairs, ids, chosen = cases.pairs, cases.pairs.ids, list[int]()
    edges = np.c_[pairs.band, pairs.edge, ids.direction]
    is_first = np.isin(np.arange(len(cases)), np.unique(edges, True, axis=0)[1])
    own, steps = cases.after[np.arange(len(cases)), ids.row], np.nan_to_num(cases.steps, nan=99)
    is_open = (cases.excess > -_REPLAYED_PU) | (is_first & (cases.excess > -1))
    enough_pu = tuning.BINDS_PU + np.abs(cases.excess) / 2
    while is_open.any():
        chosen.append(k := int(is_open.argmax()))
        is_alike = (steps == steps[k]).all(axis=1) & (ids.direction == ids.direction[k])
        is_open &= ~(is_alike & (SIGN[ids.bound] * (own - cases.after[k, ids.row]) < enough_pu))
    return chosen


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
