"""Solved followers, with all that the leader and the next solve need of them."""

from dataclasses import dataclass

from dss_flexbound.bilevel.lower.moves import Moves
from dss_flexbound.bilevel.problem import SIGN, Columns, FollowerIds
from dss_flexbound.core.arrays import Bools, Floats


@dataclass
class Followers(Columns):
    """Values and derivatives are signed by the bound, so that larger is worse."""

    ids: FollowerIds
    move: Floats
    """The worst split that was found, with any errors."""
    value: Floats
    gap: Floats
    """What the knapsack at this move could still add: the Frank–Wolfe duality gap."""
    is_interior: Bools
    """Whether the move lies between corners."""
    gain: Floats
    """∂value/∂move."""
    by_kvar: Floats
    response: Floats
    """The inverters' ∂q/∂setpoint."""
    dual: Floats
    """λ of that knapsack, in pu/kW."""
    by_range: Floats
    """The slope of the chord to the range at which the follower just meets its target."""
    values: Floats
    """Of all monitored quantities under this move, unsigned."""
    q_kvar: Floats
    du: Floats
    """With `adjoint`, the power flow's state, from which a nearby move is solved quickly."""
    adjoint: Floats

    @property
    def at_most(self) -> Floats:
        """An upper bound on the follower's optimum, where its quantity is concave in the move."""
        return self.value + self.gap

    def dispatch(self, moves: Moves) -> tuple[Floats, Floats, Floats]:
        """The change in each resource's kW, its error, and the sources' error."""
        sign = SIGN[self.ids.direction]
        move = moves.attainable(self.move, sign)
        return move[:, : moves.count] * sign[:, None], *moves.errors(move)
