"""Stored energy, fuel and the vehicles' needs, carried from one time step to the next."""

from collections.abc import Mapping, Sequence

from dss_flexbound.core.model.energy import DAY_S, Vehicle
from dss_flexbound.opendss.devices.generator import Generators, burn_fuel
from dss_flexbound.opendss.devices.group import DeviceGroup
from dss_flexbound.opendss.devices.storage import Storages, stored_kwh
from dss_flexbound.opendss.engines.engine import Engine


class Ledger:
    """The engine keeps stored energy, but would run storage at the model's own power."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.needs_kwh: dict[Vehicle, float] = {}
        self._storage: Storages | None = None
        """That of this step's last hold."""
        self._generators_kw: dict[str, float] = {}
        self.committed_kw: Mapping[str, float] = {}

    def admit(self, vehicles: list[Vehicle], time_s: float) -> None:
        """A vehicle that is first seen during its stay has its whole need before it."""
        self.needs_kwh = {
            each: self.needs_kwh.get(each, each.energy_kwh if each.left_s(time_s) else 0.0)
            for each in vehicles
        }

    def follow(self, groups: Sequence[DeviceGroup]) -> None:
        self._generators_kw = {
            name: p_kw
            for group in groups
            if isinstance(group, Generators)
            for name, p_kw in zip(group.names, group.p_kw.tolist(), strict=True)
        }
        self._storage = next((each for each in groups if isinstance(each, Storages)), None)

    def advance(self, start_s: float, step_s: float, end_s: float) -> None:
        """The committed powers last for one step. Vehicles spend the rest on their baseline."""
        held_s = min(step_s, end_s - start_s)
        if self._storage:
            self._storage.carry_on(self.committed_kw, held_s)
        own_kw = self._generators_kw
        burn_fuel(
            self._engine, {n: self.committed_kw.get(n, kw) for n, kw in own_kw.items()}, held_s
        )
        for vehicle, need_kwh in self.needs_kwh.items():
            dispatched_kw = self.committed_kw.get(vehicle.name)
            need_kwh = vehicle.need_after_kwh(need_kwh, start_s, held_s, dispatched_kw)
            since_s = start_s + held_s
            if (arrived_s := end_s - (end_s - vehicle.arrival_s) % DAY_S) > start_s:
                need_kwh, since_s = vehicle.energy_kwh, max(since_s, arrived_s)
            self.needs_kwh[vehicle] = vehicle.need_after_kwh(need_kwh, since_s, end_s - since_s)
        self._storage, self.committed_kw = None, {}

    def energy_kwh(self) -> dict[str, float]:
        stored = stored_kwh(self._engine, self._engine.elements(Storages.kind))
        stored |= self._storage.stored_kwh if self._storage else {}
        return stored | {vehicle.name: need_kwh for vehicle, need_kwh in self.needs_kwh.items()}
