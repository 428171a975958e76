"""What a checked range owes to jumps and to collapse, which no binding limit shows."""

from collections.abc import Iterator

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.jumps import dispatches_of
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Bools, Ints
from dss_flexbound.core.model.direction import DIRECTIONS
from dss_flexbound.core.results.matching import some
from dss_flexbound.core.terms import Condition

_ENDS = (
    "The range {direction} ends short of the limits, because the power of {names} jumps at its "
    "{edge} of {pu}, and may stay there. If the device does not really do so, {verb} its {edge} "
    "in the model."
)
_CROSSED = (
    "The power of {names} jumps at its {edge} within the range. OpenDSS may find two solutions "
    "there, or cycle between them. The limits were checked on both sides of the jump."
)
_COLLAPSE = "The range {direction} ends short of a split that has no power flow solution."
_EDGES = ("vminpu", "vmaxpu")


def jumps_that_limit(working: WorkingSet, tightest: Followers) -> Bools:
    """(follower, edge, branch): the jumps that keep each of these followers from going further.

    They have lowered its target, or would break its limit if it went a little further.
    """
    problem, solutions, ids = working.problem, working.second_solutions, tightest.ids
    found = np.zeros((len(tightest), *solutions.jumps.all.shape), dtype=bool)
    if not (solutions.exist and len(tightest)):
        return found
    for k, number in enumerate(ids.number.tolist()):
        found[k] = problem.jumps_behind.get(number, False)
    found[problem.target[ids.at] - tightest.at_most > 2 * tuning.NEAR_PU] = False
    further = solutions.shifted(dispatches_of(problem, tightest), SIGN[ids.bound] * tuning.NEAR_PU)
    was_within = solutions.distance_pu(tightest.du) >= 0
    jumped = (solutions.distance_pu(further.du) < 0) & was_within & solutions.jumps.within
    values = SIGN[ids.bound] * further.values[np.arange(len(ids)), ids.row]
    found |= jumped & (values > problem.limit[ids.at])[:, None, None]
    is_short = problem.limit[ids.at] - tightest.at_most > tuning.BINDS_PU
    is_short &= (working.decision.range_kw < (1 - 1e-6) * problem.available_kw)[ids.direction]
    return found & is_short[:, None, None]


def notes_on(working: WorkingSet, limiting: Bools, direction: Ints, bound: Ints) -> Iterator[str]:
    """`limiting` is from `jumps_that_limit`, for followers in `direction`.

    `bound` are the directions in which some limit binds.
    """
    problem, solutions = working.problem, working.second_solutions
    for way, edge in np.ndindex(2, 2):
        if (branches := limiting[direction == way, edge].any(axis=0)).any():
            names, edges_pu = _names(working, branches), solutions.jumps.edge_pu[edge, branches]
            text = _ENDS.format(
                direction=DIRECTIONS[way],
                names=some(names),
                edge=_EDGES[edge],
                pu=some([f"{each:g}" for each in np.unique(edges_pu)]),
                verb=("lower", "raise")[edge],
            )
            yield Condition(text, "jump", names)
    if solutions.exist:
        is_past = solutions.distance_pu(np.r_[working.samples.du, working.followers.du]) < 0
        crossed = is_past.any(axis=0) & ~is_past.all(axis=0) & solutions.jumps.within
        for edge in np.flatnonzero(crossed.any(axis=1)):
            names = _names(working, crossed[edge])
            yield Condition(_CROSSED.format(names=some(names), edge=_EDGES[edge]), "jump", names)
    for way in sorted(problem.collapses - set(bound.tolist())):
        if working.decision.range_kw[way] < (1 - 1e-6) * problem.available_kw[way]:
            yield _COLLAPSE.format(direction=DIRECTIONS[way])


def _names(working: WorkingSet, branches: Bools) -> list[str]:
    """A device that is no resource goes by its bus."""
    network, names = working.problem.point.network, working.problem.point.resources.names
    found = zip(network.branches.device[branches], network.branches.nodes[branches], strict=True)
    return list(
        dict.fromkeys(
            names[k] if k < len(names) else f"a device at {network.node_names[nodes.max()]}"
            for k, nodes in found
        )
    )
