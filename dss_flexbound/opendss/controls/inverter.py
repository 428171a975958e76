"""The curves of the model's own inverter controls."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from dss_flexbound.core.model.curves import OwnCurves, Priority, clipped
from dss_flexbound.core.model.network import GROUND
from dss_flexbound.core.modes.mode import Points
from dss_flexbound.opendss.controls.positions import followers_of
from dss_flexbound.opendss.devices.element import Device
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import items, numbers, quoted

_KEYS = "Mode", "CombiMode", "VVC_Curve1", "VoltWatt_Curve", "RefReactivePower", "VoltWattYAxis"
_SENSING = "Voltage_CurveX_Ref", "Hysteresis_Offset", "MonVoltageCalc", "MonBus"
_PV_KEYS = "kVA", "Pmpp", "%Pmpp", "kvarMax", "kvarMaxAbs", "WattPriority", "PFPriority"
_REACH_PU = (0.5, 1.5)


class _Unmodelled(Exception):
    """The argument completes "because of"."""


def own_curves(
    engine: Engine, controls: Sequence[str], devices: Sequence[Device]
) -> dict[str, OwnCurves | str]:
    """For each PV system under these controls, its curves, or why it has none that we know."""
    by_name = {each.name.lower(): each for each in devices if each.kind == "PVSystem"}
    found: dict[str, OwnCurves | str] = {}
    for control in controls:
        reader = _Control(engine, control)
        for device in filter(None, (by_name.get(n.lower()) for n in followers_of(engine, control))):
            if isinstance(before := found.get(device.name, OwnCurves()), OwnCurves):
                try:
                    found[device.name] = reader.added_to(before, device)
                except _Unmodelled as cause:
                    found[device.name] = str(cause)
    return found


class _Control:
    def __init__(self, engine: Engine, name: str) -> None:
        self._engine, self._is_known = engine, name.startswith("InvControl.")
        keys = (*_KEYS, *_SENSING) if self._is_known else ()
        self._own = dict(zip(keys, map(str.lower, engine.properties(name, *keys)), strict=True))
        self._points = cache(self._read_points)

    def added_to(self, before: OwnCurves, device: Device) -> OwnCurves:
        if not self._is_known:
            raise _Unmodelled("an ExpControl")
        own = self._own
        mode = own["CombiMode"] if own["CombiMode"].startswith("vv_") else own["Mode"]
        if mode not in ("voltvar", "voltwatt", "vv_vw"):
            raise _Unmodelled(f"its mode {mode}")
        self._check_sensing(device)
        if (mode != "voltwatt" and before.volt_var) or (mode != "voltvar" and before.volt_watt):
            raise _Unmodelled("two controls with the same function")
        *texts, watt_first, pf_first = self._engine.properties(device.name, *_PV_KEYS)
        kva, pmpp_kw, percent, inject, absorb = (abs(float(text)) for text in texts)
        if mode != "voltvar":
            axis = own["VoltWattYAxis"]
            base_kw = {"pmpppu": pmpp_kw, "pctpmpppu": pmpp_kw * percent / 100, "kvaratingpu": kva}
            if axis not in base_kw:
                raise _Unmodelled(f"VoltWattYAxis={axis}")
            points = clipped(self._points(own["VoltWatt_Curve"]), 0.0, 1.0)
            before = replace(before, volt_watt=tuple((v, y * base_kw[axis]) for v, y in points))
        if mode == "voltwatt":
            return before
        if _is_yes(pf_first):
            raise _Unmodelled("PFPriority")
        points = clipped(self._points(own["VVC_Curve1"]), -1.0, 1.0)
        if not own["RefReactivePower"].startswith("varmax"):
            curve = tuple((v, y * kva) for v, y in points)
            return replace(before, volt_var=curve, priority=Priority.AVAILABLE)
        # The two limits may differ, so the curve gets a corner where it crosses zero.
        corners_pu = sorted({v for v, _ in clipped(points, 0.0, 1.0)})
        shares = np.interp(corners_pu, *np.transpose(points))
        kvar = (shares * np.where(shares > 0, inject, absorb)).tolist()
        curve = clipped(tuple(zip(corners_pu, kvar, strict=True)), -kva, kva)
        priority = Priority.ACTIVE if _is_yes(watt_first) else Priority.REACTIVE
        return replace(before, volt_var=curve, priority=priority)

    def _check_sensing(self, device: Device) -> None:
        reference, hysteresis, mean, buses = (self._own[key] for key in _SENSING)
        if reference != "rated":
            raise _Unmodelled(f"Voltage_CurveX_Ref={reference}")
        if float(hysteresis):
            raise _Unmodelled("Hysteresis_Offset")
        if mean != "avg" and len(device.pairs) > 1:
            raise _Unmodelled(f"MonVoltageCalc={mean}")
        if items(buses):
            raise _Unmodelled("MonBus")
        if any(device.conductors[second] != GROUND for _, second in device.pairs):
            raise _Unmodelled("a connection that OpenDSS's control measures to ground")

    def _read_points(self, curve: str) -> Points:
        """OpenDSS continues the outer segments."""
        asked = (f"? {quoted(f'XYCurve.{curve}.{axis}Array')}" for axis in "XY")
        x, y = (numbers(self._engine.command(each)) if curve else [] for each in asked)
        if len(x) < 2 or np.diff(x).min() < 0:
            raise _Unmodelled(f"the order of the points in XYCurve.{curve}")
        points = list(dict.fromkeys(zip(x, y, strict=True)))
        if len(points) < 2 or any(a[0] == b[0] or a[1] < b[1] for a, b in pairwise(points)):
            raise _Unmodelled(f"a step or a rise in XYCurve.{curve}")
        for end, inner, v_pu in ((0, 1, _REACH_PU[0]), (-1, -2, _REACH_PU[1])):
            (v0, y0), (v1, y1) = points[end], points[inner]
            if (v_pu - v0) * (v0 - v1) > 0:
                points[end] = v_pu, y0 + (y1 - y0) * (v_pu - v0) / (v1 - v0)
        return tuple(points)


def _is_yes(text: str) -> bool:
    return text.lower().startswith(("y", "t"))
