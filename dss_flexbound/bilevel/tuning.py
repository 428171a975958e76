"""Every tuning constant of the search, with its unit and its reason.

Modules read them when they run, so `benchmarks/heuristics.py` can switch each off in turn.
Figures in pu also stand for currents and other quantities, which are scaled to match.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Accuracy:
    """How exactly followers are solved."""

    flow_pu: float
    gap_pu: float
    """Frank–Wolfe stops at this duality gap,"""
    steps: int
    """or after so many steps,"""
    slack_share: float = 0.15
    """or once the gap is this share of the distance to the limit, where it decides nothing."""


@dataclass(frozen=True)
class Effort:
    """How hard width is sought, by the feeder's size. The check never reads it.

    A local search has (most steps, least relative gain).
    """

    first_search: tuple[int, float]
    last_search: tuple[int, float]
    warm_search: tuple[int, float]
    device_search: tuple[int, float]
    bound_programmes: int
    bound_surveys: int
    survey_turns: int
    """While estimates are in hand, a survey takes only one customer in so many."""
    same_side: float
    """No further search starts where a local optimum's Δp+ over the width is this close."""
    cheap_trim: float
    """The share of the range that is given up sooner than move all setpoints and check anew."""
    relaxed_search: tuple[int, float]
    step_search: tuple[int, float]
    rounding_rounds: int
    proof_rounds: int
    """Sets of setpoints for which a proof is tried."""
    proof_gain: float
    """One that failed is trimmed until it is proved, if it is so many times the best."""


SMALL = Effort(
    first_search=(12, 1e-2),
    last_search=(20, 1e-3),
    warm_search=(7, 2e-3),
    device_search=(25, 2e-3),
    bound_programmes=25,
    bound_surveys=4,
    survey_turns=1,
    same_side=0.0,
    cheap_trim=1e-3,
    relaxed_search=(9, 3e-3),
    step_search=(5, 2e-3),
    rounding_rounds=2,
    proof_rounds=4,
    proof_gain=1.005,
)
LARGE = Effort(
    first_search=(7, 1e-2),
    last_search=(10, 3e-3),
    warm_search=(6, 5e-3),
    device_search=(9, 1e-2),
    bound_programmes=8,
    bound_surveys=1,
    survey_turns=2,
    same_side=0.15,
    cheap_trim=5e-3,
    relaxed_search=(6, 5e-3),
    step_search=(2, 1e-2),
    rounding_rounds=1,
    proof_rounds=3,
    proof_gain=1.15,
)

# Accuracy
ACCURACY_PU = 1e-5
"""The solver aims this far inside each limit and accepts that miss: a tenth of a violation."""
ROUNDING_PU = 2e-6
"""The room that a quantity which stands on its limit needs for the noise of a power flow."""
NEAR_PU = 1e-3
"""A follower this close to its limit may bind after the next step."""
BINDS_PU = 2e-4
"""A result lists a follower this close to its limit as binding."""
ROUGH = Accuracy(flow_pu=2e-4, gap_pu=5e-5, steps=1)
"""For the search, whose next step moves every follower anyway."""
EXACT = Accuracy(flow_pu=2e-6, gap_pu=4e-6, steps=8)
"""For the check."""
ROUGH_DRIFT_PU, EXACT_DRIFT_PU = 0.03, 0.005
"""The Jacobian is taken anew once the setpoints have moved a voltage this far."""

# Followers
MOST_FLIPS = 6
"""Restarts of a low voltage's follower, each with one device at its other end."""
CURVATURE_FACTOR = 3.0
"""On |ZS|²: a device also acts through impedance that it does not share, and below 1 pu."""
RESTARTS = ("linear", "chords")
"""From which other splits the tightest followers start again in the check."""
KINK_PU = 3e-3
"""Under curves with corners inside the limits, followers this close start again in the check."""
KINK_STARTS = 384
"""How many starts they share in a round. Rounds go on while one finds more."""
LEAST_MOVE = 1e-3
"""A move of less, in kW or as the weight of an error, does not tell two splits apart."""
TILTS = (0.01, 1.0)
"""The least and the most by which their gains are tilted, as a share of the gains' size."""
MOST_BRANCHINGS = 5
"""Depth of the branch and bound over inverters that errors may stop, under a budget."""
PHASOR_TURNS = 3
"""Times that a current's knapsack is turned towards the phasor that the last one gave."""
LOSS_STARTS = 16
"""Further starts of each of three kinds, for a follower of the boundary's reactive power."""

