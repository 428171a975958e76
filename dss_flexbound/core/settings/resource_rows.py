"""Which devices take part, and on what terms: the rows of a resource table."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_serializer, model_validator

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.text import plain_name
from dss_flexbound.core.modes import Mode
from dss_flexbound.core.validation import Settings

VEHICLE_COLUMNS = ("arrival", "departure", "energy_kwh", "charge_kw", "discharge_kw")
MOST_FAULTS = 200
_CLOCK = re.compile(r"(\d\d?)(?::([0-5]\d)(?::([0-5]\d))?)?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)

_Power = Annotated[float, Field(ge=-1e9, le=1e9)]


class ResourceRow(Settings):
    """One device's terms. What is left out follows the options."""

    name: str
    takes_part: bool = True
    p_min_kw: _Power | None = None
    p_max_kw: _Power | None = None
    flex: float | None = Field(None, ge=0, le=1)
    mode: Mode | None = None
    aggregator: str | None = None
    price_per_mwh: float | None = Field(None, ge=0, le=1e9)
    site: str | None = None
    """For envelopes: the meter that it is behind."""
    arrival: str | None = None
    departure: str | None = None
    """Times of day, as 18:30. With `energy_kwh` they make a load into a vehicle."""
    energy_kwh: float | None = Field(None, ge=0, le=1e9)
    charge_kw: float | None = Field(None, gt=0, le=1e9)
    """By default the load's kW."""
    discharge_kw: float | None = Field(None, ge=0, le=1e9)
    row: int | None = None
    """In the file that it was read from."""
    faults: tuple[str, ...] = ()
    """Found on reading. They wait for those that only the feeder shows, to be reported together."""

    @property
    def is_vehicle(self) -> bool:
        return None not in (self.arrival, self.departure, self.energy_kwh)

    @property
    def has_vehicle_cells(self) -> bool:
        return any(getattr(self, column) is not None for column in VEHICLE_COLUMNS)

    @property
    def bounds_kw(self) -> list[float]:
        """Those that are given."""
        return [kw for kw in (self.p_min_kw, self.p_max_kw) if kw is not None]

    @field_validator("site", "aggregator")
    @classmethod
    def _as_it_reads(cls, name: str | None) -> str | None:
        """A doubled or a no-break space would make a second site."""
        return (name and plain_name(name)) or None

    @field_validator("arrival", "departure")
    @classmethod
    def _is_time_of_day(cls, text: str | None) -> str | None:
        if text is not None:
            seconds_of_day(text)
        return text

    @model_validator(mode="after")
    def _bounds_in_order(self) -> Self:
        low, high = self.p_min_kw, self.p_max_kw
        if low is not None and high is not None and low > high:
            raise ValueError(f"p_min_kw ({low:g}) is above p_max_kw ({high:g}); swap them")
        return self

    @model_serializer(mode="wrap")
    def _without_blanks(self, handler: Any) -> dict[str, Any]:
        return {key: value for key, value in handler(self).items() if value not in (None, (), [])}


class RowFinder:
    """Finds a device's row, which may give the name in any letter case and without its class."""

    def __init__(self, rows: Iterable[ResourceRow]) -> None:
        self._rows = {row.name.casefold(): row for row in rows}

    def __call__(self, device: str) -> ResourceRow | None:
        key = device.casefold()
        return self._rows.get(key) or self._rows.get(key.partition(".")[2])


def names_generator(patterns: Iterable[str], device: str) -> bool:
    """Whether the device is a generator that fits a pattern, in which * stands for any text."""
    kind, _, name = device.casefold().partition(".")
    # Only * is special, so the brackets and question marks in a name stay text.
    forms = (re.sub(r"[?[]", r"[\g<0>]", each.casefold()) for each in patterns)
    return kind == "generator" and any(
        fnmatchcase(name, f.removeprefix("generator.")) for f in forms
    )


def seconds_of_day(text: str) -> float:
    """Of 18, 18:30, 18:30:00 or 6:30 PM."""
    if match := _CLOCK.fullmatch(text.strip()):
        hour, minute, second = (int(part or 0) for part in match.groups()[:3])
        if match[4] and 1 <= hour <= 12:
            return 3600.0 * (hour % 12 + 12 * (match[4].lower() == "p")) + 60 * minute + second
        if not match[4] and (hour, minute, second) <= (24, 0, 0):
            return 3600.0 * (hour % 24) + 60 * minute + second
    raise ValueError("not a time of day; write it as 18:30")


def table_error(faults: Iterable[tuple[ResourceRow, str]]) -> InputError:
    lines = [
        f"{f'row {row.row}, ' if row.row else ''}{row.name!r:.80}: {fault}" for row, fault in faults
    ]
    if len(lines) > MOST_FAULTS:
        lines[MOST_FAULTS:] = [f"and {len(lines) - MOST_FAULTS:,} more"]
    return InputError("\n  ".join(["Bad resource table:", *lines]))
