"""How the monitored quantities change with each resource's power, at one of OpenDSS's solutions.

The slopes only rank splits: no value in a verdict comes from them.

With U = A·V across the device branches, Kirchhoff's law reads Y·V = Aᵀ·conj(S/U). Its
differential, in real and imaginary parts x, is J·dx = B·dp, and the monitored quantities move by
C·dx. So the slopes are C·J⁻¹·B.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, vstack
from scipy.sparse.linalg import splu

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import GROUND
from dss_flexbound.core.model.plant import Flow, OperatingPoint
from dss_flexbound.verifier.tuning import BLOCK, MOST_STORED


class Circuit:
    """The parts of the equations that no dispatch changes."""

    def __init__(self, point: OperatingPoint, setpoints: Floats) -> None:
        self.point, self.setpoints = point, setpoints
        network, branches = point.network, point.network.branches
        count = len(branches.device)
        branch, end = np.nonzero(branches.nodes != GROUND)
        entries = (1.0 - 2 * end, (branch, branches.nodes[branch, end]))
        self.across = csr_array(entries, shape=(count, len(network.volts)))
        self.across_parts = block_array([[self.across, None], [None, self.across]], format="csr")
        self.share = 1 / np.bincount(branches.device)[branches.device]
        self.into_nodes = self.across_parts.T.tocsr()
        owner = csr_array((np.ones(count), (np.arange(count), branches.device)))
        self.resource_of = owner[:, : len(point.resources.names)]
        self.device_mean = csr_array(owner.T @ diags_array(self.share))
        self.sibling_mean = owner @ self.device_mean
        # The leak keeps J regular where a node has no path to ground.
        y = network.admittance + diags_array(1e-13 * np.abs(network.admittance.diagonal()) + 1e-9)
        self.admittance = block_array([[y.real, -y.imag], [y.imag, y.real]], format="csr")
        self.direct = csr_array((len(point.monitored.names), len(point.resources.names)))
        """What a resource's power does to a row, other than through the voltages."""
        for delivery, rows in point.monitored.deliveries:
            places = np.arange(rows.start, rows.stop), delivery.resource
            self.direct = csr_array((delivery.by_kw, places), self.direct.shape)


