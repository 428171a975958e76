"""The verifier's own readings of unbalance and of the boundary, without the adapter's formulas."""

from dataclasses import replace
from typing import Any

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.monitored import WAIVED_PU, Group
from dss_flexbound.core.model.plant import Flow, Plant


def unbalance_of(phases: Complexes) -> Floats:
    """|V₂|/|V₁| from the three line-to-line magnitudes U of each row (IEC 61000-4-30).

    With β = ΣU⁴/(ΣU²)² and r = √(3 − 6β), it is √((1 − r)/(1 + r)), in either rotation.
    """
    squares = np.abs(phases - np.roll(phases, 1, axis=1)) ** 2
    beta = (squares**2).sum(axis=1) / squares.sum(axis=1) ** 2
    root = np.sqrt(np.clip(3 - 6 * beta, 0, 1))
    return np.sqrt((1 - root) / (1 + root))


def _by_power_taken(group: Group, values: Floats, taken_kw: Floats) -> Floats:
    """Rows of delivery are past their limit if the inverter gave less than it was asked for.

    One that is waived in this direction lies far inside, and stays there.
    """
    assert group.delivery
    delivery, past_pu = group.delivery, (values - group.zero) * group.delivery.side
    taken_pu = (delivery.sense * taken_kw[delivery.inverter] * np.abs(delivery.by_kw)).clip(0)
    closest_pu = np.full(len(taken_kw), -np.inf)
    np.maximum.at(closest_pu, delivery.inverter, past_pu)
    is_closest = (past_pu == closest_pu[delivery.inverter]) & (past_pu > -WAIVED_PU / 2)
    is_short = is_closest & (taken_pu > 0)
    past_pu = np.where(is_short, np.maximum(past_pu, taken_pu), past_pu.clip(max=0))
    return np.asarray(group.zero + past_pu * delivery.side)


class OwnReadings:
    """A plant whose unbalance comes from its voltages, and the boundary's kvar from the engine."""

    def __init__(self, plant: Plant) -> None:
        self._plant, point, monitored = plant, plant.point, plant.point.monitored
        self._groups = [
            (rows, np.array(group.details))
            for group, rows in monitored.spans()
            if group.quantity.name == "unbalance"
        ]
        self._boundaries = [(rows, group) for group, rows in monitored.spans() if group.boundary]
        present = self._reread(monitored.present, point.network.volts)
        self.point = replace(point, monitored=replace(monitored, present=present))

    def flow(self, *args: Any, **keywords: Any) -> Flow:
        flow = self._plant.flow(*args, **keywords)
        values = self._reread(flow.values, flow.volts)
        for rows, group in self._boundaries:
            values[rows] = group.zero + flow.load_va.imag / 1e3 / group.unit
        for group, rows in self.point.monitored.spans():
            if group.delivery:
                values[rows] = _by_power_taken(group, values[rows], np.asarray(flow.taken_kw))
        return replace(flow, values=values)

    def start_from(self, volts: Complexes) -> None:
        self._plant.start_from(volts)

    def with_own_settings(self) -> Plant:
        return OwnReadings(self._plant.with_own_settings())

    def with_steps(self, steps: Ints) -> Plant:
        return OwnReadings(self._plant.with_steps(steps))

    def step_effect(self, control: int) -> Floats:
        return self._plant.step_effect(control)

    def _reread(self, values: Floats, volts: Complexes) -> Floats:
        values = values.copy()
        for rows, nodes in self._groups:
            values[rows] = unbalance_of(np.append(volts, 0)[nodes])
        return values
