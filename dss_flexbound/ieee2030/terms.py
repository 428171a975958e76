"""What the user says of an export: when its controls start, and who issues them."""

from datetime import date, datetime, time, timedelta
from typing import Any

from pydantic import Field, field_validator

from dss_flexbound.core.settings.export_formats import CsipAus
from dss_flexbound.core.validation import Settings

_YEARS = range(1971, 9000)


class Terms(Settings):
    start: datetime | date | None = None
    duration_s: int | None = Field(None, gt=0, lt=2**32)
    pen: int = Field(0, ge=0, lt=2**32)
    csip_aus: CsipAus | None = None

    @field_validator("start", mode="plain")
    @classmethod
    def _in_iso_8601(cls, value: Any) -> date:
        try:
            if not isinstance(value, date):
                text = value.strip().upper()
                value = (datetime if len(text) > 10 else date).fromisoformat(text)
            if value.year in _YEARS:
                return value
        except (ValueError, AttributeError):
            pass
        raise ValueError(
            f"write {str(value)!r:.40} as a date after 1970 such as 2027-01-31, "
            "or with a time as 2027-01-31T12:00 or 2027-01-31T12:00+10:00"
        )

    def first_start(self, time_of_day: time | None, now: datetime) -> datetime:
        """With its offset from UTC. `time_of_day` is the model's, if that has one."""
        start = self.start
        if start is None:
            start = now if time_of_day is None else now.date() + timedelta(now.time() > time_of_day)
        if not isinstance(start, datetime):
            start = datetime.combine(start, time_of_day or time())
        return (start if start.tzinfo else start.astimezone()).replace(microsecond=0)
