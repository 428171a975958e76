"""The AC model's formulas in dense NumPy, on the whole network, one dispatch at a time."""

import numpy as np


class PlainModel:
    def __init__(self, point, setpoints, frozen=False):
        self.point, self.setpoints, self.frozen = point, setpoints, frozen
        network, branches = point.network, point.network.branches
        nodes = np.r_[np.eye(len(network.volts)), np.zeros((1, len(network.volts)))]
        self.across = nodes[branches.nodes[:, 0]] - nodes[branches.nodes[:, 1]]
        self.impedance = np.linalg.solve(network.admittance.toarray(), self.across.T)
        self.u0 = self.across @ network.volts
        self.kva = np.r_[point.resources.p_kw + 1j * point.resources.q_kvar, network.fixed_kva]
        self.share = 1 / np.bincount(branches.device)[branches.device]
        self.i0 = self.currents(self.u0, self.kva)

    def currents(self, u, kva):
        branches = self.point.network.branches
        v = np.abs(u) / branches.rated_volts
        piece = np.arange(len(v)), (v[:, None] > branches.band_pu).sum(axis=1)
        p, q = (
            (factor[piece] * v[:, None] ** np.arange(3)).sum(axis=1)
            for factor in (branches.p_factor, branches.q_factor)
        )
        own = kva[branches.device] * self.share
        return np.conj(1e3 * (own.real * p + 1j * own.imag * q) / u)

    def solve(self, dp_kw, source=0.0):
        """The monitored values, and the inverters' kvar and ∂q/∂setpoint."""
        point, branches, volts = self.point, self.point.network.branches, self.point.network.volts
        inverters = point.inverters.index
        change = np.r_[dp_kw, np.zeros(len(self.kva) - len(dp_kw))]
        p = self.kva.real + change.real
        q = self.kva.imag * p / np.where(self.kva.real != 0, self.kva.real, np.inf)
        asked_kw = p[inverters]
        for _ in range(200):
            u = self.across @ volts
            size = (u * self.u0.conj()).real / np.abs(self.u0) if self.frozen else np.abs(u)
            v_pu = np.bincount(branches.device, self.share * size / branches.rated_volts)
            law, metered = point.law, v_pu[inverters]
            p[inverters], q[inverters] = law.powers(self.setpoints, asked_kw, metered)
            moved = -law.shift * law.by_voltage(self.setpoints, metered)
            response = np.where(law.is_unscaled, moved, law.by_setpoint(p[inverters], metered))
            amps = self.currents(self.u0 if self.frozen else u, p + 1j * (q + change.imag))
            new = point.network.volts * (1 + source)
            new += self.impedance @ (amps - self.i0 * (1 + source))
            volts = (volts + new) / 2
        values = point.monitored.measure(volts)
        if self.frozen:
            turn = np.exp(-1j * np.angle(point.monitored.phasors(point.network.volts)))
            values = (point.monitored.phasors(volts) * turn).real
        for delivery, rows in point.monitored.deliveries:
            values = values.copy()
            values[rows] = np.abs(point.monitored.matrix @ volts)[rows]
            values[rows] += delivery.terms(change.real[delivery.resource], self.setpoints)
        return values, (q + change.imag)[inverters], response

    def slopes(self, dp_kw, source, steps):
        """(steps, monitored rows), by central differences; a step is (kVA, source)."""
        return (
            np.array(
                [
                    self.solve(dp_kw + kva, source + share)[0]
                    - self.solve(dp_kw - kva, source - share)[0]
                    for kva, share in steps
                ]
            )
            / 2
        )
