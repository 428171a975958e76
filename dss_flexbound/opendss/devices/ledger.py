"""Stored energy and the vehicles' needs, carried from one time step to the next."""

from collections.abc import Iterable, Mapping

from dss_flexbound.core.model.energy import DAY_S, HOUR_S, stored_after_kwh, vehicle_baseline_kw
from dss_flexbound.opendss.devices.group import DeviceGroup
from dss_flexbound.opendss.devices.storage import Storages, Store, stored_kwh
from dss_flexbound.opendss.devices.vehicle import Vehicle
from dss_flexbound.opendss.engines.engine import Engine


class Ledger:
    """The engine keeps stored energy, but would run storage at the model's own power."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.needs_kwh: dict[Vehicle, float] = {}
        self.stores: list[Store] = []
        """Those of this step's last hold."""
        self.committed_kw: Mapping[str, float] = {}

    def admit(self, vehicles: list[Vehicle], time_s: float) -> None:
        """A vehicle that is first seen during its stay has its whole need before it."""
        self.needs_kwh = {
            each: self.needs_kwh.get(each, each.energy_kwh if each.left_s(time_s) else 0.0)
            for each in vehicles
        }

    def follow(self, groups: Iterable[DeviceGroup]) -> None:
        self.stores = [s for each in groups if isinstance(each, Storages) for s in each.stores]

    def advance(self, start_s: float, step_s: float, end_s: float) -> None:
        """The committed powers last for one step. Vehicles spend the rest on their baseline."""
        held_s = min(step_s, end_s - start_s)
        for store in self.stores:
            p_kw = self.committed_kw.get(store.name, store.p_kw)
            store.carry_on(stored_after_kwh(store.battery, store.stored_kwh, p_kw, held_s))
        for vehicle, need_kwh in self.needs_kwh.items():
            dispatched_kw = self.committed_kw.get(vehicle.name)
            need_kwh = _need_after_kwh(vehicle, need_kwh, start_s, held_s, dispatched_kw)
            since_s = start_s + held_s
            if (arrived_s := end_s - (end_s - vehicle.arrival_s) % DAY_S) > start_s:
                need_kwh, since_s = vehicle.energy_kwh, max(since_s, arrived_s)
            self.needs_kwh[vehicle] = _need_after_kwh(vehicle, need_kwh, since_s, end_s - since_s)
        self.stores, self.committed_kw = [], {}

    def energy_kwh(self) -> dict[str, float]:
        engine = self._engine
        stored = {name: stored_kwh(engine, at) for name, at in engine.elements("Storage").items()}
        # During a hold, the engine's figure for a moved element is a stand-in.
        stored |= {store.name: store.stored_kwh for store in self.stores}
        return stored | {vehicle.name: need_kwh for vehicle, need_kwh in self.needs_kwh.items()}


def _need_after_kwh(
    vehicle: Vehicle, need_kwh: float, time_s: float, duration_s: float, p_kw: float | None = None
) -> float:
    left_s = vehicle.left_s(time_s)
    if p_kw is None:
        p_kw = vehicle_baseline_kw(need_kwh, left_s, vehicle.charge_kw)
    return max(need_kwh + p_kw * min(duration_s, left_s) / HOUR_S, 0.0)
