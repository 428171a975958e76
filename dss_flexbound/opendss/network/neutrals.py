"""Which node is the neutral of each bus, and to which node each customer's current returns."""

from collections import Counter, defaultdict

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.opendss.network.conductors import Conductors
from dss_flexbound.opendss.network.supplies import Supplies

_PHASE_TO_NEUTRAL_PU = 1.3
"""A device that is rated higher is meant to be between phases."""


class Neutrals:
    """The wiring decides. Node numbers only choose between conductors that are bonded."""

    def __init__(
        self,
        conductors: Conductors,
        supplies: Supplies,
        network: Network,
        numbers: list[int],
        base_volts: Floats,
    ) -> None:
        """`numbers` and `base_volts` are those of each node."""
        phase, label, branches = supplies.phase, conductors.label, network.branches
        tied = (supplies.returns | conductors.earthed) & ~phase
        distributed = conductors.distributed
        single = np.bincount(branches.device)[branches.device] == 1
        self.returns_of: dict[int, set[int]] = defaultdict(set)
        """By phase node: the neutrals, or ground, at the other end of its devices."""
        used: list[int] = []
        to_phase, earthed = (
            phase[branches.nodes].sum(axis=1) == 1,
            branches.nodes.min(axis=1) == GROUND,
        )
        for node in branches.nodes.max(axis=1)[to_phase & earthed].tolist():
            self.returns_of[node].add(GROUND)
        for k in np.flatnonzero(to_phase & ~earthed).tolist():
            back, node = sorted(branches.nodes[k].tolist(), key=lambda end: bool(phase[end]))
            # What is left out is a device's own star point, or an open phase.
            loose = branches.rated_volts[k] < _PHASE_TO_NEUTRAL_PU * base_volts[node]
            if tied[back] or (loose and (single[k] or distributed[back])):
                self.returns_of[node].add(back)
                if supplies.returns[back] or distributed[back]:
                    used.append(back)
        windings = (winding for each in conductors.transformers for winding in each)
        wound = [node for each in windings for ends in each.ends for node in ends if tied[node]]
        candidate = distributed & (supplies.returns | conductors.along(used + wound)) & ~phase
        candidate[used] = True
        self.is_return = (candidate | tied)[:-1]
        """Of each node: whether it is a neutral or an earth."""

        uses = Counter((label[node], numbers[node]) for node in used)
        ranked = sorted(
            np.flatnonzero(candidate[:-1]).tolist(),
            key=lambda n: (uses[label[n], numbers[n]], bool(supplies.returns[n]), -numbers[n]),
        )
        self.of_bus: dict[int, int] = {int(network.bus[node]): node for node in ranked}
