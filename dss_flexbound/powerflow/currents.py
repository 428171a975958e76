"""The kernels for the devices' powers and currents, and for their derivatives.

A pair of terminals with voltage u and power S injects i = conj(S / u). Units are volts, amperes
and kVA. A block over pairs has each pair's real part and then its imaginary part.
"""

from typing import Any, NamedTuple

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.compiled import kernel
from dss_flexbound.core.model.curves import Priority
from dss_flexbound.powerflow.lanes import Indices, any_lane, full, get, put, sqrt, where

VA_PER_KVA = 1e3
CURVE_ROWS = 5
_NONE, _REACTIVE = Priority.NONE.value, Priority.REACTIVE.value
_AVAILABLE = Priority.AVAILABLE.value


class DeviceTables(NamedTuple):
    """Branches stand in the order of their devices."""

    u0: Floats
    follow: float
    """1, or 0 if currents are taken at the operating point's voltages."""
    nominal: Floats
    """(devices, 3): kW, kvar, and the kvar that follow each further kW."""
    inverter: Ints
    """Of each device, or −1."""
    starts: Indices
    """Of each device's branches."""
    pair: Indices
    per_volt: Floats
    """(branches, 2): in per unit of its rating, and towards what its device measures."""
    pieces: Floats
    """(piece, branch, 6): a₀, a₁, a₂ for p and then for q, times the branch's share."""
    law: Floats
    """(inverters, 7): the law's per_kw, constant, shift and priority; then the kVA, and the most
    kvar to inject and to absorb."""
    curve: Indices
    """(inverters, 3): where the corners of volt-var start, those of volt-watt, and the end."""
    corners: Floats
    """(corners, 3): voltage, value, and the slope from there on."""


class Loading(NamedTuple):
    """The devices' state, in blocks. A part that is not asked for has no blocks."""

    pairs: Floats
    """|u|, kW and kvar of each pair."""
    q_kvar: Floats
    response: Floats
    """The inverters' ∂q/∂setpoint."""
    slopes: Floats
    """∂kW/∂|u| and ∂kvar/∂|u| of each pair."""
    factors: Floats
    """For p and for q, of each branch."""
    curves: Floats
    """Of each inverter: the measured voltage, ∂q/∂v, ∂p/∂v, and ∂p and ∂q by the power asked."""


@kernel
def _on_curve(corners: Floats, start: int, stop: int, v_pu: Any) -> tuple[Any, Any]:
    """The value and the slope."""
    slope = 0 * v_pu
    value = slope + corners[start, 1]
    for e in range(start, stop):
        past = v_pu > corners[e, 0]
        value = where(past, corners[e, 1] + corners[e, 2] * (v_pu - corners[e, 0]), value)
        slope = where(past, corners[e, 2], slope)
    return value, slope


@kernel
def _room(kva: float, power: Any) -> tuple[Any, Any]:
    """What one power leaves for the other, and its slope, which is kept finite."""
    square = kva * kva - power * power
    room, least = sqrt(where(square > 0, square, 0)), 0.02 * kva + 1e-9
    return room, (0 - power) / where(room > least, room, least)


@kernel
def _inverter(
    tables: DeviceTables, own: int, setpoint: float, p: Any, v_pu: Any
) -> tuple[Any, Any, Any, Any, Any, Any, Any]:
    """`ReactiveLaw.powers`: p, q, ∂q/∂setpoint, and the last four rows of `Loading.curves`."""
    law, corners, curve = tables.law, tables.corners, tables.curve
    start, middle, stop = curve[own, 0], curve[own, 1], curve[own, 2]
    priority, kva = law[own, 3], law[own, 4]
    shape = slope = p_by_v = zero = 0 * p
    p_by_p = zero + 1
    if middle < stop:
        most, fall = _on_curve(corners, middle, stop, v_pu)
        cut = p > most
        p, p_by_v, p_by_p = where(cut, most, p), where(cut, fall, zero), where(cut, zero, p_by_p)
    if start < middle:
        shape, slope = _on_curve(corners, start, middle, v_pu - law[own, 2] * (setpoint - 1))
    if priority == _NONE:
        response = shape + law[own, 0] * p + law[own, 1]
        q, q_by_v, q_by_p = setpoint * response, setpoint * slope, zero + setpoint * law[own, 0]
    else:
        response, q, q_by_v, q_by_p = zero - law[own, 2] * slope, shape, slope, zero
    if priority == _REACTIVE:
        room, turn = _room(kva, q)
        sign = where(p > 0, zero + 1, zero - 1)
        cut = sign * p > room
        p, p_by_v = where(cut, sign * room, p), where(cut, sign * turn * q_by_v, p_by_v)
        p_by_p = where(cut, zero, p_by_p)
    elif priority != _NONE:
        room, turn = _room(kva, p)
        sign = where(q > 0, zero + 1, zero - 1)
        if priority == _AVAILABLE:
            q, q_by_v, q_by_p = q * room / kva, q_by_v * room / kva, q * turn / kva
            room, turn = where(q > 0, zero + law[own, 5], zero + law[own, 6]), zero
        cut = sign * q > room
        q, q_by_v = where(cut, sign * room, q), where(cut, zero, q_by_v)
        q_by_p = where(cut, sign * turn, q_by_p)
    return p, q, response, q_by_v + q_by_p * p_by_v, p_by_v, p_by_p, q_by_p * p_by_p


