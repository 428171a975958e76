"""The check of a decision: every monitored row, other starts, second solutions, and OpenDSS."""

import numpy as np

from dss_flexbound.bilevel.check.jumps import Targets
from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.bilevel.tuning import ACCURACY_PU, AGREEMENT_PU
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.operating_envelopes import tuning
from dss_flexbound.operating_envelopes.followers import Followers
from dss_flexbound.operating_envelopes.screen import Screen
from dss_flexbound.operating_envelopes.search import Search
from dss_flexbound.powerflow.second_solutions import Dispatches, SecondSolutions

_BATCH = 512


def passes(search: Search, plant: Plant) -> bool:
    """What breaks the decision joins the search, or lowers a target, so that it no longer holds.

    Raises `Unsolvable` where a corner has no power flow.
    """
    for test in (_solve_every_row, _start_again, _keep_clear_of_jumps):
        test(search)
        if not search.holds:
            return False
    _replay(search, plant)
    return search.holds


def worst_values(search: Search, plant: Plant) -> Floats:
    """(highest or lowest, row) over the box. It is exact for the rows that pass their targets."""
    ends = _solve_every_row(search)
    _start_again(search)
    every = [ends, search.followers.values, _replay(search, plant)]
    return np.array([np.vstack(every).max(axis=0), np.vstack(every).min(axis=0)], float)


