"""From a checked range to the widest that can be proved.

The proof's bound on a follower lies a little above its true value. So the leader is given targets
that are lower by as much, and chooses again. What is still not proved then is trimmed off.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.attempt import Attempt, Setting
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import OutOfTime
from dss_flexbound.bilevel.problem import SIGN, Decision
from dss_flexbound.bilevel.repair import secure
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, widen
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.results.proof import Proof
from dss_flexbound.proof.claim import Claim, NotCovered


def prove(attempt: Attempt, setting: Setting) -> Proof:
    """Replace the attempt's best decision by a proved one, unless there are obstacles."""
    searched = attempt.best.decision
    try:
        if not attempt.best.passed:
            raise NotCovered("No range has passed the check, so there is none to prove.")
        claim, decision = _widest(attempt, setting)
        proof = claim.proof(decision.range_kw, searched.range_kw)
        if decision is not searched:
            attempt.adopt(decision)
        return proof
    except NotCovered as reasons:
        return reasons.as_proof()
    except OutOfTime:
        return NotCovered("The time limit ran out before the proof was complete.").as_proof()


def _widest(attempt: Attempt, setting: Setting) -> tuple[Claim, Decision]:
    """Choose again until a decision is proved as it stands, and see whether a trimmed one wins."""
    problem, effort, value = attempt.problem, attempt.working.effort, setting.objective.value
    decision, best = attempt.best.decision, None
    failed: list[tuple[Claim, Decision, Floats]] = []
    for left in reversed(range(effort.proof_rounds)):
        headroom_kw, pause = problem.headroom_under(decision), setting.deadline.enforce
        claim = Claim(attempt.plant, problem.monitored, decision.setpoints, headroom_kw, pause)
        decision, excess = _enclosed(claim, decision, setting)
        if not excess.any():
            best = claim, decision
            break
        # The first setpoints may do better with a trimmed range.
        failed = [*failed[:1], (claim, decision, excess)]
        if not (left and (following := _chosen_again(attempt, setting, decision, excess))):
            break
        decision = following
    untrimmed, obstacle = best, NotCovered("No range could be proved.")
    for claim, decision, excess in failed[::-1]:
        best_kw = value(best[1].range_kw) if best else -np.inf
        if value(decision.range_kw) > effort.proof_gain * best_kw:
            try:
                trimmed = _trimmed(claim, decision, excess, setting)
            except NotCovered as error:
                obstacle = error
            else:
                best = (claim, trimmed) if value(trimmed.range_kw) > best_kw else best
    if best is None:
        raise obstacle
    claim, decision = best
    # The theorem does not exclude second solutions, so a range with jumps stays as it was checked.
    if best is untrimmed and claim.prover.recentres and not attempt.working.second_solutions.exist:
        return claim, _regrown(claim, decision, attempt.best.decision, setting)
    return best


def _trimmed(claim: Claim, decision: Decision, excess: Floats, setting: Setting) -> Decision:
    """With each end that has an excess drawn in until it is proved."""
    ends_kw = [
        claim.widest_below(direction, kw) if excess[:, direction].any() else kw
        for direction, kw in enumerate(decision.range_kw)
    ]
    return replace(decision, range_kw=setting.objective.fit(np.array(ends_kw)))


def _regrown(claim: Claim, proved: Decision, searched: Decision, setting: Setting) -> Decision:
    """The lowered targets may have left more room than the proof needs."""
    ends = zip(proved.range_kw, searched.range_kw, strict=True)
    ends_kw = np.array([claim.widest_between(way, *kw) for way, kw in enumerate(ends)])
    if (ends_kw > proved.range_kw).any():
        return replace(proved, range_kw=setting.objective.fit(ends_kw))
    return proved


def _enclosed(claim: Claim, decision: Decision, setting: Setting) -> tuple[Decision, Floats]:
    """The decision, narrowed until a box holds its solutions, and all followers' excess there."""
    range_kw, found = decision.range_kw.copy(), []
    for direction in range(2):
        for _ in range(tuning.MOST_RETREATS):
            choices = claim.choices(direction, range_kw[direction])
            if not np.isinf(excess := claim.prover.excess(choices, tuning.PROOF_FAILURES)).all():
                break
            range_kw[direction] *= tuning.PROOF_RETREAT
        found.append(excess)
    if (range_kw < decision.range_kw).any():
        decision = replace(decision, range_kw=setting.objective.fit(range_kw))
    return decision, np.stack(found, axis=1)


def _chosen_again(
    attempt: Attempt, setting: Setting, decision: Decision, excess: Floats
) -> Decision | None:
    """A checked decision under targets that leave room for the proof's excess at this one."""
    working, problem, objective = attempt.working, attempt.problem, setting.objective
    with suppress(Unsolvable):
        working.jump_to(decision)
        approach(working, decision, survey=True)
        wanted = _targets(working, excess)
        problem.aim, problem.target = np.fmin(problem.aim, wanted), np.fmin(problem.target, wanted)
        working.add_violated(survey=True)
        leader = Leader(problem, objective, tuning.WARM_RADIUS, WarmLp(), growth=1.0, like=decision)
        widen(working, leader, *working.effort.warm_search, setting.deadline)
        if secure(working, attempt.plant, objective, leader):
            return working.decision
    return None


def _targets(working: WorkingSet, excess: Floats) -> Floats:
    """For all followers; NaN for those that are proved."""
    problem, splits = working.problem, SolvedSplits.of(working.samples, working.followers)
    rows = np.flatnonzero(excess.any(axis=(1, 2)))
    value = splits.worst_seen() + working.potential(splits, rows) / tuning.REGRET_FACTOR
    lacking = np.where(
        np.isfinite(excess) & (excess > 0), excess + problem.limit - value, np.nan
    ).clip(0)
    swing = (value - SIGN * working.idle[:, None, None]).clip(1e-9)
    # One that the proof did not get to is taken to lack what the others of its kind do.
    for direction, bound in np.ndindex(2, 2):
        own, untried = lacking[:, direction, bound], np.isnan(excess[:, direction, bound])
        share = (own / swing[:, direction, bound])[own > 0]
        share = share if len(share) else (lacking / swing)[lacking > 0]
        if untried.any() and len(share):
            own[untried] = np.median(share) * swing[untried, direction, bound]
            own[untried] = own[untried].clip(max=np.nanmax(lacking[np.isfinite(excess)]))
    return problem.limit - tuning.PROOF_CAUTION * lacking - 2 * tuning.ACCURACY_PU