# Screen
BOUNDARY_DOUBT_PU = 1.0
"""Slopes cannot bound the losses, so the boundary's followers are solved unless they are this far
from their limits: the ratings of all devices together."""
REGRET_FACTOR = 1.5
"""On a follower's regret in the linear model, for what the AC model adds to it."""
PHASOR_FACTOR = 1.25
"""On a current's linear bound: currents rise as voltages sag."""
ESTIMATE_SHARE = 0.9
"""Of the regret, in the leader's estimated rows. Cautious ones would stall the search."""
IN_SIGHT_PU = 0.02
"""Followers further from their limits give the leader no estimated row."""
MOST_ROW_ENTRIES = 12_000_000
"""Of all estimated rows together: 48 MB."""
CLUSTERS = 40
"""For a zone's followers, the resources of all other zones count as so many."""
TWIN_GRADES = 50
"""Followers whose regrets agree to one part in this many are solved one at a time at first."""
MANY_CURRENTS = 600
"""Beyond so many, the search surveys only currents that start above `LOADED_SHARE`."""
LOADED_SHARE = 0.7

# Constraint generation
RESOURCES_PER_BREADTH = 1500
"""The next three counts hold for each so many resources."""
REFRESHED = 24
"""Followers of each direction and bound that every step of the search estimates anew,"""
ADDED = 3
"""and that it may add to the working set."""
MOST_WANTED = 16
"""Estimated rows that bind in a step, and so join the working set."""
SURVEY_EVERY = 4
"""Steps between surveys of all customers; fewer while the range moves much."""
MOST_PATIENCE = 4
"""Steps for which a follower that has bound stays in the working set after it has ceased to."""
SPARE_FOLLOWERS = 32
"""Of each quantity, direction and bound: solved in the check though the screen has cleared them."""
FEW_SETPOINTS = 64
"""If no more move in a repair, the followers that were cleared stay so, less their effect."""

# Leader
PENALTY = 1e4
"""On missing a limit, per 0.001 pu and in percent of the available range. No range is worth it."""
THRIFT = 1e-3
"""The price of reactive power: enough to keep it from inverters that gain nothing by it."""
HEADROOM_VALUE = 1e-3
"""Of a kW of a device's headroom against one of range: none is then narrowed for nothing."""
LAZY_ROUNDS, LAZY_ROWS, LAZY_PU = 5, 20, 2e-4
"""Estimated rows enter the programme in so many rounds of so many, if violated by this much."""
NEIGHBOURS, MANY_INVERTERS, MOST_FREE_INVERTERS = 30, 1500, 3000
"""So many move together where there are many; in the last search, only beyond the most."""
BUNDLE_STEPS = 3
"""Steps for which a follower's row from the other side of a kink is kept."""
OWN_INVERTER_SHARE = 0.05
"""A violated follower with this share of its slopes at one setpoint may move that one far."""
CRAMPED_LOSS, CRAMPED_RADIUS = 0.1, 0.25
"""Sooner than give up this share of the range, the trust region grows up to about this radius."""
RADIUS_GROWTH, RADIUS_CUT, RADIUS_CUT_SMOOTH = 1.4, 0.6, 0.85
"""Factors on a setpoint's trust radius when it presses on, and when it turns back."""

# Starts
FIRST_SHARE = 0.03
"""Of what is available: the range from which the first search grows."""
UP_SHARES = (0.88, 0.12)
"""Δp+ over the width, for further starts. The widest range often lies far to one side."""
SCOUTING_STEPS = 4
"""Of the first search, where the linear bound gives the next start."""
FITTING_STEPS = 4
"""Steps in which those starts fit the setpoints to a range that is too wide."""
GOOD_STEP, POOR_STEP = 0.2, 0.7
"""A step that loses less of its promised gain widens the trust region; more narrows it."""
FAST_GAIN, MOST_FAST_STEPS = 1.2, 20
"""A search goes past its last step while the next promises this factor."""
POOR_END = 0.015
"""A search that ends this far below a decision that it has passed returns there."""
MOST_RETREATS = 12
"""Times that a step without a power flow solution is shortened."""
NARROWING_GAIN = 1.002
"""Devices are narrowed only if that widens the range by this factor."""
BOUND_CLOSE, BOUND_GRID_WORK = 0.005, 400_000
"""The linear bound stops within this share of the range; its grid's points × inverters."""
BOUND_CUTS, BOUND_FRESH, BOUND_SURVEYED = 100, 8, 256
"""Cuts in its first programme, new ones in each further one, and the rows of a survey."""
BOUND_HOPE, LOOSE_BOUND_HOPE = 1.03, 1.15
"""Where the bound is this far above the best range, a search starts from its best point: before
the other starts where the bound is tight, and after them."""
WARM_RADIUS, RADIUS_PER_PU = 0.1, 30.0
"""The trust radius with which a search goes on from the last optimum, and more by its excess."""
SHRUNK = 0.75
"""With less than this share of the last range, all starts are tried again."""
RIVAL_SHARE = 0.8
"""A local optimum with this share of the best may overtake it in the next interval."""
REMEMBERED = 32
"""Followers that are kept with each local optimum for the next interval."""
MOST_DRIFT = 0.2
"""Once powers have moved by this share since the last cold search, it is time for another."""

