"""OpenDSS has the last word."""

import numpy as np

from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import NEAR_PU, Adversary
from dss_flexbound.bilevel.problem import ACCURACY_PU, SIGN, way_of
from dss_flexbound.core.model.plant import Plant

_REPLAYS, _REPLAY_WORK = 12, 60_000
"""While OpenDSS agrees with the model: this many tightest splits, or this many × state size."""
_AGREEMENT_PU = 2e-5
_FIRST_CORRECTION_PU = 3e-4


def replays_agree(adversary: Adversary, plant: Plant) -> bool:
    """Replay the tightest splits in OpenDSS, and lower the targets where it shows more."""
    problem = adversary.problem
    splits = Followers.join([adversary.probes, adversary.followers[np.argsort(-adversary.excess)]])
    splits = adversary.attainable(splits)
    dp_kw, error_kw, source = splits.dispatch(problem.moves)
    distinct: dict[bytes, int] = {}
    for k, move in enumerate(np.c_[dp_kw, error_kw, source]):
        distinct.setdefault((np.round(move, 6) + 0.0).tobytes(), k)
    swings = (
        _swings(splits, problem.point.monitored.voltage_count)
        if adversary.model.devices.bands.cliff.any()
        else []
    )
    enough = len(swings) + max(_REPLAYS, _REPLAY_WORK // adversary.model.state_size)
    # Where a load model jumps, OpenDSS differs by far more than it takes to stay clear of that.
    lowest = problem.target - _FIRST_CORRECTION_PU - (problem.aim - problem.target)
    jumps, idle = adversary.model.devices.bands.met.any(), adversary.probes.values[0]
    agreed, largest_error = True, 0.0
    for count, k in enumerate([*swings, *distinct.values()]):
        if count >= enough and largest_error <= _AGREEMENT_PU:
            break
        adversary.deadline.enforce()
        one = splits[k : k + 1]
        flow = plant.flow(
            dp_kw[k],
            adversary.offer.setpoints,
            guess_kvar=one.q_kvar[0],
            error_kw=error_kw[k],
            source_error=source[k],
        )
        error = flow.values - one.values[0]
        # Where loads jump, the model has taken the outer solution, and may rightly show more.
        unforeseen = np.abs(error) if not jumps else error * np.sign(flow.values - idle)
        largest_error = max(largest_error, float(unforeseen.max()))
        ways = way_of(one.key).tolist() if dp_kw[k].any() else [0, 1]
        for way, side in ((way, side) for way in ways for side in range(2)):
            key = 4 * np.arange(len(error)) + 2 * way + side
            room = problem.aim[key] - SIGN[side] * flow.values
            needed = problem.aim[key] - SIGN[side] * error
            doubtful = room < NEAR_PU + 10 * np.abs(error)
            short = (room < -ACCURACY_PU) | (
                doubtful & (needed < problem.target[key] - ACCURACY_PU)
            )
            if short.any():
                agreed = False
                lowered = np.clip(needed, lowest[key], problem.target[key])
                adversary.lower_targets(key[short], lowered[short])
    return agreed


def _swings(splits: Followers, voltages: int) -> list[int]:
    """From each extreme to the other, and from rest to both: where OpenDSS overshoots most."""
    values = splits.values[:, :voltages]
    lowest = int(values.min(axis=1).argmin())
    highest = int(values.max(axis=1).argmax())
    furthest = int((values - values[lowest])[:, values[lowest].argmin()].argmax())
    return [0, lowest, furthest, lowest, highest, 0, highest]
