"""A curve's corners give a follower local optima, which its slopes at one split do not show.

When inverters pass a corner, a follower's gains change by a multiple of the sensitivities of their
voltages. So it starts again from knapsacks whose gains are tilted by such sensitivities.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats


def tilted_moves(solver: FrankWolfe, followers: Followers, rng: np.random.Generator) -> Floats:
    """One for each follower, towards two customers' voltages that are drawn at random."""
    problem, model, count = solver.problem, solver.model, len(followers)
    gain, way = followers.gain.copy(), SIGN[followers.ids.direction, None]
    size = np.linalg.norm(gain[:, : problem.moves.count], axis=1)
    least, most = np.log(tuning.TILTS)
    for _ in range(2):
        rows = problem.draw_customers(rng, count)
        by_kw, by_kvar = model.sensitivities(rows)
        tilt = rng.choice(SIGN, count) * np.exp(rng.uniform(least, most, count))
        tilt *= size / np.linalg.norm(by_kw, axis=1).clip(1e-30)
        gain += tilt[:, None] * problem.moves.gain(by_kw, by_kvar, model.by_source[rows], way)
    return solver.best_moves(gain, followers.ids.direction)
