"""Loads: one OpenDSS load for each pair of conductors that a node draws power between."""

import cmath
import math
import re

from dss_flexbound.glm.buses import ANGLES_DEG, DELTA_PAIRS, TRIPLEX_NODES, conductors, live_phases
from dss_flexbound.glm.model import Object
from dss_flexbound.glm.script import Script, Value

_PARTS = ("power", "current", "impedance")
"""In the order of their voltage exponents."""
_MODELS = (1, 5, 2)
_ZIP_MODEL = 8
_BAND: dict[str, Value] = {"VMinpu": 0.6, "VMaxpu": 1.4}
"""Outside it OpenDSS turns a load into an impedance, which GridLAB-D does not."""
_DEMAND = re.compile(
    r"(?:constant_|base_)?(?:power|current|impedance|shunt)_?([A-Ca-c12N]{1,2})(?:_real|_reac)?"
)


def add_loads(script: Script, node: Object) -> None:
    suffixes = dict.fromkeys(
        match[1] for key in node.properties if (match := _DEMAND.fullmatch(key))
    )
    if not suffixes:
        return
    bus = script.bus(node)
    for suffix in suffixes:
        across = _across(node, suffix)
        if across is None:
            if any(_parts_va(node, suffix, 1.0, 1.0)) or suffix.islower():
                script.note(node, f"has no phase {suffix}, so its load there is left out")
            continue
        per_unit = _nominal_pu(node, across)
        parts = _parts_va(node, suffix, bus.base_volts, per_unit)
        terminal: dict[str, Value] = {
            "phases": 1,
            "bus1": bus.at(across),
            "conn": "delta" if len(across) > 1 else "wye",
            "kV": bus.base_volts * abs(per_unit) / 1e3,
        }
        for settings in _models(parts):
            script.new("Load", f"{node.name}_{suffix}", terminal | settings | _BAND)


def _across(node: Object, suffix: str) -> str | None:
    """The conductors that a property's suffix stands for, if the node has them."""
    if suffix in DELTA_PAIRS and "D" in node.phases():
        across = DELTA_PAIRS[suffix]
    else:
        across = suffix.removesuffix("N")
    known = across and len(set(across)) == len(across) and set(across) <= set(conductors(node))
    return across if known else None


def _nominal_pu(node: Object, across: str) -> complex:
    """The voltage across a load, over the bus's base."""
    if conductors(node) == "12":
        return cmath.rect(len(across), math.radians(ANGLES_DEG[live_phases(node)[0]]))
    first, *second = (cmath.rect(1, math.radians(ANGLES_DEG[phase])) for phase in across)
    return first - sum(second)


def _parts_va(node: Object, suffix: str, base_volts: float, per_unit: complex) -> list[complex]:
    """What the constant power, current and impedance parts draw at the base voltage."""

    def given(part: str, unit: str) -> complex:
        keys = [f"constant_{part}_{suffix}"]
        if node.kind in TRIPLEX_NODES:
            keys += [f"{part}_{suffix}", f"{part}{suffix}"]
        return sum(
            node.phasor(key, unit)
            + node.real(f"{key}_real", unit)
            + 1j * node.real(f"{key}_reac", unit)
            for key in keys
        )

    if base_va := node.real(f"base_power_{suffix}", "VA"):
        v_pu = base_volts / (node.real("nominal_voltage", "V") or base_volts)
        return [base_va * share * v_pu**n for n, share in enumerate(_zip_shares(node, suffix))]
    volts, ohm = base_volts * per_unit, given("impedance", "Ohm")
    siemens = given("shunt", "S") + (1 / ohm if ohm else 0)
    return [
        given("power", "VA"),
        volts * given("current", "A").conjugate(),
        abs(volts) ** 2 * siemens.conjugate(),
    ]


def _zip_shares(node: Object, suffix: str) -> list[complex]:
    """Of `base_power`, an apparent power. As in GridLAB-D, constant power makes up the sum."""
    shares = [node.real(f"{part}_fraction_{suffix}") for part in _PARTS[1:]]
    result = []
    for part, share in zip(_PARTS, [1 - sum(shares), *shares], strict=True):
        key = f"{part}_pf_{suffix}"
        if abs(pf := node.real(key, default=1.0)) > 1:
            raise node.error(key, "is no power factor. Give it from -1 to 1")
        result.append(round(share, 12) * complex(abs(pf), math.copysign(math.sqrt(1 - pf**2), pf)))
    return result


def _models(parts_va: list[complex]) -> list[dict[str, Value]]:
    """One ZIP load if its shares can be written, or else a load for each part."""
    total = sum(parts_va)
    p, q = [part.real for part in parts_va[::-1]], [part.imag for part in parts_va[::-1]]
    if sum(map(bool, parts_va)) > 1 and total.real and (total.imag or not any(q)):
        p = [part / total.real for part in p]
        q = [part / total.imag for part in q] if total.imag else p
        return [{**_power(total), "model": _ZIP_MODEL, "ZIPV": [*p, *q, 0]}]
    return [
        {**_power(va), "model": model} for va, model in zip(parts_va, _MODELS, strict=True) if va
    ]


def _power(va: complex) -> dict[str, Value]:
    return {"kW": va.real / 1e3, "kvar": va.imag / 1e3}
