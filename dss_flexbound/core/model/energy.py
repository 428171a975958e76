"""What energy allows a battery or a vehicle to do. Power is counted as injection."""

from dataclasses import dataclass

import numpy as np

DAY_S, HOUR_S = 86400.0, 3600.0


@dataclass(frozen=True)
class Battery:
    """The energy side of an OpenDSS `Storage`."""

    capacity_kwh: float
    reserve_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    idling_kw: float
    inverter_curve: tuple[tuple[float, ...], tuple[float, ...]] = ((0.0,), (1.0,))
    """DC kW, and the inverter's efficiency at each."""

    def inverter_efficiency(self, dc_kw: float) -> float:
        return float(np.interp(abs(dc_kw), *self.inverter_curve))

    def range_kw(self, stored_kwh: float, duration_s: float) -> tuple[float, float]:
        """The powers that just fill it, and just bring it to its reserve, in that time."""
        hours = duration_s / HOUR_S
        filling_kw = max(self.capacity_kwh - stored_kwh, 0.0) / self.charge_efficiency / hours
        emptying_kw = max(stored_kwh - self.reserve_kwh, 0.0) * self.discharge_efficiency / hours
        low, high = (
            dc_kw * self.inverter_efficiency(dc_kw) ** (1 if dc_kw > 0 else -1)
            for dc_kw in (-filling_kw - self.idling_kw, emptying_kw - self.idling_kw)
        )
        return low, high

    def stored_after_kwh(self, stored_kwh: float, p_kw: float, duration_s: float) -> float:
        """The battery stops at its reserve and when full, as it does in OpenDSS."""
        dc_kw = p_kw
        for _ in range(20):  # The efficiency depends, weakly, on the DC power that is sought.
            dc_kw = p_kw * self.inverter_efficiency(dc_kw) ** (-1 if p_kw > 0 else 1)
        out_kwh = (dc_kw + self.idling_kw) * duration_s / HOUR_S
        out_kwh *= 1 / self.discharge_efficiency if out_kwh > 0 else self.charge_efficiency
        least_kwh = min(self.reserve_kwh, stored_kwh)
        return min(max(stored_kwh - out_kwh, least_kwh), self.capacity_kwh)


@dataclass(frozen=True)
class Vehicle:
    """It comes every day. Equal times of arrival and departure mean a stay of a whole day."""

    name: str
    position: int
    arrival_s: float
    departure_s: float
    energy_kwh: float
    charge_kw: float
    discharge_kw: float

    def left_s(self, time_s: float) -> float:
        """The time to departure, or 0 while the vehicle is away."""
        stay_s = (self.departure_s - self.arrival_s) % DAY_S or DAY_S
        return max(stay_s - (time_s - self.arrival_s) % DAY_S, 0.0)

    def baseline_kw(self, need_kwh: float, time_s: float) -> float:
        """The remaining need over the remaining time, as far as the charger allows."""
        left_s = self.left_s(time_s)
        return -min(need_kwh * HOUR_S / left_s, self.charge_kw) if left_s else 0.0

    def range_kw(self, need_kwh: float, time_s: float, duration_s: float) -> tuple[float, float]:
        """From just meeting the need in that time, to needing the charger's rating ever after."""
        if not (left_s := self.left_s(time_s)):
            return 0.0, 0.0
        held_h = min(duration_s, left_s) / HOUR_S
        spare_kwh = max(self.charge_kw * left_s / HOUR_S - need_kwh, 0.0)
        high_kw = min(spare_kwh / held_h - self.charge_kw, self.discharge_kw)
        return -min(need_kwh / held_h, self.charge_kw), high_kw

    def need_after_kwh(
        self, need_kwh: float, time_s: float, duration_s: float, p_kw: float | None = None
    ) -> float:
        """Without `p_kw`, the vehicle charges at its baseline."""
        p_kw = self.baseline_kw(need_kwh, time_s) if p_kw is None else p_kw
        return max(need_kwh + p_kw * min(duration_s, self.left_s(time_s)) / HOUR_S, 0.0)
