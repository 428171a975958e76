"""The totals of one feeder's run, and whether its promise held."""

import pandas as pd

from dss_flexbound.core.model.direction import DIRECTIONS, SIGN, Direction
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.results.result import PASSED
from dss_flexbound.cosim.results.columns import COUNTED
from dss_flexbound.cosim.results.folder import INTERVALS
from dss_flexbound.report.source import Day
from dss_flexbound.report.wording import counted

_BROKEN_TERMS = r"(?:^| )(?:outside_range|both_directions|beyond_device|late_source_voltage)(?: |$)"


class Offered:
    """What a feeder offered in one direction. All figures are sizes, ≥ 0."""

    def __init__(self, day: Day, direction: Direction) -> None:
        rows, hours = day.rows, day.interval_s / 3600
        end = "plus" if direction == "up" else "minus"
        self.mean_kw = abs(rows[f"dp_{end}_kw"].mean())
        self.range_kwh = abs(rows[f"dp_{end}_kw"].sum()) * hours
        self.available_kwh = abs(rows[f"available_{end}_kw"].sum()) * hours
        self.dispatched_kwh = abs((SIGN[direction] * rows.dispatched_kw).clip(0).sum()) * hours
        self.delivered_kwh = abs((SIGN[direction] * rows.delivered_kw).clip(0).sum()) * hours
        causes = rows[f"{direction}_limited_by"]
        self.causes: dict[str, int] = causes[causes != ""].value_counts().to_dict()
        """In how many intervals each ended the range, the most frequent first."""


class Summary:
    """The totals of one feeder's run. The counts are of intervals."""

    def __init__(self, day: Day) -> None:
        self._rows = rows = day.rows
        self._controls = day.controls
        passed = rows.status.isin(PASSED)
        covered = passed & ~rows["flags"].str.contains(_BROKEN_TERMS)
        # A dispatch without a power flow has no count, and is anything but safe.
        self._by_voltage = rows.violations.ne(0)
        violating = self._by_voltage | rows[[count for _, count in COUNTED]].gt(0).any(axis=1)
        available_kw = rows.available_plus_kw - rows.available_minus_kw

        self.intervals = len(rows)
        self.offered = {direction: Offered(day, direction) for direction in DIRECTIONS}
        self.limited = _count(rows.dp_plus_kw - rows.dp_minus_kw < 0.999 * available_kw)
        """Where the range was narrower than what the devices could give."""
        self.short = _count(day.is_short)
        """Where the devices gave another power than they were asked for."""
        self.overloaded = day.terms[day.terms.kind == "overloaded"].interval.nunique()
        """Where the operating point or a split in the range passes a rating that is not watched."""
        self.not_passed = _count(~passed)
        self.proved = _count(rows.proved.eq(1)) if day.options.prove else None
        self.not_proved = _count(passed & rows.proved.ne(1)) if day.options.prove else 0
        """With a checked range, but without the proof that the study asks for."""
        self.broken = _count(violating & covered)
        """With a violation of any quantity, although the dispatch kept to a checked range."""
        self.unpromised = _count(violating & ~covered)
        """With a violation that no promise covered."""
        self.tolerated = _count(rows.out_of_limits.ne(0) & ~self._by_voltage)
        """With a node outside its true limits, and none outside those that were promised."""
        self.out_after_controls = _count(_worse_after_controls(day))
        """Where the reaction of regulators and capacitors took a voltage further out of limits."""

    def lines(self) -> dict[str, str]:
        """What is worth saying, by its label."""

        def share(count: int) -> str:
            return f"in {count} of {self.intervals} intervals" if count else "none"

        rows, (up, down) = self._rows, self.offered.values()
        span = f"{rows.v_min_pu.min():.4f} to {rows.v_max_pu.max():.4f} pu"
        lines = {
            "Grid limits the range": f"in {self.limited} of {self.intervals} intervals",
            "Dispatched": f"{up.dispatched_kwh:,.0f} kWh up, {down.dispatched_kwh:,.0f} kWh down",
            "Delivered": f"{up.delivered_kwh:,.0f} kWh up, {down.delivered_kwh:,.0f} kWh down",
            "Voltages": span if rows.v_min_pu.notna().any() else "unsolved",
            "Violations": share(self.broken + self.unpromised),
        }
        if not self.short:
            del lines["Delivered"]
        if self.proved is not None:
            lines["Range proved"] = f"in {self.proved} of {self.intervals} intervals"
        if self.overloaded:
            lines["Unwatched overloads"] = f"possible {share(self.overloaded)} (see terms.csv)"
        if self.tolerated:
            lines["Outside true limits"] = share(self.tolerated + _count(self._by_voltage))
        if self.out_after_controls:
            lines["Outside after controls"] = share(self.out_after_controls)
        if len(controls := self._controls):
            taps, banks = (
                controls.operations[controls.tap.isna() == k].sum() for k in (False, True)
            )
            lines["Control operations"] = counted(int(taps), "tap step")
            if controls.tap.isna().any():
                lines["Control operations"] += f", {counted(int(banks), 'capacitor switching')}"
        for (highest, count), quantity in COUNTED.items():
            if rows[highest].notna().any():
                value = quantity.format(rows[highest].max(), with_unit=True)
                of_what = " of a rating" if highest == "max_loading" else ""
                lines[highest.replace("max_", "Highest ")] = value + of_what
                lines[count.replace("_", " ").capitalize()] = share(_count(rows[count].gt(0)))
        if self.not_passed:
            where = f"see the status column of {INTERVALS}"
            lines["No secure range found"] = f"{share(self.not_passed)} ({where})"
        if flagged := _count(rows["flags"].ne("")):
            lines["Flagged"] = f"{share(flagged)} (see the flags column of {INTERVALS})"
        return lines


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
