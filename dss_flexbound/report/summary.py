"""The totals of one feeder's run, and whether its promise held."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.results.result import PASSED
from dss_flexbound.cosim.results.rows import COUNTED
from dss_flexbound.report.source import Day

_BROKEN_TERMS = r"(?:^| )(?:outside_range|both_directions|beyond_device)(?: |$)"
_COLUMNS: dict[Direction, tuple[str, str, int]] = {
    "up": ("dp_plus_kw", "available_plus_kw", 1),
    "down": ("dp_minus_kw", "available_minus_kw", -1),
}


@dataclass(frozen=True)
class Offered:
    """One direction. All figures are sizes, ≥ 0."""

    mean_kw: float
    range_kwh: float
    available_kwh: float
    dispatched_kwh: float
    causes: dict[str, int]
    """In how many intervals each ended the range, the most frequent first."""


@dataclass(frozen=True)
class Summary:
    """The counts are of intervals."""

    intervals: int
    offered: dict[Direction, Offered]
    limited: int
    """Where the range was narrower than what the devices could give."""
    not_passed: int
    v_span_pu: tuple[float, float] | None
    violating: int
    """With a violation of any promised quantity."""
    broken: int
    """With a violation, although the dispatch kept to a checked range."""
    unpromised: int
    """With a violation that no promise covered."""
    tolerated: int
    """With a node outside its true limits, and none outside those that were promised."""
    outside: int
    """With a node outside its true limits."""
    out_after_controls: int
    """Where the reaction of regulators and capacitors took a voltage further out of limits."""
    flagged: int
    quantities: dict[str, str]
    """The lines on each monitored quantity other than voltage, by their label."""

    @staticmethod
    def of(day: Day) -> "Summary":
        rows = day.rows
        width_kw = rows.dp_plus_kw - rows.dp_minus_kw
        passed = rows.status.isin(PASSED)
        # A dispatch without a power flow has no count, and is anything but safe.
        by_voltage = rows.violations.ne(0)
        violating = by_voltage | rows[[count for _, count in COUNTED]].gt(0).any(axis=1)
        covered = passed & ~rows["flags"].str.contains(_BROKEN_TERMS)
        solved = rows.v_min_pu.notna().any()
        return Summary(
            intervals=len(rows),
            offered={direction: _offered(day, direction) for direction in _COLUMNS},
            limited=_count(width_kw < 0.999 * (rows.available_plus_kw - rows.available_minus_kw)),
            not_passed=_count(~passed),
            v_span_pu=(rows.v_min_pu.min(), rows.v_max_pu.max()) if solved else None,
            violating=_count(violating),
            broken=_count(violating & covered),
            unpromised=_count(violating & ~covered),
            tolerated=_count(rows.out_of_limits.ne(0) & ~by_voltage),
            outside=_count(rows.out_of_limits.ne(0) | by_voltage),
            out_after_controls=_count(_worse_after_controls(day)),
            flagged=_count(rows["flags"].ne("")),
            quantities=dict(_quantity_lines(rows)),
        )

    def lines(self) -> dict[str, str]:
        """What is worth saying, by its label."""
        share = f"in {{}} of {self.intervals} intervals".format
        up, down = self.offered.values()
        lines = {
            "Grid limits the range": share(self.limited),
            "Dispatched": f"{up.dispatched_kwh:,.0f} kWh up, {down.dispatched_kwh:,.0f} kWh down",
            "Voltages": "{:.4f} to {:.4f} pu".format(*self.v_span_pu)
            if self.v_span_pu
            else "unsolved",
            "Violations": share(self.violating) if self.violating else "none",
        }
        if self.tolerated:
            lines["Outside true limits"] = share(self.outside)
        if self.out_after_controls:
            lines["Outside after controls"] = share(self.out_after_controls)
        lines |= self.quantities
        if self.not_passed:
            lines["No secure range found"] = f"{share(self.not_passed)} (see the status column)"
        if self.flagged:
            lines["Flagged"] = f"{share(self.flagged)} (see the flags column)"
        return lines


def _quantity_lines(rows: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """Each quantity's highest value and its violations, labelled after the run's columns."""
    for (highest, violations), quantity in COUNTED.items():
        if rows[highest].notna().any():
            value = quantity.format(rows[highest].max(), with_unit=True)
            of_what = " of a rating" if highest == "max_loading" else ""
            yield highest.replace("max_", "Highest "), value + of_what
            count = _count(rows[violations].gt(0))
            text = f"in {count} of {len(rows)} intervals" if count else "none"
            yield violations.replace("_", " ").capitalize(), text


def _offered(day: Day, direction: Direction) -> Offered:
    rows, hours = day.rows, day.interval_s / 3600
    range_column, available_column, sign = _COLUMNS[direction]
    causes = rows[f"{direction}_limited_by"]
    return Offered(
        mean_kw=abs(rows[range_column].mean()),
        range_kwh=abs(rows[range_column].sum()) * hours,
        available_kwh=abs(rows[available_column].sum()) * hours,
        dispatched_kwh=abs((sign * rows.dispatched_kw).clip(lower=0).sum()) * hours,
        causes=causes[causes != ""].value_counts().to_dict(),
    )


def _worse_after_controls(day: Day) -> pd.Series:
    """By the widest limits of any place, since a row does not say where its extremes lie."""
    rows, options = day.rows, day.options
    lowest_pu = min([options.v_min_pu, *(each.v_min_pu or 2 for each in options.limits)])
    highest_pu = max([options.v_max_pu, *(each.v_max_pu or 0 for each in options.limits)])
    below_pu = rows.v_min_pu.clip(upper=lowest_pu) - rows.v_min_after_controls_pu
    above_pu = rows.v_max_after_controls_pu - rows.v_max_pu.clip(lower=highest_pu)
    return (below_pu > TOLERANCE_PU) | (above_pu > TOLERANCE_PU)


def _count(flags: pd.Series) -> int:
    return int(flags.sum())
