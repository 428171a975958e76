"""The loads that the resource table makes into vehicles."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.energy import (
    HOUR_S,
    time_to_departure_s,
    vehicle_baseline_kw,
    vehicle_range_kw,
)
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.resource_rows import (
    ResourceRow,
    RowFinder,
    seconds_of_day,
    table_error,
)
from dss_flexbound.opendss.engines.engine import Engine

FIXED = 1
"""The `Status` of a load that ignores multipliers and shapes."""


@dataclass(frozen=True)
class Vehicle:
    name: str
    position: int
    arrival_s: float
    departure_s: float
    energy_kwh: float
    charge_kw: float
    discharge_kw: float

    def left_s(self, time_s: float) -> float:
        return time_to_departure_s(self.arrival_s, self.departure_s, time_s)


def vehicle_rows(engine: Engine, options: Options) -> dict[tuple[str, int], ResourceRow]:
    """By the name and the position of the load."""
    rows = [row for row in options.resources or () if row.is_vehicle]
    find, loads = RowFinder(rows), engine.elements("Load") if rows else {}
    return {(name, at): row for name, at in loads.items() if (row := find(name))}


def read_vehicles(engine: Engine, options: Options) -> list[Vehicle]:
    """Call this outside a hold, while each load has its own kW."""
    return [_vehicle(engine, *load, row) for load, row in vehicle_rows(engine, options).items()]


def _vehicle(engine: Engine, name: str, position: int, row: ResourceRow) -> Vehicle:
    charge_kw = row.charge_kw or engine.read("Load", [position], "kW")[0]
    if charge_kw <= 0:
        raise table_error([(row, "the load's kW is no rating for a charger; give charge_kw")])
    return Vehicle(
        name=name,
        position=position,
        arrival_s=seconds_of_day(row.arrival or ""),
        departure_s=seconds_of_day(row.departure or ""),
        energy_kwh=row.energy_kwh or 0.0,
        charge_kw=charge_kw,
        discharge_kw=row.discharge_kw or 0.0,
    )


class Chargers:
    """The vehicles' loads during one hold: off their shapes, and at unity power factor."""

    def __init__(
        self, engine: Engine, needs_kwh: dict[Vehicle, float], time_s: float, duration_s: float
    ) -> None:
        self._engine = engine
        self.names = [vehicle.name for vehicle in needs_kwh]
        self.at = np.array([vehicle.position for vehicle in needs_kwh], dtype=int)
        self._own = {key: engine.read("Load", self.at, key) for key in ("kW", "kvar", "Status")}
        self.out_of_reach = []
        powers_kw = []
        for vehicle, need_kwh in needs_kwh.items():
            left_s = vehicle.left_s(time_s)
            state = need_kwh, left_s, vehicle.charge_kw
            bounds_kw = vehicle_range_kw(*state, vehicle.discharge_kw, duration_s)
            powers_kw.append((vehicle_baseline_kw(*state), *bounds_kw))
            if left_s and need_kwh > vehicle.charge_kw * left_s / HOUR_S + 1e-6:
                self.out_of_reach.append(vehicle.name)
        self.p_kw, self.p_min_kw, self.p_max_kw = np.reshape(powers_kw, (-1, 3)).T
        self.growth = np.ones_like(self.p_kw)
        """What the engine multiplies even a fixed load by."""
        self._written_kw = np.full_like(self.p_kw, np.nan)

    def plug_in(self) -> None:
        self._engine.write("Load", self.at, Status=[FIXED] * len(self.at))
        self.move(np.zeros_like(self.p_kw))

    def move(self, dp_kw: Floats) -> None:
        kw = -(self.p_kw + dp_kw) / self.growth
        if (changed := kw != self._written_kw).any():
            none = np.zeros(changed.sum())
            self._engine.write("Load", self.at[changed], kW=kw[changed], kvar=none)
        self._written_kw = kw

    def restore(self) -> None:
        self._engine.write("Load", self.at, **self._own)
