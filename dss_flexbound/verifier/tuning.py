"""The constants that set how hard the verifier searches. None of them moves a limit.

None depends on the feeder's size either. A stage ends once nothing is left that could come near a
limit. One that reaches its number of power flows before then is named in the verdict.
"""

SEED = 1547  # Any fixed seed makes a verdict repeatable.
SHARES = (0.03, 0.1, 0.25, 0.5, 0.75, 1.0)  # Of the range: the worst split need not use it all.
CHORDS = 5  # Rounds in which a path between two worst splits gains corners.
TOOTH_PU = 2e-5  # How closely the worst value beside a control's step is located.
DOUBT_PU = 0.002  # How far an estimate of a value after the reaction may fall short.
NARROWEST_TOOTH = 0.01  # Of a path: a position of the controls that lasts this long is looked for.
SHORTEST_STRETCH = 1e-4  # Of a path. It ends the division at a step in a load's response.
MOST_STEPS = 8  # Of one Frank–Wolfe iteration. Each costs a factorisation.
REORDERING = 0.1  # Of a row's swing: what a ranking at another split may add to its worst value.
LEAST_RANKED_AGAIN = 512  # Rows that are ranked again, however far from their limits.
MOST_SEARCHES = 6  # Each further search follows a relaxation of the limits.
NEGLIGIBLE_PU = 2e-6  # A gain this small, 2% of the tolerance, is not worth a power flow.
NEAR_PU = 0.01  # A row that stays this far short of the worst one gets less attention.
NEAR_REVERSIBLE_PU = 0.001  # The same for a phasor that can reverse: 2% of a current's rating.
REVERSIBLE_ROWS = 8  # So many are ranked for each angle, and all that could reach their limit.
ANGLES = 8  # The best of this many projections is within 8% of a phasor's magnitude.
SWING_FACTOR = 1.25  # A current can outgrow its slopes by this factor as the voltage sags.
ERROR_FACTOR = 1.1  # The same for the part of an error's effect that only slopes predict.
BLOCK = 64  # Rows or resources for each sparse solve, which bounds its memory.
MOST_STORED = 50_000_000  # Slopes kept at once: 200 MB. Beyond that they are worked out again.
STILL_PU = 1e-5  # A row that no split moves further than this is judged, but not searched for.
SAME_POWER = 1e-3  # Of the feeder's: how closely two engines must agree on what it draws.
SLIGHT = 1e-4  # A site with less than this share of the widest one's room is not flipped.

# Numbers of power flows.
SAMPLE_FLOWS = 24  # Random splits, in each direction.
STAGE_FLOWS = 48  # For each stage of each follower, while it is far from its limits.
MOST_STAGE_FLOWS = 400  # The same while a row could still pass its limit.
REACTION_FLOWS = 64  # With controls acting, for each direction.
TRIP_SPLITS = 1200  # Along paths to a control's step. Each costs several flows.
TRIP_PATIENCE = 24  # Of those, with no gain, where the answer is only for information.
TRIP_ROWS = 64  # Not flows: the rows ranked for one path.
ERROR_FLOWS = 400  # With errors and no dispatch.

# For loads that jump.
OVERSHOOT = 0.02  # Of the source's voltage: the push that shows whether a second solution exists.
RINGING = 0.3  # Of a swing in voltage: how far OpenDSS's iterates may overshoot its end.
SWING_SHARES = (1.0, 0.97, 0.93, 0.88, 0.8, 0.7, 0.5)  # Of the widest swing.
MOST_DOUBTS = 2  # Of the second solutions that were not reached, those tried in the fresh engine.
MOST_JUMPS = 48  # That are followed in one set of steps. Each costs about ten flows.
HALVINGS = 12  # Of a path, to find where a load jumps back.
MOST_REMEMBERED = 48  # Steps of the way to a solution.

# For envelopes, in each interval.
BOX_FLOWS = 64  # To the worst corners of the rows, while they are far from their limits.
CORNER_FLOWS = 1300  # If the box has no more corners than this, all are tried.
FLIP_FLOWS = 64  # Of one site at a time, from the worst corner of a bound.
RANDOM_CORNERS = 4  # For what slopes cannot foresee.
MOST_CLIMBS = 6  # For each bound. A step of one costs a factorisation.
ALIKE = 0.1  # Corners that differ by less than this share of the box get one climb between them.
CORNER_FACTOR = 1.5  # A row may gain this much more on the way to its corner than slopes say.
AT_RISK_SLACK_PU = 1e-3  # How far `at_risk` may go beyond what the smallest box is seen to reach.
