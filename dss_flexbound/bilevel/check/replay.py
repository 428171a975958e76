"""OpenDSS has the last word: it replays the worst splits, and corrects the solver's targets."""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import Flow, Plant


def replays_agree(working: WorkingSet, plant: Plant) -> bool:
    """Replay the tightest splits, and lower a follower's target where OpenDSS shows more.

    All splits are replayed if OpenDSS and the model differ. Returns whether no target was lowered.
    """
    problem, jumps = working.problem, working.model.devices.jumps
    tightest = working.followers[np.argsort(-working.excess)]
    rank = np.r_[np.zeros(len(working.samples), int), problem.rank_by_kind(tightest.ids)]
    splits = working.attainable(Followers.join([working.samples, tightest]))
    dp_kw, error_kw, source = splits.dispatch(problem.moves)
    rounded: Floats = np.column_stack([dp_kw, error_kw, source]).round(6) + 0.0
    keys = [each.tobytes() for each in rounded]
    distinct = sorted({key: k for k, key in reversed(list(enumerate(keys)))}.values())
    distinct.sort(key=lambda k: rank[k] >= tuning.REPLAYS)
    swings = _swings(splits.values[:, : problem.monitored.voltage_count]) if jumps.all.any() else []
    enough = len(swings) + np.count_nonzero(rank[distinct] < tuning.REPLAYS)
    # Where a load model jumps, OpenDSS differs by far more than it takes to stay clear of that.
    lowest = problem.target - tuning.FIRST_CORRECTION_PU - (problem.aim - problem.target)
    has_limit = problem.monitored.is_promised | (problem.point.options.controls == "live")
    plant.start_from(plant.point.network.volts)  # Not from where a rejected decision has left it.
    agreed, largest_pu = True, 0.0
    for count, k in enumerate([*swings, *distinct]):
        if count >= enough and largest_pu <= tuning.AGREEMENT_PU:
            break
        working.deadline.enforce()
        # A swing's answer depends on the splits before it.
        key = b"".join(keys[j] for j in swings) + bytes([count]) if count < len(swings) else keys[k]
        if (flow := working.replayed.get(key)) is None:
            flow = working.replayed[key] = plant.flow(
                dp_kw[k],
                working.decision.setpoints,
                guess_kvar=splits.q_kvar[k],
                error_kw=error_kw[k],
                source_error=source[k],
            )
        direction = splits.ids.direction[k]
        error = (flow.values - splits.values[k]) * ~problem.monitored.is_waived[:, direction]
        is_alike = _is_same_solution(working, flow, splits.du[k : k + 1])
        largest_pu = max(largest_pu, float(abs(error)[has_limit].max()) * is_alike)
        for each in [direction] if dp_kw[k].any() else range(2):
            wanted = _wanted(working, each, flow.values, error, is_alike, dp_kw[k].any())
            short, target = np.isfinite(wanted), problem.target[:, each]
            target[short] = np.clip(wanted, lowest[:, each], target)[short]
            agreed &= not short.any()
    return agreed


def _wanted(
    working: WorkingSet, direction: int, values: Floats, error: Floats, is_alike: bool, moves: bool
) -> Floats:
    """(row, bound): the aim less the model's error, for the targets that must fall; else inf.

    A target falls where OpenDSS's `values` pass the aim. It also does where they come close to it,
    if they are the model's own solution and so show its error.
    """
    aim, target = working.problem.aim[:, direction], working.problem.target[:, direction]
    true, modelled, idle = (SIGN * x[:, None] for x in (values, values - error, working.idle))
    is_broken, wanted = true > aim + tuning.ACCURACY_PU, aim - (true - modelled)
    is_close = is_alike & (aim - true < tuning.NEAR_PU + 10 * np.abs(error[:, None]))
    # A split that moves a value away from a limit says nothing of the error near it.
    is_close &= (true - idle > tuning.ACCURACY_PU) | (modelled - idle > -tuning.ACCURACY_PU)
    if moves:  # Nor can a split that keeps the limit rule out having no dispatch.
        wanted = np.where(is_broken, wanted, np.maximum(wanted, idle))
    return np.where(is_broken | (is_close & (wanted < target - tuning.ACCURACY_PU)), wanted, np.inf)


def _is_same_solution(working: WorkingSet, flow: Flow, du: Floats) -> bool:
    """Whether each device is on the same side of its jumps in OpenDSS and in the model's state."""
    solutions, model = working.second_solutions, working.model
    if not solutions.exist:
        return True
    true_du = (model.reduced.incidence @ flow.volts).view(float) - model.devices.u0
    ours, theirs = solutions.distance_pu(np.r_[du, true_du[None]]) < 0
    differs = (ours != theirs) | (theirs & solutions.jumps.left_out & (not flow.cycling))
    return not (differs & solutions.jumps.all).any()


def _swings(v_pu: Floats) -> list[int]:
    """An order of splits in which OpenDSS overshoots most: from each extreme to the other."""
    lowest, highest = int(v_pu.min(axis=1).argmin()), int(v_pu.max(axis=1).argmax())
    furthest = int(v_pu[:, v_pu[lowest].argmin()].argmax())
    return [0, lowest, furthest, lowest, highest, 0, highest]
