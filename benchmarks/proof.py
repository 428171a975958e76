"""What a proof costs in width and in time on the public cases, as a Markdown table.

    python benchmarks/proof.py --case ieee13_pv --mode q

The time is that of `solve(prove=True)` over that of a plain solve just before it. The last two
columns are the answers of `verify(prove=True)` for the proved range, and for it made 5% wider.
"""

import csv
from pathlib import Path

import click
from solve import LARGE_CASES, MODES, corpus_option, load_kernels, print_row

import dss_flexbound

CASES = ("ieee13_pv", "ieee123_pv", "european_lv_pv", *LARGE_CASES)
WIDER = 1.05
COLUMNS = (
    *("case", "mode", "searched kW", "proved kW", "share", "seconds", "plain solves"),
    *("OpenDSS differs by, pu", "`verify`", "5% wider"),
)


def answer(script: Path, result: dss_flexbound.Result, factor: float) -> str:
    ends = {name: factor * getattr(result, name) for name in ("dp_plus_kw", "dp_minus_kw")}
    return str(dss_flexbound.verify(script, result.model_copy(update=ends), prove=True).answer)


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("--case", "cases", multiple=True, default=CASES, type=click.Choice(CASES))
@click.option("--mode", "modes", multiple=True, default=MODES, type=click.Choice(MODES))
@corpus_option
def main(cases: tuple[str, ...], modes: tuple[str, ...], corpus: Path) -> None:
    folder = corpus / "cases"
    if not folder.is_dir():
        click.echo(f"Skipped: no public feeders in {corpus}. Set FLEXBOUND_CORPUS.", err=True)
        return
    with (folder / "floors.csv").open(encoding="utf-8") as file:
        limits = {
            row["case"]: {key: float(row[key]) for key in ("v_min_pu", "v_max_pu")}
            for row in csv.DictReader(file)
        }
    for mode in modes:
        load_kernels(mode, large=bool(set(cases) & set(LARGE_CASES)))
    dss_flexbound.solve(folder / "ieee13_pv.dss", mode="q", prove=True)
    print_row(*COLUMNS)
    print_row(*["---"] * 2, *["--:"] * 6, *["---"] * 2)
    for case in cases:
        for mode in modes:
            script, keywords = folder / f"{case}.dss", limits[case] | {"mode": mode}
            plain = dss_flexbound.solve(script, **keywords)
            result = dss_flexbound.solve(script, **keywords, prove=True)
            cells = [f"`{case}`", f"`{mode}`", f"{plain.width_kw:,.0f}"]
            if not (result.proved and result.proof):
                print_row(*cells, " ".join(result.proof.obstacles if result.proof else ()))
                continue
            print_row(
                *cells,
                f"{result.width_kw:,.0f}",
                f"{result.width_kw / plain.width_kw:.1%}",
                f"{result.solve_seconds:.1f}",
                f"{result.solve_seconds / plain.solve_seconds:.0f}",
                f"{result.proof.largest_difference_pu:.0e}",
                *(answer(script, result, factor) for factor in (1.0, WIDER)),
            )


if __name__ == "__main__":
    main()
