"""Numbers that people type with a unit, such as 60 kWh or $30/MWh."""

import re

_CURRENCY = r"(?:us|au?|ca?|nz)?\$|[€£¥₹]|usd|euros?|eur|gbp|chf|cad|aud|nzd|jpy|cny|inr|dollars?"
_CELL = re.compile(
    rf"'?(?P<before>{_CURRENCY})?\s*(?P<number>[-+\u2212\u2013\d.,'\u2019\s]+(?:e[+-]?\d+)?)"
    r"(?P<after>\D*)",
    re.IGNORECASE,
)
_WATTS = re.compile(r"(k|kilo|m|mega|g|giga)?(?:w|watts?)(h|hrs?|hours?)?")
_PRICE = re.compile(rf"(?:{_CURRENCY})?(?:(?:/|per)(.+))?")
_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_DIMENSIONS = {"kW": "power", "kWh": "energy", "per MWh": "price"}
_LONGEST_CELL = 80


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit. A cell without a unit, or without a number, stays whole."""
    match = _CELL.fullmatch(cell) if len(cell) <= _LONGEST_CELL else None
    if not match or not any(map(str.isdigit, match["number"])):
        return cell, ""
    return match["number"].strip(), (match["before"] or "") + match["after"].strip()


def factor_to(wanted: str, unit: str) -> float:
    """What turns a figure in `unit` into kW, kWh or a price per MWh. Raises `ValueError`."""
    if "mW" in unit:
        raise ValueError(f"{unit!r} may mean milli or mega; write MW for mega")
    found, factor = _read(re.sub(r"[\s.·⋅*()\[\]-]", "", unit.casefold()))
    if found == wanted:
        return factor
    what = f"a unit of {_DIMENSIONS[found]}, not" if found else "no known unit"
    raise ValueError(f"{unit!r} is {what} of {_DIMENSIONS[wanted]}; give the figure {_in(wanted)}")


def _read(unit: str) -> tuple[str | None, float]:
    if watts := _WATTS.fullmatch(unit):
        return "kWh" if watts[2] else "kW", _KILO[(watts[1] or "")[:1]]
    if unit and (price := _PRICE.fullmatch(unit)):
        per, kwh = _read(price[1] or "mwh")
        if per == "kWh":
            return "per MWh", 1e3 / kwh
    return None, 1.0


def _in(unit: str) -> str:
    return unit if unit.startswith("per") else f"in {unit}"
