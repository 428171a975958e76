"""The proof's constants. Only the first three bear on what is proved; the rest on how much."""

TOLERANCE_PU = 5e-5
"""By so much a proved value may pass its limit: half of what counts as a violation."""
RELATIVE_ROUNDING, ROUNDING_PU = 1e-6, 1e-8
"""Every product is widened by this share of its size, and every bound by this much."""
AGREEMENT_PU = 4e-5
"""The most by which OpenDSS may differ from the model in a replay."""

NEAR_EDGE_PU = 0.002
"""A limit is drawn in by up to so much to keep a load from jumping."""
INFLATION, MOST_INFLATIONS = 0.08, 25
"""A box that is not yet mapped into itself grows by this share beyond its image, so many times."""
BOX_GAP_PU, LIMIT_GAP_PU = 5e-5, 1e-6
"""How close to its optimum a knapsack's bound is taken."""
SECTOR, WIDE_SECTOR = 0.016, 0.06
"""Radians between the tangents that stand for a circle: the wide one for a current, and
where one centre serves all."""
MOST_RECENTRED_PAIRS = 400
"""With more, a further expansion costs too much, and one centre serves all."""
MOST_NARROWINGS, LEAST_PROGRESS = 25, 0.05
"""Of one region; each must take this share off the excess."""
ALL_NARROWINGS = 1500, 14
"""For one direction: with a centre for each region, and with one for all."""
KINSHIP = 0.3
"""Limits share a region if one split comes within this share of the excess of their worst."""
CLOSE_SHARE = 0.005
"""Of a range: how closely its proved part is sought. With one centre, eight times that."""
BRANCHES, BRANCH_HOPE = 8, 5.0
"""Regions into which one that cannot be cleared may be split, unless its excess is so many times
the true slack."""
WEIGHTY_SHARE = 0.95
"""Without a centre of its own, a region narrows the pairs that make this share of its remainder."""