# Live controls
FRONTIER_POINTS = 16
"""At so many points between two corners of a frontier, the controls are simulated."""
STEEPEST_MU = 30.0
"""The most that a row's value counts for a reading's, where a frontier ends steeply."""
REACTION_ROUNDS, TRACKED_PAIRS = 3, 16
"""Rounds in which further rows get a frontier, and the tightest that every step looks at again."""
JOINT_SCAN = (5e-4, 40)
"""The spacing in pu, and the number, of the points at which a reading's next step is sought."""
JOINT_ROUNDS, JOINT_PROGRAMMES = 3, 6
"""Moves from cell to cell, and the linear programmes in each cell."""
PHASOR_STEP_PU = 0.01
"""A current or an unbalance this close to its limit is followed through each step."""
LARGE_STEP_PU = 0.015
"""About a regulator's band. A step or an excess beyond it upsets the other controls too."""
LIVE_SHARES = 0.9, 0.5, 0.02
"""Of the frozen range. With less than the first, a search grows from a narrow range; with less
than the second, one that moves no control is made too. Less than the third is not checked."""
HUNTING_PU = 0.05
"""The excess that stands for controls which never settle."""
BAND_MARGIN_PU = 2e-4
"""Kept short of a step that must not be taken, because OpenDSS by default solves only to 1e-4."""
REGULATED_PU = 2e-3
"""Only a node that some control moves by this much in a step gets the temporary limits."""

# Chosen controls
STEP_UNIT = 6.0
"""The tap steps that a trust radius of 1 stands for: 0.04 pu."""
STEP_COST = 3e-4
"""The share of the range that a step must gain to be worth taking."""
STEP_SIGHT_PU = 0.04
"""Rounding knows the followers that are this close to their limits."""
ROUNDING_RADIUS, MOST_ROUNDED_SETPOINTS = 0.25, 150
"""While steps are rounded, up to so many setpoints may move by this share of their span."""
FEW_CONTROLS, FEW_ROUNDS = 5, 6
"""With no more, each single step from the best positions is tried, in so many rounds."""
STEP_PROGRESS = 0.004
"""A further round follows only a gain of this share, or a saved step."""
STEP_BEYOND = 1.1
"""The search at new positions starts from the last range times this."""
ALIKE_STEPS = 0.5
"""Two controls also trade a step if the cosine between their effects is above this."""
STEP_UP_SHARES = (1.0, 0.0)
"""`UP_SHARES` while steps are free. The width is convex in a tap, so both ends are optima."""
STEP_RADIUS = 0.2
"""With many controls on a large feeder, the relaxed search goes on from the frozen answer, in
short steps: a long one brings nodes to their limits that no row knows of."""
STEP_TRIALS, STEP_RIVAL = 3, 1.002
"""Up to so many sets of positions are solved and checked, while they promise this factor."""
ROUNDING_GAP, ROUNDING_NODES = 1e-4, 2000

# Check
MOST_ROUNDS, MOST_REPAIRS, FREE_REPAIRS = 40, 5, 30
"""Followers come to light a few at a time, so the first repair of each counts for neither cap."""
MARGIN_COST, MOST_MARGIN_PU = 1.5e-3, 2e-3
"""On a large feeder, this share of the range buys all followers a margin before the check."""
REPAIR_MARGIN_PU = 3e-5
"""The margin that a repair adds there."""
SETBACK, JUMP_TRIM = 1.007, 0.003
"""An earlier decision of the search that was wider by this factor is checked too. Where loads
jump, it is first trimmed by this share, and then by twice as much each time."""
SURPRISE, SEARCHES_AGAIN = 0.03, 2
"""A follower that costs this share of the range is worth a few more steps, so many times."""
REPLAYS = 8
"""While OpenDSS agrees with the model, it replays so many splits of each kind of follower."""
AGREEMENT_PU = 2e-5
FIRST_CORRECTION_PU = 3e-4
"""The most by which one replay lowers a target; it doubles with each further one."""
LATERAL_PU, LATERAL_SHARE = 5e-5, 0.1
"""Each device near a jump is tried under a split that comes this close to its own worst, or within
this share of its distance from the edge."""
PEAK_ROWS, PEAK_JUMPS, PEAK_POINTS = 3, 3, 32
"""Followers of each kind, and jumps of each edge, between which frontiers are sampled so often."""
WEAKEST_PAIRS = 8
"""The voltages that are pushed towards a collapse, in each direction."""
RETREAT = 0.9
"""The factor on an end of the range that has no power flow; its square the next time, and so on."""
PROOF_FAILURES, PROOF_CAUTION = 6, 1.1
"""The regions that may fail before the leader chooses again, and the factor on what they lacked."""
PROOF_RETREAT = 0.8
"""The factor on a range for which no box holds the solutions."""
RISK_BATCHES = (8, 16, 16, 32, 32, 64, 64)
"""Followers that are solved, round by round, to find how far errors alone go."""
