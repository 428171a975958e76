"""The constants that set how hard the verifier searches. None of them moves a limit."""

SEED = 1547  # Any fixed seed makes a verdict repeatable.
SHARES = (0.03, 0.1, 0.25, 0.5, 0.75, 1.0)  # Of the range: the worst split need not use it all.
CHORDS = 5  # Rounds in which a path between two worst splits gains corners.
TOOTH_PU = 2e-5  # How closely the worst value beside a control's step is located.
DOUBT_PU = 0.002  # How far an estimate of a value after the reaction may fall short.
SHORTEST_STRETCH = 1e-4  # Of a path. It ends the division at a step in a load's response.
MOST_STEPS = 8  # Of one Frank–Wolfe iteration. Each costs a factorisation.
MOST_RANKED_AGAIN = 512  # Rows. Ranking every row twice is slow on a large feeder.
MOST_SEARCHES = 6  # Each further search follows a relaxation of the limits.
NEGLIGIBLE_PU = 2e-6  # A gain this small, 2% of the tolerance, is not worth a power flow.
NEAR_PU = 0.01  # A row that stays this far short of the worst one gets less attention.
NEAR_REVERSIBLE_PU = 0.001  # The same for a phasor that can reverse: 2% of a current's rating.
REVERSIBLE_ROWS = (8, 2048)  # The fewest and the most that are ranked for each angle.
ANGLES = 8  # The best of this many projections is within 8% of a phasor's magnitude.
SWING_FACTOR = 1.25  # A current can outgrow its slopes by this factor as the voltage sags.
ERROR_FACTOR = 1.1  # The same for the part of an error's effect that only slopes predict.
BLOCK = 64  # Rows or resources for each sparse solve, which bounds its memory.
MOST_STORED = 50_000_000  # Slopes kept at once: 200 MB.

# Numbers of power flows, as (flows × nodes, fewest, most), so that large feeders stay affordable.
STAGE_FLOWS = (130_000, 16, 48)  # For each stage of each follower.
REACTION_FLOWS = (60_000, 6, 64)  # With controls acting, for each direction.
TRIP_SPLITS = (280_000, 24, 1200)  # Along paths to a control's step. Each costs several flows.
TRIP_ROWS = (10_000, 16, 64)  # Not flows: the rows ranked for one path, as rows × resources.
ERROR_FLOWS = (400_000, 32, 400)  # With errors and no dispatch.

# For envelopes, in each interval.
BOX_FLOWS = (110_000, 16, 64)  # To the worst corners of the rows, for each bound.
CORNER_FLOWS = (3_000_000, 64, 1300)  # If the box has no more corners than this, all are tried.
FLIP_FLOWS = (45_000, 8, 64)  # Of one site at a time, from the worst corner of a bound.
RANDOM_CORNERS = 4  # For what slopes cannot foresee.
MOST_CLIMBS = 6  # For each bound. A step of one costs a factorisation.
ALIKE = 0.1  # Corners that differ by less than this share of the box get one climb between them.
CORNER_FACTOR = 1.5  # A row may gain this much more on the way to its corner than slopes say.
OVERSHOOT = 0.01  # Of the source's voltage: where the way to a second solution starts.
AT_RISK_SLACK_PU = 1e-3  # How far `at_risk` may go beyond what the smallest box is seen to reach.


def flow_count(effort: tuple[int, int, int], nodes: int) -> int:
    """The number of power flows that one of the settings above allows."""
    work, fewest, most = effort
    return min(max(work // nodes, fewest), most)
