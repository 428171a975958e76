"""What a DERControl asks for, in the units, signs and integers of IEEE 2030.5-2018."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.modes import InverterMode
from dss_flexbound.core.modes.mode import Points, Rules

Fields = dict[str, Any]
"""XML elements by tag, in the schema's order. A list repeats its tag."""

_INT16, _UINT16, _INT32 = 2**15 - 1, 2**16 - 1, 2**31 - 1
_MULTIPLIERS = range(-9, 10)
_WHOLE = 10_000
"""100%, in hundredths of a percent."""
_SET_MAX_W, _SET_MAX_VAR = 1, 2
_VOLT_VAR, _VOLT_WATT = 11, 12
_MOST_POINTS = 10
_NOISE = 1e-5
"""Of a step. A value this close to an integer is that integer."""


@dataclass(frozen=True)
class Inverter:
    """The ratings that its percentages refer to."""

    name: str
    kva: float
    inject_kvar: float
    absorb_kvar: float
    volts: float
    """1 pu of its curves."""
    can_charge: bool
    watt_base_kw: float | None = None
    """What its volt-watt curve is a share of; by default the kVA."""

    def percent_of_vars(self, q_kvar: float) -> float:
        inject, absorb = self._var_scales
        return 100 * q_kvar / (inject if q_kvar > 0 else absorb)

    @property
    def _var_scales(self) -> tuple[float, float]:
        """A limit of zero can be no scale."""
        return self.inject_kvar or self.kva or 1.0, self.absorb_kvar or self.kva or 1.0

    def der_settings(self, controls: Fields) -> dict[str, float]:
        """The DERSettings that these controls rely on, in W, var and V."""
        settings = {}
        if "opModVoltWatt" in controls:
            settings["setMaxW"] = 1e3 * (
                self.kva if self.watt_base_kw is None else self.watt_base_kw
            )
        if controls.keys() & {"opModFixedVar", "opModVoltVar"}:
            inject, absorb = self._var_scales
            settings |= {"setMaxVar": 1e3 * inject, "setMaxVarNeg": -1e3 * absorb}
        if controls.keys() & {"opModVoltVar", "opModVoltWatt"}:
            settings |= {"setVRef": self.volts, "setVRefOfs": 0.0}
        return {name: round(value, 6) for name, value in settings.items()}


def site_limits(export_kw: float, import_kw: float) -> Fields:
    """CSIP-AUS's limits on net power, rounded down."""
    return {"csipaus:opModImpLimW": _watts(import_kw), "csipaus:opModExpLimW": _watts(export_kw)}


def neighbours(
    inverter: Inverter, mode: InverterMode, setpoint: float, rules: Rules
) -> list[float]:
    """The nearest setpoints below and above that the protocol can carry.

    A curve's points have nine decimals in pu, which no power flow resolves, so it stays as it is.
    """
    if any(mode.curves(setpoint, inverter.kva, rules)):
        return [setpoint]
    if mode.per_kw:
        cosine = _cosine(setpoint * mode.per_kw)
        step = 10.0 ** _finest(cosine, _UINT16)
        cosines = (min(max(count, 1) * step, 1.0) for count in _either_side(cosine / step))
        ends = [
            math.copysign(math.tan(math.acos(each)) / mode.per_kw, setpoint) for each in cosines
        ]
    else:
        hundredths = 100 * inverter.percent_of_vars(setpoint * mode.constant)
        ends = [setpoint * count / (hundredths or 1) for count in _either_side(hundredths)]
    return sorted(ends)


def inverter_controls(
    inverter: Inverter, mode: InverterMode, setpoint: float, rules: Rules
) -> Fields:
    """For a setpoint from `neighbours`. A curve stands where the link to it belongs."""
    curves, controls = mode.curves(setpoint, inverter.kva, rules), {}
    if mode.per_kw and (mode.constant or curves.volt_var):
        raise InputError(f"No IEEE 2030.5 control has the reactive power of {mode.name} mode.")
    if mode.per_kw:
        gamma = setpoint * mode.per_kw
        # Excitation is true while it absorbs vars. As q = γ·p, charging turns that round.
        if inverter.can_charge:
            controls["opModFixedPFAbsorbW"] = _power_factor(gamma, absorbs=gamma > 0)
        controls["opModFixedPFInjectW"] = _power_factor(gamma, absorbs=gamma < 0)
    elif curves.volt_var:
        controls["opModVoltVar"] = _volt_var(inverter, curves.volt_var)
    else:
        controls["opModFixedVar"] = _fixed_var(inverter, setpoint * mode.constant)
    if curves.volt_watt:
        percent = tuple((v_pu, 100 * share) for v_pu, share in curves.volt_watt)
        controls["opModVoltWatt"] = _curve(inverter, _VOLT_WATT, percent, _SET_MAX_W)
    return controls


