"""GridLAB-D's numbers: real, rectangular or polar, with or without a unit."""

import cmath
import math
import re

_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_QUANTITY = re.compile(
    rf"(?P<first>[+-]?{_REAL})"
    rf"(?:\s*(?P<sign>[+-])\s*(?P<second>{_REAL})\s*(?P<form>[ijdr])|(?P<imaginary>[ij])\b)?"
    r"\s*(?P<unit>[A-Za-z%][\w/*%]*)?"
)
_LARGEST, _SMALLEST = 1e15, 1e-15
"""Beyond any quantity of a feeder; within these, no product of a few of them overflows."""
_METRES = {"m": 1, "cm": 0.01, "mm": 1e-3, "km": 1e3, "in": 0.0254, "ft": 0.3048, "yd": 0.9144}
_METRES |= {"mile": 1609.344, "mi": 1609.344, "kft": 304.8}
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "m": 1e-3}


def _prefixed(*symbols: str) -> dict[str, float]:
    return {prefix + symbol: size for prefix, size in _PREFIXES.items() for symbol in symbols}


# Each table holds units that convert into one another.
_DIMENSIONS: tuple[dict[str, float], ...] = (
    _METRES,
    _prefixed("V"),
    _prefixed("A"),
    _prefixed("S"),
    _prefixed("Ohm", "ohm"),
    _prefixed("VA", "W", "VAr", "VAR", "var"),
    {f"{ohm}/{unit}": 1 / size for unit, size in _METRES.items() for ohm in ("Ohm", "ohm")},
    {f"nF/{unit}": 1 / size for unit, size in _METRES.items()},
    {"s": 1, "sec": 1, "min": 60, "h": 3600},
    {"pu": 1, "pu*Ohm": 1, "unit": 1, "%": 0.01},
    {"Hz": 1},
)


def quantity(text: str, unit: str) -> complex:
    """The value in `unit`, which is also that of a bare number. Raises `ValueError`."""
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise ValueError("is not a number. Write it like 12.5, 3+4j, 7200-120d or 0.4 MVAr")
    first, second = float(match["first"]), float(f"{match['sign'] or ''}{match['second'] or 0}")
    if any(part and not _SMALLEST**2 < abs(part) < _LARGEST for part in (first, second)):
        raise ValueError("is out of range. Check its exponent")
    if match["form"] in ("d", "r"):
        value = cmath.rect(first, math.radians(second) if match["form"] == "d" else second)
    else:
        value = complex(0, first) if match["imaginary"] else complex(first, second)
    sizes = next(sizes for sizes in _DIMENSIONS if unit in sizes)
    given = match["unit"] or unit
    if given not in sizes:
        raise ValueError(f"has a unit that does not fit. Give it in {unit}")
    return value * (sizes[given] / sizes[unit])
