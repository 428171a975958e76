"""What a proof costs in width and in time on the public cases, as a Markdown table.

    python benchmarks/proof.py --case ieee13_pv --mode q

The time is that of `solve(prove=True)` over that of a plain solve just before it. The last two
columns are the answers of `verify(prove=True)` for the proved range, and for it made 5% wider.
"""

from pathlib import Path

import click
from cases import CASES, corpus_option, script_of
from solve import LARGE_CASES, MODES, load_kernels, print_row

import dss_flexbound

WIDER = 1.05
COLUMNS = (
    *("case", "mode", "searched kW", "proved kW", "share", "seconds", "plain solves"),
    *("OpenDSS differs by, pu", "`verify`", "5% wider"),
)


def answer(script: Path, result: dss_flexbound.Result, factor: float) -> str:
    ends = {name: factor * getattr(result, name) for name in ("dp_plus_kw", "dp_minus_kw")}
    return str(dss_flexbound.verify(script, result.model_copy(update=ends), prove=True).answer)


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("--case", "cases", multiple=True, default=list(CASES), type=click.Choice(CASES))
@click.option("--mode", "modes", multiple=True, default=MODES, type=click.Choice(MODES))
@click.option("--verify/--no-verify", default=True, help="It takes minutes on a large case.")
@corpus_option
def main(cases: tuple[str, ...], modes: tuple[str, ...], verify: bool, corpus: Path) -> None:
    for mode in modes:
        load_kernels(mode, large=bool(set(cases) & set(LARGE_CASES)))
    dss_flexbound.solve(script_of(corpus, "ieee13_pv"), mode="q", prove=True)
    print_row(*COLUMNS)
    print_row(*["---"] * 2, *["--:"] * 6, *["---"] * 2)
    for case in cases:
        for mode in modes:
            script, keywords = script_of(corpus, case), CASES[case].limits | {"mode": mode}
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
                *(answer(script, result, factor) if verify else "-" for factor in (1.0, WIDER)),
            )


if __name__ == "__main__":
    main()
