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


def battery_range_kw(battery: Battery, stored_kwh: float, duration_s: float) -> tuple[float, float]:
    """The powers that just fill it, and just bring it to its reserve, in that time."""
    hours = duration_s / HOUR_S
    filling_kw = max(battery.capacity_kwh - stored_kwh, 0.0) / battery.charge_efficiency / hours
    emptying_kw = max(stored_kwh - battery.reserve_kwh, 0.0) * battery.discharge_efficiency / hours
    low, high = (
        dc_kw * battery.inverter_efficiency(dc_kw) ** (1 if dc_kw > 0 else -1)
        for dc_kw in (-filling_kw - battery.idling_kw, emptying_kw - battery.idling_kw)
    )
    return low, high


def stored_after_kwh(battery: Battery, stored_kwh: float, p_kw: float, duration_s: float) -> float:
    """The battery stops at its reserve and when full, as it does in OpenDSS."""
    dc_kw = p_kw
    for _ in range(20):  # The efficiency depends, weakly, on the DC power that is sought.
        dc_kw = p_kw * battery.inverter_efficiency(dc_kw) ** (-1 if p_kw > 0 else 1)
    out_kwh = (dc_kw + battery.idling_kw) * duration_s / HOUR_S
    out_kwh *= 1 / battery.discharge_efficiency if out_kwh > 0 else battery.charge_efficiency
    least_kwh = min(battery.reserve_kwh, stored_kwh)
    return min(max(stored_kwh - out_kwh, least_kwh), battery.capacity_kwh)


def time_to_departure_s(arrival_s: float, departure_s: float, time_s: float) -> float:
    """0 while the vehicle is away. It comes every day; equal times mean a stay of a whole day."""
    stay_s = (departure_s - arrival_s) % DAY_S or DAY_S
    return max(stay_s - (time_s - arrival_s) % DAY_S, 0.0)


def vehicle_baseline_kw(need_kwh: float, left_s: float, charge_kw: float) -> float:
    """The remaining need over the remaining time, as far as the charger allows."""
    return -min(need_kwh * HOUR_S / left_s, charge_kw) if left_s > 0 else 0.0


def vehicle_range_kw(
    need_kwh: float, left_s: float, charge_kw: float, discharge_kw: float, duration_s: float
) -> tuple[float, float]:
    """From just meeting the need in that time, to needing the charger's rating ever after."""
    if left_s <= 0:
        return 0.0, 0.0
    held_h = min(duration_s, left_s) / HOUR_S
    spare_kwh = max(charge_kw * left_s / HOUR_S - need_kwh, 0.0)
    return -min(need_kwh / held_h, charge_kw), min(spare_kwh / held_h - charge_kw, discharge_kw)
