"""OpenDSS has the last word: it replays the worst splits, and corrects the solver's targets."""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import Plant


def replays_agree(working: WorkingSet, plant: Plant) -> bool:
    """Replay the tightest splits, and lower a follower's target where OpenDSS shows more.

    The new target is the aim less the difference between OpenDSS and the model. Returns whether
    none had to be lowered.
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
    v_pu = splits.values[:, : problem.monitored.voltage_count]
    swings = _swings(v_pu) if jumps.all.any() else []
    enough = len(swings) + np.count_nonzero(rank[distinct] < tuning.REPLAYS)
    # Where a load model jumps, OpenDSS differs by far more than it takes to stay clear of that.
    lowest = problem.target - tuning.FIRST_CORRECTION_PU - (problem.aim - problem.target)
    agreed, largest_pu = True, 0.0
    has_limit = problem.monitored.is_promised | (problem.point.options.controls == "live")
    plant.start_from(plant.point.network.volts)  # Not from where a rejected decision has left it.
    for count, k in enumerate([*swings, *distinct]):
        if count >= enough and largest_pu <= tuning.AGREEMENT_PU:
            break
        working.deadline.enforce()
        # A swing's answer depends on the splits before it.
        key = b"".join(keys[j] for j in swings) + bytes([count]) if count < len(swings) else keys[k]
        if (values := working.replayed.get(key)) is None:
            values = working.replayed[key] = plant.flow(
                dp_kw[k],
                working.decision.setpoints,
                guess_kvar=splits.q_kvar[k],
                error_kw=error_kw[k],
                source_error=source[k],
            ).values
        error = (values - splits.values[k]) * ~problem.monitored.is_waived[
            :, splits.ids.direction[k]
        ]
        # Where loads jump, the model has taken the outer solution, and may rightly show more.
        unforeseen = error * np.sign(values - working.idle) if jumps.within.any() else abs(error)
        largest_pu = max(largest_pu, float(unforeseen[has_limit].max()))
        for direction in [splits.ids.direction[k]] if dp_kw[k].any() else range(2):
            aim, target = problem.aim[:, direction], problem.target[:, direction]
            slack, needed = aim - SIGN * values[:, None], aim - SIGN * error[:, None]
            close = slack < tuning.NEAR_PU + 10 * np.abs(error[:, None])
            # A split that moves a value away from a limit says nothing of the error near it.
            moved = SIGN * (np.array([values, splits.values[k]]) - working.idle)[..., None]
            close &= moved.max(axis=0) > -tuning.ACCURACY_PU
            short = (slack < -tuning.ACCURACY_PU) | (close & (needed < target - tuning.ACCURACY_PU))
            if short.any():
                agreed = False
                target[short] = np.clip(needed, lowest[:, direction], target)[short]
    return agreed


def _swings(v_pu: Floats) -> list[int]:
    """An order of splits in which OpenDSS overshoots most: from each extreme to the other."""
    lowest, highest = int(v_pu.min(axis=1).argmin()), int(v_pu.max(axis=1).argmax())
    furthest = int(v_pu[:, v_pu[lowest].argmin()].argmax())
    return [0, lowest, furthest, lowest, highest, 0, highest]
