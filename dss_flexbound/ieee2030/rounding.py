"""The inverters that get a control, and the ways to round their setpoints."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.modes import MODES, InverterMode
from dss_flexbound.core.modes.mode import Rules
from dss_flexbound.ieee2030.settings import Fields, Inverter, inverter_controls, neighbours

Setpoints = dict[str, float]
"""By the inverter's name in lower case."""


@dataclass(frozen=True)
class Rounding:
    """Of the setpoints at one operating point."""

    inverters: list[tuple[Inverter, InverterMode]]
    rules: Rules
    choices: list[Setpoints]
    """To the nearest, then all towards absorbing, then all towards injecting."""

    @staticmethod
    def of(
        point: OperatingPoint, inverters: Mapping[int, Inverter], exact: Setpoints
    ) -> "Rounding":
        """`inverters` are by their place in the point's. The others keep their exact setpoint."""
        chosen, choices = [], [dict(exact), dict(exact), dict(exact)]
        for k, inverter in inverters.items():
            if (setpoint := exact.get(key := inverter.name.lower())) is None:
                continue
            chosen.append((inverter, mode := MODES[point.inverters.modes[k]]))
            ends = neighbours(inverter, mode, setpoint, point.options)
            # Beyond its bounds, an inverter would have to give up active power.
            ends = [end for end in ends if point.law.lower[k] <= end <= point.law.upper[k]] or ends
            nearest = ends[int(np.abs(np.subtract(ends, setpoint)).argmin())]
            for choice, value in zip(choices, (nearest, ends[0], ends[-1]), strict=True):
                choice[key] = value
        distinct = [each for k, each in enumerate(choices) if each not in choices[:k]]
        return Rounding(chosen, point.options, distinct)

    def controls(self, rounded: Setpoints) -> Iterator[tuple[Inverter, Fields]]:
        for inverter, mode in self.inverters:
            setpoint = rounded[inverter.name.lower()]
            yield inverter, inverter_controls(inverter, mode, setpoint, self.rules)
