"""What has come on a HELICS input, in the type and the unit of its publication."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import helics as h

_ANY_UNIT = ("def", "any", "*")


@dataclass(frozen=True)
class Reading:
    """The numbers that came on a key, in the form in which they were sent."""

    key: str
    values: Sequence[float | complex]
    unit: str

    def __str__(self) -> str:
        return f"{', '.join(f'{value:.6g}' for value in self.values[:6])} {self.unit} on {self.key}"


def unit_of(news: Any) -> str:
    """Empty if the publication does not say."""
    unit = h.helicsInputGetInjectionUnits(news).strip()
    return "" if unit in _ANY_UNIT else unit


def text_of(news: Any) -> str:
    try:
        return h.helicsInputGetString(news)
    except UnicodeDecodeError as error:
        return error.object.decode(errors="replace")


def numbers_of(news: Any) -> Sequence[float | complex]:
    """Asked for in another type than they were sent in, HELICS would give a vector's norm."""
    match h.helicsInputGetPublicationType(news):
        case "double" | "int64":
            return [h.helicsInputGetDouble(news)]
        case "complex":
            return [complex(h.helicsInputGetComplex(news))]
        case "double_vector":
            return h.helicsInputGetVector(news)
        case "complex_vector":
            return h.helicsInputGetComplexVector(news)
    text = text_of(news).strip()
    try:
        if not text.startswith("["):
            return [complex(text.replace("i", "j")) if text.endswith(("i", "j")) else float(text)]
        items = json.loads(text.replace("-nan", "nan").replace("nan", "NaN"))
        return [complex(*each) if isinstance(each, list) else float(each) for each in items]
    except (ValueError, TypeError, OverflowError, RecursionError):
        raise ValueError(f"{text!r:.60} is no number, phasor or vector") from None