@kernel
def load(
    tables: DeviceTables, band: Floats, setpoints: Floats, dp_kw: Floats, du: Floats, at: Loading
) -> None:
    """Fill `at`. Without setpoints, the inverters give the operating point's reactive power.

    `dp_kw` is (blocks, resources, 1 or 2, lanes); a second part is reactive power on top.
    """
    u0, follow, nominal, inverter, starts, pair, per_volt, pieces, law, curve, _ = tables
    pairs, q_kvar, response, slopes, factors, curves = at
    reports, derives, zero = len(q_kvar) > 0, len(slopes) > 0, full(du, 0)
    count, resources, parts = len(u0) // 2, dp_kw.shape[1], dp_kw.shape[2]
    for block in range(len(du)):
        first = block * count
        for k in range(count):
            row = first + k
            re = u0[2 * k] + follow * get(du, 2 * row)
            im = u0[2 * k + 1] + follow * get(du, 2 * row + 1)
            put(pairs, 3 * row, sqrt(re * re + im * im + 1e-12))
            put(pairs, 3 * row + 1, zero)
            put(pairs, 3 * row + 2, zero)
            if derives:
                put(slopes, 2 * row, zero)
                put(slopes, 2 * row + 1, zero)
        for device in range(len(nominal)):
            row = (block * resources + device) * parts
            change = get(dp_kw, row) if device < resources else zero
            p, q = nominal[device, 0] + change, nominal[device, 1] + nominal[device, 2] * change
            own = inverter[device]
            per_unit = measured = q_by_v = p_by_v = q_by_p = zero
            p_by_p = zero + 1
            if own >= 0 and len(setpoints):
                if curve[own, 0] < curve[own, 2]:
                    for e in range(starts[device], starts[device + 1]):
                        size = get(pairs, 3 * (first + pair[e]))
                        if not follow:
                            along = u0[2 * pair[e]] * get(du, 2 * (first + pair[e]))
                            along += u0[2 * pair[e] + 1] * get(du, 2 * (first + pair[e]) + 1)
                            size += along / size
                        measured += per_volt[e, 1] * size
                    p, q, per_unit, q_by_v, p_by_v, p_by_p, q_by_p = _inverter(
                        tables, own, setpoints[own], p, measured
                    )
                else:
                    per_unit, q_by_p = (
                        law[own, 0] * p + law[own, 1],
                        zero + law[own, 0] * setpoints[own],
                    )
                    q = setpoints[own] * per_unit
            if parts == 2 and device < resources:
                q += get(dp_kw, row + 1)
            if own >= 0 and reports:
                row = block * len(law) + own
                put(q_kvar, row, q)
                put(response, row, per_unit)
                if derives:
                    for k, each in enumerate((measured, q_by_v, p_by_v, p_by_p, q_by_p)):
                        put(curves, CURVE_ROWS * row + k, each)
            for e in range(starts[device], starts[device + 1]):
                row = first + pair[e]
                v = get(pairs, 3 * row) * per_volt[e, 0]
                high, low = v > band[1, e], band[0, e] >= v
                outside = any_lane(high) | any_lane(low)
                for part in range(2):
                    j = 3 * part
                    a0, a1 = full(du, pieces[1, e, j]), full(du, pieces[1, e, j + 1])
                    a2 = full(du, pieces[1, e, j + 2])
                    if outside:
                        a0 = where(high, pieces[2, e, j], where(low, pieces[0, e, j], a0))
                        a1 = where(high, pieces[2, e, j + 1], where(low, pieces[0, e, j + 1], a1))
                        a2 = where(high, pieces[2, e, j + 2], where(low, pieces[0, e, j + 2], a2))
                    power, factor = q if part else p, a0 + v * (a1 + v * a2)
                    put(pairs, 3 * row + 1 + part, get(pairs, 3 * row + 1 + part) + power * factor)
                    if derives:
                        slope = power * (a1 + 2 * v * a2) * per_volt[e, 0]
                        put(slopes, 2 * row + part, get(slopes, 2 * row + part) + slope)
                        put(factors, 2 * (block * len(pair) + e) + part, factor)


