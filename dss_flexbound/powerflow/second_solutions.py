"""The other solutions of a power flow, in which devices have jumped and hold themselves there.

A change of dispatch takes a voltage past its new value before it settles, by at most

    overshoot = ρ·swing + (what the inverters' curves take back)

where the swing is the voltage's span over all dispatches, and ρ is the gain of OpenDSS's
fixed-point iteration, which is below 1 wherever that converges.
So every device within its overshoot of an edge is pushed over, and then let go. What stays over
is a second solution. One phase alone sees more impedance than three, so each is also pushed alone.
All phases together are pushed by at least `LEAST_OVERSHOOT_PU`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.powerflow.discontinuities import LEAST_OVERSHOOT_PU
from dss_flexbound.powerflow.model import AcModel

_ONE_PHASE = 1.5
"""On ρ: about the impedance that one phase sees, over that of all three."""
_RELEASE = (1.0, 0.25, 0.05)
"""Shares of a push. A return in one step would itself overshoot, and free the devices."""
_RESOLUTION_PU = 1e-4
_TOLERANCE_PU = 2e-6


@dataclass(frozen=True)
class Dispatches:
    """Solved power flows, a row each."""

    dp_kw: Floats | Complexes
    source: Floats | None
    du: Floats
    values: Floats

    def __getitem__(self, which: Ints) -> "Dispatches":
        source = None if self.source is None else self.source[which]
        return Dispatches(self.dp_kw[which], source, self.du[which], self.values[which])


@dataclass(frozen=True)
class Pushed:
    """Where some dispatches come to rest after one push."""

    push_pu: Floats
    """(edge, branch): how far each edge was moved inwards."""
    which: Ints
    """The dispatches that the push could affect."""
    values: Floats
    """(which, monitored row); NaN where the jumps leave no solution."""
    jumped: Bools
    """(which, edge, branch): the branches that have stayed over."""


class SecondSolutions:
    """Of one AC model, under whichever setpoints that holds."""

    def __init__(self, model: AcModel) -> None:
        self.model, self.jumps = model, model.devices.jumps
        self.exist = bool(model.is_exact and self.jumps.all.any())
        self.latent = np.zeros_like(self.jumps.all)
        """(edge, branch): jumps that would break a limit even with no dispatch."""

    @property
    def least_pu(self) -> Floats:
        """(edge, branch): the overshoot that counts even with no swing."""
        return LEAST_OVERSHOOT_PU * (self.jumps.all & ~self.latent)

    def find_latent(self, error_kva: Floats | Complexes, source: Floats | None) -> None:
        """Find the devices whose second solution breaks a limit under these errors alone.

        No range can remove such a solution, but one can keep it out of reach. So only the overshoot
        of the swing counts for them. The model must hold the operating point's setpoints.
        """
        model, monitored, count = self.model, self.model.point.monitored, len(error_kva)
        model.take_outer_solution(0 * self.least_pu)
        start = np.zeros((count, model.state_size))
        first = model.solve(error_kva, np.zeros(count, int), start, None, _TOLERANCE_PU, source)
        at_rest = Dispatches(error_kva, source, first.du, first.values)
        for pushed in self.after_pushes(at_rest, 0 * self.least_pu):
            excess = monitored.excess(pushed.values)[:, monitored.is_promised]
            usual = monitored.excess(first.values[pushed.which])[:, monitored.is_promised]
            is_broken = ~(excess <= usual.clip(0) + _RESOLUTION_PU / 10).all(axis=1)
            self.latent = self.latent | pushed.jumped[is_broken].any(axis=0)
        stays_within = self.latent & (self.resting_distance_pu >= 0)
        model.take_outer_solution(np.where(stays_within, -LEAST_OVERSHOOT_PU, LEAST_OVERSHOOT_PU))

    @cached_property
    def kva(self) -> Floats:
        """(edge, branch): about how much apparent power jumps."""
        point = self.model.point
        resources, device = point.resources, point.network.branches.device
        most_kw = np.maximum(resources.p_max_kw, -resources.p_min_kw)
        kva = np.r_[np.hypot(most_kw, resources.q_kvar), np.abs(point.network.fixed_kva)]
        return self.jumps.size * (kva / np.bincount(device, minlength=len(kva)).clip(1))[device]

    @cached_property
    def resting_distance_pu(self) -> Floats:
        """(edge, branch) at the operating point."""
        return self.distance_pu(np.zeros((1, self.model.state_size)))[0]

    def distance_pu(self, du: Floats) -> Floats:
        """(state, edge, branch): how far each branch is from each edge; negative past it."""
        return self.jumps.distance_pu(self.model.devices.branch_v_pu(du))

    def overshoot_pu(self, flows: Dispatches, q_kvar: Floats) -> Floats:
        """(edge, branch), among the operating point and these flows, given the inverters' kvar."""
        model, point, du = self.model, self.model.point, flows.du
        gain = np.minimum(_ONE_PHASE * model.iteration_gain(flows.dp_kw, du), 1.0)
        swing_pu = np.ptp(model.devices.branch_v_pu(np.r_[du, 0 * du[:1]]), axis=0)
        kvar = np.zeros(len(point.resources.names))
        kvar[point.inverters.index] = np.ptp(q_kvar, axis=0) * point.law.follows_voltage
        overshoot_pu = gain * swing_pu + model.branch_change_pu(0 * kvar, kvar)
        return overshoot_pu * self.jumps.all

    def deepest_pu(self, overshoot_pu: Floats) -> Floats:
        """(edge, branch): the push of all phases together."""
        return np.maximum(overshoot_pu, self.least_pu)

    def after_pushes(self, flows: Dispatches, overshoot_pu: Floats) -> Iterator[Pushed]:
        """No push; then at each edge all phases pushed over, each alone, and all pulled back."""
        distance_pu, deepest_pu = self.distance_pu(flows.du), self.deepest_pu(overshoot_pu)
        edges, every = np.eye(2, dtype=bool)[:, :, None], np.arange(len(distance_pu))
        crossed = (distance_pu < 0) & (self.resting_distance_pu >= 0) & self.jumps.within
        for edge in edges:
            yield Pushed(deepest_pu * edge, every, flows.values, crossed & edge)
        alone = [overshoot_pu * (self._phase == each) for each in np.unique(self._phase)]
        for both_pu, edge in product([deepest_pu, *alone * (len(alone) > 1), -deepest_pu], edges):
            push_pu = both_pu * edge
            is_reached = (distance_pu < push_pu) != (distance_pu < 0)
            # Past an edge, the model may have left the jump out, or taken one side of a cycle.
            is_reached |= (distance_pu < 0) & (push_pu > 0)
            if len(which := np.flatnonzero(is_reached.any(axis=(1, 2)))):
                values, du = self._released(flows[which], push_pu)
                changed = (self.distance_pu(du) < 0) != (distance_pu[which] < 0)
                jumped = np.where(np.isnan(values[:, :1, None]), is_reached[which], changed)
                yield Pushed(push_pu, which, values, jumped & (push_pu != 0))

    def other_values(self, flows: Dispatches, overshoot_pu: Floats) -> list[Floats]:
        """Each (flow, monitored row), in the solutions that the AC model does not take itself.

        Those have the fewest devices past their edges, and the most where it leaves jumps out.
        """
        signs = (-1, 1) if (self.jumps.left_out & self.jumps.within).any() else (-1,)
        return [self._released(flows, k * self.deepest_pu(overshoot_pu))[0] for k in signs]

    def shifted(self, flows: Dispatches, share: Floats) -> Dispatches:
        """Solved again with the sources' voltage raised by these shares."""
        new, rows = self._raised(flows, share), np.zeros(len(share), dtype=int)
        found = self.model.solve(new.dp_kw, rows, new.du, None, _TOLERANCE_PU, new.source)
        return replace(new, du=found.du, values=found.values)

    def clearance_pu(self, flows: Dispatches, push_pu: Floats, jumped: Bools) -> Floats:
        """How much further from the edge each flow must stand until none of `jumped` stays over.

        It bisects on the sources' voltage, which moves all of a lateral together.
        """
        edge = int(push_pu[1].any())
        away = (1 - 2 * edge) * np.sign(push_pu.sum())
        low, high = np.zeros(len(jumped)), np.full(len(jumped), np.abs(push_pu).max())
        while (high - low).max() > _RESOLUTION_PU:
            middle = (low + high) / 2
            values, du = self._released(self._raised(flows, away * middle), push_pu)
            is_over = (self.distance_pu(du) < 0) == (push_pu.sum() > 0)
            stays = (is_over & jumped).any(axis=(1, 2)) | np.isnan(values[:, 0])
            low, high = np.where(stays, middle, low), np.where(stays, high, middle)
        return high

    @cached_property
    def _phase(self) -> Ints:
        """Of each branch: which of three angles its voltage is nearest to, whatever its sign."""
        across = self.model.devices.u0.astype(float).view(complex)
        squared = across[self.model.reduced.pair_of_branch] ** 2
        turn = np.angle(((squared / np.abs(squared).clip(1e-30)) ** 3).sum())
        return np.round((3 * np.angle(squared) - turn) / (2 * np.pi)).astype(int) % 3

    def _raised(self, flows: Dispatches, share: Floats) -> Dispatches:
        """With the sources' voltage raised, and a state from which that is solved."""
        source = share if flows.source is None else flows.source + share
        return replace(flows, source=source, du=flows.du + share[:, None] * self.model.devices.u0)

    def _released(self, flows: Dispatches, push_pu: Floats) -> tuple[Floats, Floats]:
        edges = [self.jumps.moved_in(share * push_pu) for share in _RELEASE]
        rows = np.zeros(len(flows.du), dtype=int)
        found = self.model.solve(
            flows.dp_kw, rows, flows.du, None, _TOLERANCE_PU, flows.source, by_way_of=edges
        )
        return found.values, found.du
