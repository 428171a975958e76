"""Naming parts of a feeder, to give them limits of their own or to choose what is watched.

A place is `customers`, a voltage level such as `0.48kV`, or a bus or node, in which `*` stands for
any text. `bus:` in front marks a bus whose name would read as one of the first two.
"""

import re
from typing import Annotated, Any, Self

from pydantic import Field, StringConstraints, model_validator

from dss_flexbound.core.validation import Settings

CUSTOMERS = "customers"

Place = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]


def level_kv(place: str) -> float | None:
    """The voltage level that a place names, if it names one."""
    match = re.fullmatch(r"(\d*\.?\d+) ?kv", place, re.IGNORECASE | re.ASCII)
    return float(match[1]) if match else None


def names_buses(place: str) -> bool:
    return place.casefold() != CUSTOMERS and level_kv(place) is None


class Limit(Settings):
    """Voltage limits of one place. As text it is `PLACE=LOW:HIGH`, and a side may be left out."""

    where: Place
    v_min_pu: float | None = Field(None, gt=0, lt=2)
    v_max_pu: float | None = Field(None, gt=0, lt=2)

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        where, _, band = data.rpartition("=")
        low, colon, high = (part.strip() for part in band.partition(":"))
        if not (where and colon):
            raise ValueError(f"write {data!r:.60} as PLACE=LOW:HIGH, such as 0.48kV=0.9:1.1")
        return {"where": where, "v_min_pu": low or None, "v_max_pu": high or None}

    @model_validator(mode="after")
    def _has_a_side(self) -> Self:
        if self.v_min_pu is None and self.v_max_pu is None:
            raise ValueError(f"give {self.where!r} a lower limit, an upper one or both")
        return self
