"""Which nodes are energised and how the devices hang on them; from that, the `Network`."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.core.model.network import GROUND, Branches, Network, node_matrix
from dss_flexbound.opendss.devices.dependence import Dependence, evaluate
from dss_flexbound.opendss.devices.element import DEVICE_KINDS, Device
from dss_flexbound.opendss.engines.engine import Engine

OPEN_SIEMENS = 1e-10
"""The engine leaves 1e-12 on an open conductor."""
_ENERGISED_VOLTS = 1e-3
_NO_VOLTAGE_PU = 1e-4


def energised(admittance: csr_array, volts: Complexes) -> Bools:
    """By island, because a live neutral can sit at exactly zero."""
    _, island = connected_components(admittance != 0, directed=False)
    return np.isin(island, island[np.abs(volts) > _ENERGISED_VOLTS])


def factorised(admittance: csr_array) -> SuperLU:
    """With a leak to ground, which keeps Y regular where only a device touches a node."""
    leak = diags_array(1e-13 * np.abs(admittance.diagonal()) + 1e-9)
    return splu((admittance + leak).tocsc())


def branch_pu(branches: Branches, volts: Complexes) -> Floats:
    """The voltage across each branch, over its rating."""
    ends = np.append(volts, 0)[branches.nodes]
    return np.abs(ends[:, 0] - ends[:, 1]) / branches.rated_volts


class Layout:
    """The devices on energised nodes: first the resources, class by class, and then the others."""

    def __init__(
        self, node_names: list[str], live: Bools, devices: list[Device], left_out: Collection[str]
    ) -> None:
        """`left_out` names the devices that are not to be resources."""
        self.engine_names, self.live = node_names, live
        self.names = [name for name, alive in zip(node_names, live, strict=True) if alive]
        self.bus_names, self.bus = np.unique(
            [name.rpartition(".")[0] for name in self.names], return_inverse=True
        )
        self._bus_names, self._node_names = tuple(self.bus_names.tolist()), tuple(self.names)
        self.renumbered: Ints = np.append(np.where(live, live.cumsum() - 1, GROUND), GROUND)
        """From the engine's nodes to the energised ones. The last entry keeps −1 as ground."""
        self._renumber: list[int] = self.renumbered.tolist()
        self.supplies: object = None
        """Where `supplies_of` keeps its answer."""
        self.assumed_bases: Collection[str] = ()
        """The buses whose voltage base the user never gave."""
        self.resources: list[Device] = []
        self.others: list[Device] = []
        ends_of = {device.name: self._ends(device) for device in devices}
        for device in devices:
            if ends := ends_of[device.name]:
                movable = len(ends) == len(device.pairs) and device.name not in left_out
                (self.resources if movable else self.others).append(device)
        self.devices = self.resources + self.others
        self._tabulate_branches([ends_of[device.name] for device in self.devices])
        self._tabulate_primitives()

    def read_primitives(self, engine: Engine) -> Complexes:
        return np.concatenate([engine.primitives(kind, at) for kind, at in self._positions])

    def switching(self, admittance: csr_array) -> bytes:
        """What changes when a conductor between two buses opens or closes."""
        entries, bus = admittance.tocoo(), np.append(self.bus, GROUND)[self.renumbered]
        closed = (bus[entries.row] != bus[entries.col]) & (np.abs(entries.data) > OPEN_SIEMENS)
        return np.bincount(entries.row[closed], minlength=len(self.live)).tobytes()

    def drawn_kva(self, primitives: Complexes) -> Complexes:
        """What each resource draws at its rated voltage, with every multiplier and shape applied.

        The engine reports no such figure, but builds the element's admittance from it.
        """
        return -primitives[self._entry].conj() * self._kva_per_siemens

    def network(
        self, engine: Engine, admittance: csr_array, primitives: Complexes, volts: Complexes
    ) -> Network:
        """`admittance` and `volts` are the engine's, over all its nodes."""
        volts = volts[self.live]
        inside = (self._rows != GROUND) & (self._columns != GROUND)
        entries = (primitives[inside], (self._rows[inside], self._columns[inside]))
        own = coo_array(entries, shape=(len(volts),) * 2)
        v_pu = branch_pu(self.branches, volts)
        # A load far below its rating, as with a wrong kV, is an impedance and will stay one.
        factors = np.array([self.branches.p_factor, self.branches.q_factor])
        below = v_pu <= self.branches.floor_pu
        factors[:, below] = (0.0, 0.0, 1.0)
        floor_pu = np.where(below, 0.0, self.branches.floor_pu)
        # No current follows from a power at zero volts, so such a branch stays in Y.
        if (dead := v_pu < _NO_VOLTAGE_PU).any():
            factors[:, dead] = 0.0
            across = node_matrix(self.branches.nodes[dead], np.array([1, -1]), len(volts))
            own = own + across.T @ diags_array(primitives[self._across[dead]]) @ across
        branches = replace(
            self.branches, p_factor=factors[0], q_factor=factors[1], floor_pu=floor_pu
        )
        if not self.live.all():
            admittance = admittance[self.live][:, self.live]
        return Network(
            admittance=csr_array(admittance - own),
            volts=volts,
            bus=self.bus,
            bus_names=self._bus_names,
            node_names=self._node_names,
            branches=branches,
            fixed_kva=self._fixed_kva(engine, branches, v_pu),
        )

    def _ends(self, device: Device) -> list[tuple[int, int]]:
        nodes = [self._renumber[node] for node in device.conductors]
        return [(nodes[i], nodes[j]) for i, j in device.pairs if nodes[i] != nodes[j]]

    def _tabulate_branches(self, ends: list[list[tuple[int, int]]]) -> None:
        owner = np.repeat(np.arange(len(ends)), [len(pairs) for pairs in ends])
        laws: dict[Dependence, int] = {}
        law_of = np.array([laws.setdefault(d.dependence, len(laws)) for d in self.devices], int)[
            owner
        ]
        self.branches = Branches(
            device=owner,
            nodes=np.array([pair for pairs in ends for pair in pairs], dtype=int).reshape(-1, 2),
            rated_volts=np.array([device.rated_volts for device in self.devices])[owner],
            band_pu=np.array([law.band_pu for law in laws])[law_of],
            p_factor=np.array([law.p_factor for law in laws])[law_of],
            q_factor=np.array([law.q_factor for law in laws])[law_of],
            floor_pu=np.array([law.floor_pu for law in laws])[law_of],
        )

    def _tabulate_primitives(self) -> None:
        """Where each entry of `read_primitives` belongs in Y."""
        by_kind = {kind: [d for d in self.devices if d.kind == kind] for kind in DEVICE_KINDS}
        self._positions = [(kind, [d.position for d in group]) for kind, group in by_kind.items()]
        rows: list[int] = []
        columns: list[int] = []
        start = {}
        for device in (device for group in by_kind.values() for device in group):
            nodes = [self._renumber[node] for node in device.conductors]
            if device.dependence.is_source:  # Its impedance stays in Y.
                nodes = [GROUND] * len(nodes)
            start[device.name] = len(rows)
            rows += nodes * len(nodes)
            columns += [node for node in nodes for _ in nodes]
        self._rows, self._columns = np.array(rows, dtype=int), np.array(columns, dtype=int)
        self._across = np.array(
            [
                start[d.name] + i * len(d.conductors) + j
                for d in self.devices
                for i, j in d.pairs
                if self._renumber[d.conductors[i]] != self._renumber[d.conductors[j]]
            ],
            dtype=int,
        )
        """Of each branch: the entry that is minus its admittance."""
        self._entry = np.array([start[d.name] + d.pairs[0][1] for d in self.resources], dtype=int)
        self._kva_per_siemens = np.array(
            [len(d.pairs) * d.rated_volts**2 / 1e3 for d in self.resources]
        )

    def _fixed_kva(self, engine: Engine, branches: Branches, v_pu: Floats) -> Complexes:
        def mean(factor: Floats) -> Floats:
            total = np.bincount(branches.device, evaluate(factor, branches.band_pu, v_pu))
            means = (total / np.bincount(branches.device))[len(self.resources) :]
            return np.where(means != 0, means, np.inf)

        kva = -np.array([engine.drawn_kva(device.name) for device in self.others], dtype=complex)
        return kva.real / mean(branches.p_factor) + 1j * (kva.imag / mean(branches.q_factor))
