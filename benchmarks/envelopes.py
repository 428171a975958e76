"""A day of envelopes on `european_lv_pv` under each fairness rule, as a Markdown table.

    python benchmarks/envelopes.py --step 3600

The last two columns are what `verify` finds: the least margin to the upper voltage limit, for the
envelopes as they are and with every limit made 10% wider.
"""

import time
from pathlib import Path

import click
from cases import CASES, corpus_option, script_of
from solve import print_row

import dss_flexbound
from dss_flexbound.core.settings.fairness import RULES

CASE, WIDER = "european_lv_pv", 1.1
COLUMNS = ("rule", "secure", "export kWh", "of capacity", "least site kW", "s an interval")


def widened(found: dss_flexbound.Envelopes) -> dss_flexbound.Envelopes:
    data = found.model_dump()
    for interval in data["intervals"]:
        for side, limits in interval["limits"].items():
            for site, kw in limits.items():
                limits[site] = min(WIDER * kw, interval["capacity"][side][site])
    return dss_flexbound.Envelopes.model_validate(data)


def verdict(script: Path, found: dss_flexbound.Envelopes) -> str:
    checked = dss_flexbound.verify(script, found)
    margin = min(each.margins["v_max"] for each in checked.intervals)
    return f"{'passes' if checked.passed else 'fails'}, {margin:+z.4f} pu"


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("--step", type=click.IntRange(1), default=900, show_default=True, help="Seconds.")
@corpus_option
def main(step: int, corpus: Path) -> None:
    script, limits = script_of(corpus, CASE), CASES[CASE].limits
    dss_flexbound.envelopes(script, hour=12, **limits)  # Loads the kernels.
    print_row(*COLUMNS, "`verify`", "10% wider")
    print_row("---", *["--:"] * (len(COLUMNS) - 1), "---", "---")
    for rule in RULES:
        start = time.perf_counter()
        found = dss_flexbound.envelopes(script, fairness=rule, step_s=step, **limits)
        seconds, intervals = time.perf_counter() - start, found.intervals
        export_kw = [kw for each in intervals for kw in each.limits.export_kw.values()]
        capacity_kw = sum(sum(each.capacity.export_kw.values()) for each in intervals)
        print_row(
            f"`{rule}`",
            f"{sum(each.status == 'secure' for each in intervals)} of {len(intervals)}",
            f"{sum(export_kw) * step / 3600:,.0f}",
            f"{sum(export_kw) / capacity_kw:.0%}",
            f"{min(export_kw):.2f}",
            f"{seconds / len(intervals):.2f}",
            verdict(script, found),
            verdict(script, widened(found)),
        )


if __name__ == "__main__":
    main()
