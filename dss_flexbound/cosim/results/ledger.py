"""The files in which the ISO records a nodal market. They share the run folder's version."""

from collections.abc import Sequence
from pathlib import Path

from dss_flexbound.cosim.market.nodal import Clearing
from dss_flexbound.cosim.results.folder import Tables
from dss_flexbound.cosim.study import Study
from dss_flexbound.cosim.transmission.case import Case

Cells = tuple[str | int | float | None, ...]

_CONGESTED_PER_MWH = 1e-6


class Ledger:
    """Keeps each interval on disk at once. Money is in the case's currency, per interval."""

    def __init__(self, folder: Path, study: Study, case: Case) -> None:
        self._tables, self._study, self._case = Tables(folder), study, case
        self._hours = study.interval_s / 3600

    def add(self, clearing: Clearing, flags: Sequence[str]) -> None:
        when = (clearing.interval, self._study.clock_s(clearing.interval))
        tables = {
            "prices.csv": self._prices(clearing),
            "branches.csv": self._branches(clearing) + self._dc_lines(clearing),
            "awards.csv": self._awards(clearing),
            "market.csv": [(*self._totals(clearing), " ".join(flags))],
        }
        # A study's names cannot be formulas, so they go in as they are.
        self._tables.add(
            {name: [_rounded((*when, *row)) for row in rows] for name, rows in tables.items()}
        )

    def _totals(self, clearing: Clearing) -> Cells:
        optimum, feeders = clearing.optimum, self._study.feeders
        shed_mw, spilled_mw = sum(optimum.shed_mw.values()), sum(optimum.spilled_mw.values())
        costs_per_h = (
            optimum.generation_cost_per_h,
            sum(clearing.bid_cost_per_h.values()),
            (shed_mw + spilled_mw) * self._study.iso.price_cap_per_mwh,
        )
        dc_lines = list(zip(self._case.dc_lines, optimum.dc_line_mw, strict=True))
        lost_mw = sum(p_mw - each.delivered_mw(p_mw) for each, p_mw in dc_lines)
        congestion = [each.congestion_per_mwh(optimum.price_per_mwh) for each, _ in dc_lines]
        return (
            sum(clearing.load_mw.values()) + sum(self._case.shunt_mw.values()) + lost_mw,
            optimum.generation_mw.sum(),
            sum(each.copies * clearing.awards[each.name].total_kw for each in feeders) / 1e3,
            shed_mw,
            spilled_mw,
            sum(
                1
                for each in (*optimum.congestion_per_mwh, *congestion)
                if each > _CONGESTED_PER_MWH
            ),
            *(cost * self._hours for cost in (*costs_per_h, sum(costs_per_h))),
        )

    def _prices(self, clearing: Clearing) -> list[Cells]:
        optimum = clearing.optimum
        return [
            (bus, price, clearing.load_mw[bus], optimum.shed_mw[bus], optimum.spilled_mw[bus])
            for bus, price in optimum.price_per_mwh.items()
        ]

    def _branches(self, clearing: Clearing) -> list[Cells]:
        optimum = clearing.optimum
        results = zip(self._case.branches, optimum.flow_mw, optimum.congestion_per_mwh, strict=True)
        return [
            (each.number, each.from_bus, each.to_bus, flow_mw, each.limit_mw, price)
            for each, flow_mw, price in results
        ]

    def _dc_lines(self, clearing: Clearing) -> list[Cells]:
        """They are numbered downwards from −1, since the column holds whole numbers."""
        optimum = clearing.optimum
        rows: list[Cells] = []
        for line, p_mw in zip(self._case.dc_lines, optimum.dc_line_mw, strict=True):
            limit_mw = line.p_max_mw if p_mw >= 0 else -line.p_min_mw
            price = line.congestion_per_mwh(optimum.price_per_mwh)
            rows.append((-line.number, line.from_bus, line.to_bus, p_mw, limit_mw, price))
        return rows

    def _awards(self, clearing: Clearing) -> list[Cells]:
        rows: list[Cells] = []
        for feeder in self._study.feeders:
            award = clearing.awards[feeder.name]
            price = award.price_per_mwh or 0.0
            for name, kw in award.dp_kw.items():
                revenue = price * feeder.copies * kw / 1e3 * self._hours
                asked = clearing.bid_cost_per_h[feeder.name, name] * self._hours
                who = (feeder.name, name, feeder.bus, feeder.copies)
                rows.append((*who, kw, price, revenue, asked))
        return rows


def _rounded(row: Cells) -> Cells:
    """Adding 0.0 turns −0.0 into 0.0."""
    return tuple(round(float(cell), 4) + 0.0 if isinstance(cell, float) else cell for cell in row)
