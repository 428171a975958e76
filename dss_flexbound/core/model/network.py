"""The electrical network at an operating point, as arrays."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints

GROUND = -1
"""The node index of a terminal on ground, or on a dead node."""


@dataclass(frozen=True)
class Branches:
    """The two-terminal parts of all devices: a three-phase load has three.

    A branch injects an equal share of its device's nominal p and q, times a factor
    a₀ + a₁·v + a₂·v², where v is the voltage across it over `rated_volts`. The factor has three
    pieces: below, within and above the band in which the device's model applies.
    """

    device: Ints
    """Index of its resource; devices that are no resources follow the resources."""
    nodes: Ints
    """(branches, 2): it injects current into the first node and takes it from the second."""
    rated_volts: Floats
    band_pu: Floats
    """(branches, 2)."""
    p_factor: Floats
    """(branches, piece, power of v)."""
    q_factor: Floats
    floor_pu: Floats
    """A load's `Vlowpu`, below which its pieces do not hold; 0 where they always do."""


@dataclass(frozen=True)
class Network:
    """The energised nodes, and what joins them."""

    admittance: csr_array
    """Y [S], with the sources' impedances and without the devices in `branches`."""
    volts: Complexes
    bus: Ints
    """Of each node, as a position in `bus_names`."""
    bus_names: tuple[str, ...]
    node_names: tuple[str, ...]
    branches: Branches
    fixed_kva: Complexes
    """Nominal injection of each device that is no resource, such as a generator."""


def node_matrix(nodes: Ints, weights: Floats | Complexes, node_count: int) -> csr_array:
    """The matrix whose row k is the sum of the voltages of `nodes[k]`, each times its weight."""
    live = nodes != GROUND
    entries = np.broadcast_to(weights, nodes.shape)[live], (np.nonzero(live)[0], nodes[live])
    return csr_array(entries, shape=(len(nodes), node_count))
