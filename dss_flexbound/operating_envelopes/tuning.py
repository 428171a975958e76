"""The constants of the search for envelopes. It shares others with `bilevel`."""

SEARCH_STEPS, SETTLING_STEPS = 30, 14
LEAST_GAIN = 1e-3
"""The search ends when a step promises less than this share of what it has."""
COLD_RADIUS, WARM_RADIUS, SETTLING_RADIUS = 0.5, 0.15, 0.03
"""How far a variable may move in one step at first, as a share of its range."""
STEPS_PER_RADIUS = 8
"""A radius of one stands for so many steps of a control."""
DEMAND_WORTH = 10.0
"""Where present demand cannot all be served, a kW of it counts as so many of any other."""
EXCESS_COST = 1e5
"""Of a pu over a target, where all that the sites could have is worth one."""
MOVE_COST = 1e-5
"""Of moving all setpoints through their ranges, so that one which gains nothing stays."""

IN_SIGHT_PU = 0.008
"""A follower this close to its target is a row of the leader's programme."""
KEPT = 256
"""Up to so many followers stay when they leave sight, as they tend to come back."""
JOINING = 64
"""The most followers that join in one step. Neighbours share a worst corner, so few serve all."""
REGRET_FACTOR = 2.0
"""A slope at a corner can differ much from that without dispatch."""
SCREEN_PU, SCREEN_SHARE = 0.001, 0.02
"""The check solves whatever is estimated this near its target, plus that share of its swing."""
TURNS = 6
"""The directions in which a current or an unbalance is pushed: each phase, either way."""
PHASOR_FACTOR = 1.5
"""Covers the 30° between directions, low voltages, and the kvar that a curve adds."""

CHECKS, FREE_CHECKS = 14, 4
"""After the free ones, each check that fails takes twice as much off the limits as the last."""
SHAKEN, FLIPS = 12, 128
"""So many of the tightest followers start again, each with up to so many devices flipped."""
REPLAYS, MOST_REPLAYS = 8, 64
"""In OpenDSS; the second figure is for a model that has disagreed with it."""

MAX_MIN_ROUNDS = 10
BLOCKING_SHARE = 1e-3
"""A site is held by a binding limit if it moves that by this share of what any site does."""
AT_RISK_PU = 1e-4
"""Added to a relaxed limit, so that OpenDSS's rounding cannot make it infeasible."""