@kernel
def currents(u0: Floats, follow: float, i0: Floats, du: Floats, pairs: Floats, out: Floats) -> None:
    """Each pair's current, less `i0`."""
    count = len(u0) // 2
    for block in range(len(du)):
        for k in range(count):
            row = block * count + k
            re = u0[2 * k] + follow * get(du, 2 * row)
            im = u0[2 * k + 1] + follow * get(du, 2 * row + 1)
            scale = VA_PER_KVA / (get(pairs, 3 * row) * get(pairs, 3 * row))
            p, q = get(pairs, 3 * row + 1) * scale, get(pairs, 3 * row + 2) * scale
            put(out, 2 * row, p * re + q * im - i0[2 * k])
            put(out, 2 * row + 1, p * im - q * re - i0[2 * k + 1])


@kernel
def pull_back(tables: DeviceTables, du: Floats, at: Loading, adjoint: Floats, out: Floats) -> None:
    """Dᵀ·adjoint, with each lane's own D = ∂i/∂u."""
    u0, follow, _, inverter, starts, pair, per_volt, _, _, curve, corners = tables
    pairs, _, _, slopes, factors, curves = at
    count = len(u0) // 2
    for block in range(len(du)):
        first = block * count
        # First `out` gathers what the inverters' curves add to the derivative by each |u|.
        for k in range(count):
            put(out, 2 * (first + k), 0)
        for device in range(len(inverter) if len(corners) else 0):
            own = inverter[device]
            if own < 0 or curve[own, 0] == curve[own, 2]:
                continue
            by_kw = by_kvar = full(du, 0)
            for e in range(starts[device], starts[device + 1]):
                row = first + pair[e]
                re = u0[2 * pair[e]] + follow * get(du, 2 * row)
                im = u0[2 * pair[e] + 1] + follow * get(du, 2 * row + 1)
                scale = VA_PER_KVA / (get(pairs, 3 * row) * get(pairs, 3 * row))
                by_q = (get(adjoint, 2 * row) * im - get(adjoint, 2 * row + 1) * re) * scale
                by_kvar += by_q * get(factors, 2 * (block * len(pair) + e) + 1)
                by_p = (get(adjoint, 2 * row) * re + get(adjoint, 2 * row + 1) * im) * scale
                by_kw += by_p * get(factors, 2 * (block * len(pair) + e))
            row = CURVE_ROWS * (block * len(curve) + own)
            by_v = by_kvar * get(curves, row + 1) + by_kw * get(curves, row + 2)
            for e in range(starts[device], starts[device + 1]):
                row = first + pair[e]
                put(out, 2 * row, get(out, 2 * row) + per_volt[e, 1] * by_v)
        for k in range(count):
            row = first + k
            re = u0[2 * k] + follow * get(du, 2 * row)
            im = u0[2 * k + 1] + follow * get(du, 2 * row + 1)
            inverse = 1 / get(pairs, 3 * row)
            scale = follow * VA_PER_KVA * inverse * inverse
            a, b = get(adjoint, 2 * row) * scale, get(adjoint, 2 * row + 1) * scale
            p, q = get(pairs, 3 * row + 1), get(pairs, 3 * row + 2)
            radial = get(out, 2 * row)
            radial += (a * re + b * im) * (get(slopes, 2 * row) - 2 * p * inverse)
            radial += (a * im - b * re) * (get(slopes, 2 * row + 1) - 2 * q * inverse)
            radial *= inverse
            put(out, 2 * row, a * p - b * q + radial * re)
            put(out, 2 * row + 1, a * q + b * p + radial * im)


@kernel
def by_nominal_power(
    tables: DeviceTables,
    du: Floats,
    at: Loading,
    adjoint: Floats,
    kvar_per_kw: Floats,
    by_kw: Floats,
    by_kvar: Floats,
) -> None:
    """Turn derivatives by current into those by each resource's kW and each inverter's kvar."""
    u0, follow, _, inverter, starts, pair, _, _, law, _, _ = tables
    pairs, _, _, _, factors, curves = at
    for block in range(len(du)):
        for device in range(len(kvar_per_kw)):
            by_p = by_q = full(du, 0)
            for e in range(starts[device], starts[device + 1]):
                row, branch = block * (len(u0) // 2) + pair[e], block * len(pair) + e
                re = u0[2 * pair[e]] + follow * get(du, 2 * row)
                im = u0[2 * pair[e] + 1] + follow * get(du, 2 * row + 1)
                scale = VA_PER_KVA / (get(pairs, 3 * row) * get(pairs, 3 * row))
                a, b = get(adjoint, 2 * row) * scale, get(adjoint, 2 * row + 1) * scale
                by_p += (a * re + b * im) * get(factors, 2 * branch)
                by_q += (a * im - b * re) * get(factors, 2 * branch + 1)
            if inverter[device] < 0:
                by_p += kvar_per_kw[device] * by_q
            else:
                row = block * len(law) + inverter[device]
                put(by_kvar, row, by_q)
                by_p *= get(curves, CURVE_ROWS * row + 3)
                by_p += by_q * get(curves, CURVE_ROWS * row + 4)
            put(by_kw, block * len(kvar_per_kw) + device, by_p)
