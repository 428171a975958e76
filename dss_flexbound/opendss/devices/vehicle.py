"""The loads that the resource table makes into vehicles."""

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.energy import HOUR_S, Vehicle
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


def vehicle_rows(engine: Engine, options: Options) -> dict[tuple[str, int], ResourceRow]:
    """By the name and the position of the load."""
    rows = [row for row in options.resources or () if row.is_vehicle]
    find, loads = RowFinder(rows), engine.elements("Load") if rows else {}
    return {(name, at): row for name, at in loads.items() if (row := find(name))}


def read_vehicles(engine: Engine, options: Options) -> list[Vehicle]:
    """Call this outside a hold, while each load has its own kW."""
    vehicles = []
    for (name, at), row in vehicle_rows(engine, options).items():
        charge_kw = row.charge_kw or engine.read("Load", [at], "kW")[0]
        if charge_kw <= 0:
            raise table_error([(row, "the load's kW is no rating for a charger; give charge_kw")])
        arrival_s, departure_s = (seconds_of_day(t or "") for t in (row.arrival, row.departure))
        kwh, discharge_kw = row.energy_kwh or 0.0, row.discharge_kw or 0.0
        vehicles.append(Vehicle(name, at, arrival_s, departure_s, kwh, charge_kw, discharge_kw))
    return vehicles


class Chargers:
    """The vehicles' loads during one hold: off their shapes, and at unity power factor."""

    def __init__(
        self, engine: Engine, needs_kwh: dict[Vehicle, float], time_s: float, duration_s: float
    ) -> None:
        self._engine, self._needs_kwh, self._time_s = engine, dict(needs_kwh), time_s
        self.names = [vehicle.name for vehicle in needs_kwh]
        self.at = np.array([vehicle.position for vehicle in needs_kwh], dtype=int)
        self._own = {key: engine.read("Load", self.at, key) for key in ("kW", "kvar", "Status")}
        self.out_of_reach = []
        powers_kw = []
        for vehicle, need_kwh in needs_kwh.items():
            left_s = vehicle.left_s(time_s)
            bounds_kw = vehicle.range_kw(need_kwh, time_s, duration_s)
            powers_kw.append((vehicle.baseline_kw(need_kwh, time_s), *bounds_kw))
            if left_s and need_kwh > vehicle.charge_kw * left_s / HOUR_S + 1e-6:
                self.out_of_reach.append(vehicle.name)
        self.p_kw, self.p_min_kw, self.p_max_kw = np.reshape(powers_kw, (-1, 3)).T
        self.growth = np.ones_like(self.p_kw)
        """What the engine multiplies even a fixed load by."""
        self._written_kw = np.full_like(self.p_kw, np.nan)

    def deliverable_kw(self, duration_s: float) -> Floats:
        """(2, vehicles): one that is there takes what it needs, or gives even at that cost."""
        now_s = self._time_s
        powers_kw = [
            (each.range_kw(kwh, now_s, duration_s)[0], each.discharge_kw * bool(each.left_s(now_s)))
            for each, kwh in self._needs_kwh.items()
        ]
        return np.reshape(powers_kw, (-1, 2)).T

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