class Slopes:
    """The derivatives of the monitored quantities by dp [per kW], with the setpoints held."""

    def __init__(
        self, circuit: Circuit, dp_kw: Floats, flow: Flow, source_error: float = 0.0
    ) -> None:
        point, parts = circuit.point, circuit.across_parts
        network, resources, inverter = point.network, point.resources, point.inverters.index
        branches, device = network.branches, network.branches.device
        u = circuit.across @ flow.volts
        u = np.where(u == 0, 1e-9, u)
        v_pu = np.abs(u) / branches.rated_volts
        piece = (np.arange(len(u)), (v_pu[:, None] > branches.band_pu).sum(axis=1))
        p_factor, p_by_v = _polynomial(branches.p_factor[piece], v_pu)
        q_factor, q_by_v = _polynomial(branches.q_factor[piece], v_pu)

        q_by_p = resources.q_kvar / np.where(resources.p_kw != 0, resources.p_kw, np.inf)
        kva = resources.p_kw + dp_kw + 1j * (resources.q_kvar + q_by_p * dp_kw)
        asked_kw, metered_pu = kva[inverter].real, (circuit.device_mean @ v_pu)[inverter]
        given_kw = point.law.powers(circuit.setpoints, asked_kw, metered_pu)[0]
        kva[inverter] = given_kw + 1j * flow.q_kvar
        kva = np.r_[kva, network.fixed_kva][device]
        by_asked = 1 + 1j * np.r_[q_by_p, np.zeros(len(network.fixed_kva))]
        droop = np.zeros_like(by_asked)
        by_asked[inverter], droop[inverter] = _inverter_slopes(circuit, asked_kw, metered_pu)

        def weighted(change: Complexes) -> Complexes:
            return np.asarray(p_factor * change.real[device] + 1j * q_factor * change.imag[device])

        def current(branch_kva: Complexes) -> Complexes:
            return np.conj(1e3 * circuit.share * branch_kva / u)

        unit = u / (np.abs(u) * branches.rated_volts)
        by_v = current(kva.real * p_by_v + 1j * kva.imag * q_by_v)
        injected = current(kva.real * p_factor + 1j * kva.imag * q_factor)
        turn = -injected / u.conj()
        by_u = _diagonals(by_v * unit.real + turn, by_v * unit.imag - 1j * turn)
        if droop.any():
            by_mean = _diagonals(current(weighted(droop)))
            by_u += by_mean @ circuit.sibling_mean @ _diagonals(unit).T
        jacobian = (circuit.admittance - circuit.into_nodes @ by_u @ parts).tocsc()
        self._j = splu(jacobian, relax=1, panel_size=1)  # A radial network has few dense parts.
        by_p = _diagonals(current(weighted(by_asked)))
        self._b = circuit.into_nodes @ by_p @ circuit.resource_of
        self._phase, self._matrix = _linearised(point.monitored, flow.volts, source_error)
        self._source_error, self._direct = source_error, circuit.direct
        self._circuit, self._volts, self._injected = circuit, flow.volts, injected
        self._kva, self._u, self._unit = kva, u, unit

    @cached_property
    def by_source(self) -> Floats:
        """The derivative of every row by the share by which the sources' voltage rises."""
        circuit = self._circuit
        slopes = self._respond(self._fed[:, None])[:, 0]
        for group, rows in circuit.point.monitored.spans():
            if boundary := group.boundary:  # It also changes at the same node voltages.
                amps = (1 + self._source_error) * boundary.norton_amps
                slopes[rows] += boundary.pu(boundary.terminals @ self._volts, amps)
        return slopes

    @cached_property
    def _fed(self) -> Floats:
        """What the devices do not inject, the sources do, and in proportion to their voltage."""
        circuit = self._circuit
        fed = circuit.point.network.admittance @ self._volts - circuit.across.T @ self._injected
        return np.r_[fed.real, fed.imag]

    def of_branch(self, branch: int) -> tuple[Floats, float]:
        """The slopes of the voltage across a branch [pu]: by each resource, and by the source."""
        c = self._unit[branch] * self._circuit.across[[branch]].toarray()[0]
        adjoint = self._j.solve(np.r_[c.real, c.imag], trans="T")
        return self._b.T @ adjoint, float(self._fed @ adjoint)

    def of_jumps(self, branch: Ints, outward: Ints) -> tuple[Floats, Floats]:
        """What it does that these branches leave their band, at the upper (1) or lower (−1) edge.

        That is the change in every row, as (row, jump), and in each branch's own voltage [pu].
        """
        circuit, branches = self._circuit, self._circuit.point.network.branches
        edge_pu, kva = branches.band_pu[branch, (outward + 1) // 2], self._kva[branch]
        p_step, q_step = (
            _polynomial(factor[branch, 1 + outward] - factor[branch, 1], edge_pu)[0]
            for factor in (branches.p_factor, branches.q_factor)
        )
        step_va = 1e3 * circuit.share[branch] * (kva.real * p_step + 1j * kva.imag * q_step)
        across = circuit.across[branch]
        amps = across.T.toarray() * np.conj(step_va / self._u[branch])
        real, imag = np.split(self._j.solve(np.vstack([amps.real, amps.imag])), 2)
        volts = real + 1j * imag
        own_pu = (self._unit[branch].conj() * (across @ volts).diagonal()).real
        return (self._phase[:, None] * (self._matrix @ volts)).real, own_pu

    def sizes(self, room_kw: Floats, error_kw: Floats) -> Floats:
        """For each row, the largest |slope| of its phasor, Σ|slope|·room and Σ|slope|·error."""
        sizes = np.zeros((3, len(self._phase)))
        for block in blocks(len(room_kw)):
            real, imag = np.split(self._j.solve(self._b[:, block].toarray()), 2)
            size = np.abs(self._matrix @ (real + 1j * imag))
            sizes[0] = np.maximum(sizes[0], size.max(axis=1))
            sizes[1:] += size @ room_kw[block], size @ error_kw[block]
        return sizes

    def change(self, dp_kw: Floats) -> Floats:
        """The first-order change of every row for a further move."""
        return self._respond((self._b @ dp_kw)[:, None])[:, 0] + self._direct @ dp_kw

    def rows(self, rows: list[int] | slice, turn: complex = 1) -> Floats:
        """(row, resource): the slopes along each phasor, or across it with a `turn` of −j."""
        c = turn * self._phase[rows] * self._matrix[rows].toarray().T
        slopes = (self._b.T @ self._j.solve(np.vstack([c.real, -c.imag]), trans="T")).T
        return slopes + self._direct[rows] if turn == 1 and self._direct.nnz else slopes

    def some_rows(self, rows: list[int]) -> Iterator[Floats]:
        return (self.rows(rows[block]) for block in blocks(len(rows)))

    def all_rows(self) -> Iterator[Floats]:
        """The slopes in blocks of rows. A solve for each resource is used if that is quicker."""
        rows, resources = len(self._phase), self._b.shape[1]
        if resources >= rows or rows * resources > MOST_STORED:
            yield from map(self.rows, blocks(rows))
            return
        table = np.empty((rows, resources), dtype=np.float32)
        for block in blocks(resources):
            table[:, block] = self._respond(self._b[:, block].toarray())
        table[self._direct.nonzero()] += self._direct.data
        yield from (table[block] for block in blocks(rows))

    def _respond(self, currents: Floats) -> Floats:
        real, imag = np.split(self._j.solve(currents), 2)
        return (self._phase[:, None] * (self._matrix @ (real + 1j * imag))).real


def _inverter_slopes(circuit: Circuit, p_kw: Floats, v_pu: Floats) -> tuple[Complexes, Complexes]:
    """Of p + jq, by the power that is asked and by the voltage, from differences."""
    point, step = circuit.point, 1e-7
    step_kw = step * point.inverters.kva.clip(1.0)
    here, less, lower = (
        np.dot([1, 1j], point.law.powers(circuit.setpoints, *at))
        for at in ((p_kw, v_pu), (p_kw - step_kw, v_pu), (p_kw, v_pu - step))
    )
    return (here - less) / step_kw, (here - lower) / step


def _linearised(
    monitored: Monitored, volts: Complexes, source_error: float
) -> tuple[Complexes, csr_array]:
    """The turn that makes each row's phasor z real, and dz/dV. For z = N/D, dz = (dN − z·dD)/D."""
    phasors, parts = monitored.phasors(volts), []
    for group, rows in monitored.spans():
        parts.append(group.matrix)
        if group.divisor is not None:
            inverse = 1 / (group.divisor @ volts)
            phasors[rows] *= inverse
            numerator = group.matrix - diags_array(phasors[rows]) @ group.divisor
            parts[-1] = diags_array(inverse) @ numerator
        if group.boundary:
            phasors[rows], parts[-1] = 1.0, group.boundary.gradient(volts, source_error)
    varies = any(group.divisor is not None or group.boundary for group in monitored.groups)
    return np.exp(-1j * np.angle(phasors)), vstack(parts, "csr") if varies else monitored.matrix


def _diagonals(*columns: Complexes | Floats) -> csr_array:
    """Diagonal blocks side by side, with their real parts above their imaginary parts."""
    count, width = len(columns[0]), len(columns)
    values = np.column_stack(columns).ravel()
    places = (np.arange(count)[:, None] + count * np.arange(width)).ravel()
    entries = np.concatenate([values.real, values.imag]), np.tile(places, 2)
    return csr_array((*entries, width * np.arange(2 * count + 1)), shape=(2 * count, width * count))


def _polynomial(a: Floats, v_pu: Floats) -> tuple[Floats, Floats]:
    """a₀ + a₁·v + a₂·v², and its derivative."""
    return a[:, 0] + v_pu * (a[:, 1] + v_pu * a[:, 2]), a[:, 1] + 2 * v_pu * a[:, 2]


def blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + BLOCK) for start in range(0, count, BLOCK))
