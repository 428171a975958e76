"""Other starts for the followers of the boundary's reactive power.

Reactive losses grow with the square of each branch's current. So that quantity has a local
optimum for each part of the feeder on which a split can fall, and slopes show only the nearest.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.splits import linear_moves
from dss_flexbound.bilevel.problem import FollowerIds
from dss_flexbound.core.arrays import Floats


def from_other_starts(solver: FrankWolfe, now: Followers, idle_du: Floats) -> Followers:
    """For each of these followers, the worst that it reaches; NaN if a move has no solution."""
    moves = [_starts(solver, now[k : k + 1]) for k in range(len(now))]
    owner, move = np.repeat(np.arange(len(now)), [*map(len, moves)]), np.concatenate(moves)
    found = solver.start(now.ids[owner], lambda k: move[k], idle_du)
    is_own = owner == np.arange(len(now))[:, None]
    return found[np.where(is_own, found.value, -np.inf).argmax(axis=1)]


def _starts(solver: FrankWolfe, one: Followers) -> Floats:
    problem, direction = solver.problem, one.ids.direction
    count = tuning.LOSS_STARTS
    rng, room_kw = np.random.default_rng(0), solver.headroom_kw[direction[0]]
    # The split that moves a customer's voltage most falls on that customer's lateral and phase.
    drawn = problem.draw_customers(rng, 64 * count)
    rows = drawn[np.sort(np.unique(drawn, return_index=True)[1])][:count]
    laterals = linear_moves(solver, FollowerIds.of(rows, direction, direction))
    # A large device can be worth more at its other end than its slope says.
    largest = np.argsort(-room_kw)[:count]
    flipped = np.tile(one.gain, (len(largest), 1))
    is_moved = one.move[0, largest] > np.minimum(room_kw[largest], one.move[0].max()) / 2
    flipped[np.arange(len(largest)), largest] = np.where(is_moved, -1, 1 + one.gain.max())
    gains = np.r_[flipped, rng.standard_normal((count, flipped.shape[1]))]
    return np.r_[laterals, solver.best_moves(gains, direction.repeat(len(gains)))]