def _watts(kw: float) -> Fields:
    (value,), multiplier = _scaled([Decimal(repr(kw)) * 1000], _INT16, 0, math.floor)
    return {"multiplier": multiplier, "value": value}


def _cosine(gamma: float) -> float:
    return 1 / math.hypot(1.0, gamma)


def _power_factor(gamma: float, *, absorbs: bool) -> Fields:
    (value,), multiplier = _scaled([Decimal(_cosine(gamma))], _UINT16, -3, round)
    return {"displacement": value, "excitation": absorbs, "multiplier": multiplier}


def _fixed_var(inverter: Inverter, q_kvar: float) -> Fields:
    value = round(100 * inverter.percent_of_vars(q_kvar))
    if abs(value) > _WHOLE:
        raise InputError(
            f"{inverter.name} is to hold {q_kvar:g} kvar, which is {abs(value) / 100:g}% of its "
            "limit, and IEEE 2030.5 ends at 100%. Lower the setpoint, or raise that limit."
        )
    return {"refType": _SET_MAX_VAR, "value": value}


def _volt_var(inverter: Inverter, shares: Points) -> Fields:
    """Percentages end at the limits on kvar, and change their scale at zero if those differ."""
    low, high = -inverter.absorb_kvar, inverter.inject_kvar
    points = tuple((v_pu, share * inverter.kva) for v_pu, share in shares)
    corners = sorted([*points, *_crossings(points, {low, high, high if high == -low else 0.0})])
    percent = tuple((v, inverter.percent_of_vars(min(max(q, low), high))) for v, q in corners)
    return _curve(inverter, _VOLT_VAR, percent, _SET_MAX_VAR)


def _crossings(points: Points, levels: set[float]) -> Iterator[tuple[float, float]]:
    for (x0, y0), (x1, y1) in pairwise(points):
        for level in levels:
            if min(y0, y1) + 1e-9 < level < max(y0, y1) - 1e-9:
                yield x0 + (x1 - x0) * (level - y0) / (y1 - y0), level


def _curve(inverter: Inverter, curve_type: int, percent: Points, reference: int) -> Fields:
    if len(percent) > _MOST_POINTS:
        raise InputError(
            f"A curve of {inverter.name} has {len(percent)} points, with those at its limits on "
            f"kvar, and IEEE 2030.5 takes {_MOST_POINTS}. Solve with fewer."
        )
    x, x_multiplier = _scaled([Decimal(100 * v_pu) for v_pu, _ in percent], _INT32, -2, round)
    y, y_multiplier = _scaled([Decimal(each) for _, each in percent], _INT32, -2, round)
    return {
        "CurveData": [{"xvalue": a, "yvalue": b} for a, b in zip(x, y, strict=True)],
        "curveType": curve_type,
        "xMultiplier": x_multiplier,
        "yMultiplier": y_multiplier,
        "yRefType": reference,
    }


def _either_side(steps: float) -> tuple[int, int]:
    return math.floor(steps + _NOISE), math.ceil(steps - _NOISE)


def _finest(size: float, most: int) -> int:
    """The lowest power of ten in which `size` is at most `most`."""
    for multiplier in _MULTIPLIERS:
        if size <= most * 10.0**multiplier * (1 + 1e-12):
            return multiplier
    raise InputError(f"{size:g} is more than IEEE 2030.5 can carry. Correct that figure.")


def _scaled(
    values: list[Decimal], most: int, usual: int, rounding: Callable[[Decimal], int]
) -> tuple[list[int], int]:
    """Integers and their power of ten: the finest, without needless zeros beyond the `usual`."""
    multiplier = _finest(float(max(map(abs, values))), most)
    counts = [rounding(value.scaleb(-multiplier)) for value in values]
    while multiplier < usual and not any(count % 10 for count in counts):
        counts, multiplier = [count // 10 for count in counts], multiplier + 1
    return counts, multiplier