def _solve_every_row(search: Search) -> Floats:
    """Each batch that is solved brings down the regret of the rest. Returns the ends seen."""
    lower, screen = search.lower, Screen(search.lower)
    seen, number = Followers.join([search.samples, search.followers]), screen.numbers(search.rows)
    ends = np.array([seen.values.max(axis=0), seen.values.min(axis=0)])
    for is_estimated in (True, True, *[False] * (len(number) // _BATCH + 1)):
        if is_estimated:
            excess, swing = screen.possible_excess(number, seen)
            near = excess > -tuning.SCREEN_PU - tuning.SCREEN_SHARE * swing
            number = number[near][np.argsort(-excess[near])]
        if not len(number):
            break
        chosen = np.arange(len(number)) % (1 + len(number) // _BATCH) == 0
        found = lower.solve(number[chosen], screen.starts(number[chosen]))
        number = number[~chosen]
        seen = Followers.join([seen, found]) if is_estimated else seen
        ends = np.array(
            [np.vstack([ends, found.values]).max(0), np.vstack([ends, found.values]).min(0)]
        )
        excess = lower.excess(found)
        worst = np.argsort(-excess)[: tuning.JOINING]
        search.admit(found[worst[excess[worst] > -tuning.SCREEN_PU]])
    return ends


def _start_again(search: Search) -> None:
    """A low voltage or a current is convex in the dispatch, and can peak at several corners."""
    lower, tight = search.lower, _tightest(search, tuning.SHAKEN)
    for k in range(len(tight)):
        one = tight[k : k + 1]
        gain = one.gain[0, : search.box.count]
        # A flip gains with the square of its size, and costs its slope times that size.
        room_kw = np.diff(search.box.ends_kw, axis=0)[0]
        order = np.argsort(np.abs(gain) / room_kw.clip(1e-12))[: np.count_nonzero(room_kw)]
        devices = order[: tuning.FLIPS]
        by_kw, first = np.tile(gain, (len(devices), 1)), 2 * np.abs(gain).max()
        by_kw[np.arange(len(devices)), devices] = np.where(gain[devices] > 0, -first, first)
        gains = search.box.moves.gain(by_kw, None, one.gain[:, -1].repeat(len(devices)), 1.0)
        flipped = lower.sample(lower.corners(gains), np.repeat(one.du, len(devices), axis=0))
        best = np.argsort(-SIGN[one.bound] * flipped.values[:, one.row[0]])[:2]
        starts = np.vstack([flipped.move[best], search.samples.move])
        search.admit(lower.solve(one.number.repeat(len(starts)), starts))
    if len(own := search.followers):  # What is worst for one may be worse for its neighbours too.
        signed = SIGN[own.bound] * own.values[:, own.row]
        beaten = signed.max(axis=0) > own.value + own.gap + ACCURACY_PU
        beaten &= ~search.problem.monitored.can_reverse[own.row]
        if beaten.any():
            search.admit(lower.solve(own.number[beaten], own.move[signed.argmax(axis=0)[beaten]]))


def _keep_clear_of_jumps(search: Search) -> None:
    """Lower the targets where the second solution of a tight corner breaks a limit."""
    solutions, problem = SecondSolutions(search.model), search.problem
    if not solutions.exist:
        return
    near = _tightest(search, len(search.followers), np.inf)
    # Such a load jumps further the more it draws, as it can where its own site's PV feeds it.
    favoured, jumping = near.gain.copy(), problem.point.network.branches.device
    jumping = jumping[solutions.jumps.all.any(axis=0) & (jumping < search.box.count)]
    favoured[:, jumping] *= np.where(favoured[:, jumping] < 0, 10, 0.1)
    drawing = [search.lower.sample(search.lower.corners(favoured), near.du)] if len(near) else []
    known = Followers.join([search.samples, near])
    tried = Followers.join([known, *drawing])
    reached = np.c_[known.values.max(axis=0), -known.values.min(axis=0)][:, None].astype(float)
    flows = Dispatches(*search.box.change(tried.move), tried.du, tried.values)
    Targets(problem, search.lower.target[:, None], reached, problem.at_rest - np.inf).allow_for(
        solutions,
        flows,
        np.zeros(len(tried), dtype=int),
        solutions.overshoot_pu(flows, tried.q_kvar),
    )


def _replay(search: Search, plant: Plant) -> Floats:
    """OpenDSS has the last word. Where it shows more than the model, the target comes down."""
    tight = _tightest(search, len(search.followers), np.inf)
    tried = Followers.join([search.samples, tight[: tuning.MOST_REPLAYS]])
    errors_kw, sources = search.box.moves.errors(tried.move)
    aim, target, shown = search.problem.aim[:, 0], search.lower.target, []
    agrees, is_watched = True, np.isin(np.arange(len(aim)), search.rows)[:, None]
    for k in range(len(tried)):
        if agrees and k >= tuning.REPLAYS:
            break
        try:
            flow = plant.flow(
                tried.move[k, : search.box.count],
                search.decision.setpoints,
                guess_kvar=tried.q_kvar[k],
                error_kw=errors_kw[k],
                source_error=sources[k],
            )
        except ConvergenceError as error:
            raise Unsolvable from error
        shown.append(flow.values)
        more = SIGN * (flow.values - tried.values[k])[:, None]
        slack = aim - SIGN * flow.values[:, None]
        short = is_watched & (slack < -2 * ACCURACY_PU)
        rows, bounds = np.nonzero(short)
        # The model lets errors do more than devices can, so it need not agree under them.
        if not errors_kw[k].any():
            agrees &= bool(more[search.rows].max() <= AGREEMENT_PU)
            own = tried.row[k], tried.bound[k]
            short[own] |= k >= len(search.samples) and more[own] > AGREEMENT_PU
        target[short] = np.minimum(target, aim - more)[short]
        agrees &= not short.any()
        if len(rows := rows[worst := np.argsort(slack[rows, bounds])[: tuning.SHAKEN]]):
            number = rows * tuning.TURNS + bounds[worst]
            search.admit(search.lower.solve(number, tried.move[[k] * len(rows)]))
    return np.array(shown)


def _tightest(search: Search, count: int, within_pu: float = tuning.IN_SIGHT_PU) -> Followers:
    """Those with distinct moves, the two bounds in turn."""
    excess = search.excess
    near = search.followers[np.argsort(-excess)[: np.count_nonzero(excess > -within_pu)]]
    near = near[np.sort(np.unique(near.move.round(6) + 0.0, axis=0, return_index=True)[1])]
    rank = np.where(near.bound == 0, np.cumsum(near.bound == 0), np.cumsum(near.bound == 1))
    return near[np.argsort(rank, kind="stable")[:count]]
