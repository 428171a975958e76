"""What the market paid, and to whom."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter, SymmetricalLogLocator

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.results.run import Run
from dss_flexbound.report.source import has_market, require_run, steps
from dss_flexbound.report.style import BLUE, MANY_MARKS, PALE, finish_hours, plain

_MOST_LINES = 6
_DASHES = ("-", "--", ":", "-.")


def revenues(run: Run) -> pd.DataFrame:
    """By `time_s`, with a column for each aggregator, or feeder where the folder lacks those."""
    if not run.awards.empty:
        return run.awards.pivot_table("revenue", "time_s", "aggregator", "sum", sort=False)
    rows, study = run.intervals, run.study
    copies = rows.feeder.map({each.name: each.copies for each in study.feeders})
    # A balancing market pays for either direction; a nodal one, for what is injected.
    sold_kw = rows.award_kw * copies if study.iso.case else rows.award_kw.abs()
    paid = rows.assign(revenue=sold_kw / 1e3 * rows.price_per_mwh * study.interval_s / 3600)
    return paid.pivot_table("revenue", "time_s", "feeder", "sum", sort=False).sort_index()


def plot_prices(run: Run, ax: Axes) -> None:
    """The balancing price, or the nodal prices at the feeders' buses, within those of all buses."""
    _require_market(run)
    interval_s = run.study.interval_s
    if run.prices.empty:
        prices = run.intervals.pivot_table("price_per_mwh", "time_s", "feeder", dropna=False)
        if prices.nunique(axis=1).max() == 1:
            prices = prices.mean(axis=1).to_frame("balancing price")
    else:
        prices = run.prices.pivot_table("price_per_mwh", "time_s", "bus")
        hours, low = steps(prices.index, prices.min(axis=1), interval_s)
        high = steps(prices.index, prices.max(axis=1), interval_s)[1]
        ax.fill_between(hours, low, high, facecolor=PALE, label="all buses")
        at_feeders = prices.columns.intersection([each.bus for each in run.study.feeders])
        prices = prices[at_feeders].add_prefix("bus ")
    for number, (name, price) in enumerate(prices.items()):
        ax.plot(
            *steps(prices.index, price, interval_s),
            _DASHES[number % len(_DASHES)],
            color=BLUE if len(prices.columns) == 1 else None,
            label=plain(str(name)) if len(prices.columns) <= _MOST_LINES else None,
            rasterized=len(prices) > MANY_MARKS,
        )
    # One interval at the price cap would flatten all others.
    usual = prices.abs().where(prices != 0).stack().quantile(0.1)
    if prices.abs().max(axis=None) > 10 * usual:
        linear = 10 ** np.floor(np.log10(usual))
        ax.set_yscale("symlog", linthresh=linear)
        ax.yaxis.set_major_locator(SymmetricalLogLocator(subs=[1, 3], linthresh=linear, base=10))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    finish_hours(ax, "Price (per MWh)", columns=4)


def plot_revenues(run: Run, ax: Axes) -> None:
    """What each aggregator has earned so far, in the prices' currency."""
    _require_market(run)
    earned = revenues(run).fillna(0.0)
    if len(earned.columns) > _MOST_LINES:
        small = earned.sum().abs().nsmallest(len(earned.columns) - _MOST_LINES + 1).index
        earned = earned.drop(columns=small).assign(**{"all others": earned[small].sum(axis=1)})
    hours = np.r_[earned.index[:1], earned.index + run.study.interval_s] / 3600
    for number, (name, revenue) in enumerate(earned.items()):
        ax.plot(
            hours,
            np.r_[0.0, revenue.cumsum()],
            _DASHES[number % len(_DASHES)],
            label=f"{plain(str(name))}: {money(revenue.sum())}",
        )
    finish_hours(ax, "Revenue so far", columns=2)


def money(amount: float) -> str:
    return f"{amount:z,.{0 if abs(amount) >= 100 else 2}f}"


def _require_market(run: Run) -> None:
    if not has_market(require_run(run)):
        raise InputError(f"The run in {run.folder} cleared no market, so it has no prices.")
