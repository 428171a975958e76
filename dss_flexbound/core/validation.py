"""Validated records, with all faults of an input reported together."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from dss_flexbound.core.errors import InputError

_MOST_FAULTS = 12


class Record(BaseModel):
    """Immutable data that a user may have typed."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, data: Any, source: str) -> Self:
        """Validate `data`, or raise an `InputError` that lists its faults under `source`."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            faults = [_describe(fault) for fault in error.errors()]
            if len(faults) > _MOST_FAULTS:
                faults[_MOST_FAULTS:] = [f"and {len(faults) - _MOST_FAULTS} more"]
            separator = "\n  " if len(faults) > 1 else " "
            raise InputError(separator.join([f"{source}:", *faults])) from None


class OpenRecord(Record):
    """A record to which other programs, and later releases, may add keys."""

    model_config = ConfigDict(extra="ignore")


class Settings(Record):
    """A record whose misspelt keys are answered with the nearest right one."""

    @model_validator(mode="wrap")
    @classmethod
    def _name_unknown_keys(cls, data: Any, handler: Any) -> Any:
        try:
            return handler(data)
        except ValidationError as error:
            faults = [cls._with_hint(fault) for fault in error.errors()]
            raise ValidationError.from_exception_data(cls.__name__, faults) from None

    @classmethod
    def _with_hint(cls, fault: Any) -> Any:
        if fault["type"] != "extra_forbidden" or len(fault["loc"]) > 1:
            return fault
        known = [field.alias or name for name, field in cls.model_fields.items()]
        close = get_close_matches(str(fault["loc"][0]).lower(), known, n=1)
        hint = f"did you mean '{close[0]}'?" if close else f"the keys are {', '.join(known)}"
        return fault | {"type": "value_error", "ctx": {"error": f"unknown key; {hint}"}}


def refuse_newer_format(data: Any, source: object) -> None:
    version = data.get("format_version") if isinstance(data, dict) else None
    if isinstance(version, int) and version > 1:
        raise InputError(
            f"{source} has format version {version}, and this release reads version 1. "
            "Upgrade dss-flexbound."
        )


def _describe(fault: Mapping[str, Any]) -> str:
    place = ".".join(str(part) for part in fault["loc"])
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] != "value_error" and isinstance(fault["input"], str | int | float):
        message += f" (got {fault['input']!r:.40})"
    return f"{place}: {message}" if place else message
