"""What each option does to the width and the time, against a plain solve in the same run.

    python benchmarks/options.py --case ieee123_pv --mode q

Each cell is the width over the plain width, and then the time over the plain time.
"""

from pathlib import Path
from typing import Any

import click
from cases import CASES, corpus_option, script_of
from solve import LARGE_CASES, MODES, load_kernels, print_row

import dss_flexbound

OPTIONS: dict[str, dict[str, Any]] = {
    "--controls live": {"controls": "live"},
    "--controls optimal": {"controls": "optimal"},
    "--min-device-share 0": {"min_device_share": 0},
    "--thermal": {"thermal": True},
    "--load-uncertainty 0.05": {"load_uncertainty": 0.05},
}


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("--case", "cases", multiple=True, default=list(CASES), type=click.Choice(CASES))
@click.option("--mode", "modes", multiple=True, default=["q"], type=click.Choice(MODES))
@click.option("--keep", type=click.Path(path_type=Path), help="A folder for the results.")
@corpus_option
def main(cases: tuple[str, ...], modes: tuple[str, ...], keep: Path | None, corpus: Path) -> None:
    print_row("case", "mode", "plain width kW", "plain s", *(f"`{flag}`" for flag in OPTIONS))
    print_row("---", "---", *["--:"] * (2 + len(OPTIONS)))
    for case, mode in ((case, mode) for case in cases for mode in modes):
        script, usual = script_of(corpus, case), CASES[case].limits | {"mode": mode}
        load_kernels(mode, large=case in LARGE_CASES)
        plain = dss_flexbound.solve(script, **usual)
        cells = []
        for flag, keywords in OPTIONS.items():
            result = dss_flexbound.solve(script, **usual, **keywords)
            width, time = (
                result.width_kw / plain.width_kw,
                result.solve_seconds / plain.solve_seconds,
            )
            cells.append(f"{width:.0%}, {time:.1f}×" if result.passed else result.status)
            if keep:
                keep.mkdir(parents=True, exist_ok=True)
                name = flag.lstrip("-").replace(" ", "-")
                (keep / f"{case}-{mode}-{name}.json").write_text(result.to_json(), "utf-8")
        print_row(
            f"`{case}`", f"`{mode}`", f"{plain.width_kw:,.0f}", f"{plain.solve_seconds:.1f}", *cells
        )


if __name__ == "__main__":
    main()
