"""Switch each heuristic of the search off in turn, and measure safety, width and time.

    python benchmarks/heuristics.py --case ieee123_pv --seeds 60 --off bundle --off twins

The cases are the public ones, taxonomy feeders with added PV, and tiny seeded feeders.
Width and processor time are shares of those with every heuristic on. A range is broken if brute
force breaks it, on a tiny feeder, or `verify` does, on a public one whose range has grown.
The last row repeats the first pass, and so shows how much the time varies by itself.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np
from cases import CASES as PUBLIC
from cases import corpus_option, script_of
from solve import MODES

import dss_flexbound
from dss_flexbound.bilevel import tuning

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from brute_force import TOLERANCE, Judge
from tiny_feeders import draw

OFF: dict[str, dict[str, Any]] = {
    "flips": {"MOST_FLIPS": 0, "CURVATURE_FACTOR": 0.0},
    "restarts": {"RESTARTS": ()},
    "spare followers": {"SPARE_FOLLOWERS": 0},
    "starts to each side": {"UP_SHARES": ()},
    "fitting": {"FITTING_STEPS": 0},
    "own inverter": {"OWN_INVERTER_SHARE": 2.0},
    "trust radius by setpoint": {"RADIUS_GROWTH": 1.0, "RADIUS_CUT": 1.0, "RADIUS_CUT_SMOOTH": 1.0},
    "bundle": {"BUNDLE_STEPS": 0},
    "patience": {"MOST_PATIENCE": 0},
    "twins": {"TWIN_GRADES": 10**7},
    "carried bounds": {"FEW_SETPOINTS": 0},
    "free repairs": {"FREE_REPAIRS": 0},
    "searching again": {"SEARCHES_AGAIN": 0},
    "start from the bound": {"LOOSE_BOUND_HOPE": 1e9},
    "margin before the check": {"MARGIN_COST": 0.0},
    "incumbent": {"SETBACK": 1e9},
    "nothing": {},
}
TAXONOMY = {"R1-12.47-1": ("q", 1.0), "R2-12.47-2": ("pf", 1.0), "R4-12.47-2": ("pf", 0.5)}
CASES = (*PUBLIC, *TAXONOMY)


@dataclass(frozen=True)
class Case:
    script: Path
    options: dict[str, Any]
    tiny: Any = None

    def is_broken(self, result: dss_flexbound.Result, usual_kw: float) -> bool:
        if not result.passed:
            return False
        if self.tiny:
            return Judge(self.tiny, result.options).excesses(result)[0].amount > TOLERANCE
        grown = result.width_kw > 1.001 * usual_kw
        return grown and not dss_flexbound.verify(self.script, result).passed


def cases_of(corpus: Path, chosen: tuple[str, ...], folder: Path, seeds: int) -> Iterator[Case]:
    for name in chosen:
        if name in TAXONOMY:
            mode, pv = TAXONOMY[name]
            model = dss_flexbound.import_glm(corpus / f"feeders/taxonomy/{name}.glm", folder / name)
            yield Case(model.master, {"mode": mode, "add_pv": pv})
        else:
            script, limits = script_of(corpus, name), PUBLIC[name].limits
            yield from (Case(script, limits | {"mode": mode}) for mode in MODES)
    for seed in range(seeds):
        feeder, options = draw(seed)
        (script := folder / f"tiny_{seed}.dss").write_text(feeder.script())
        yield Case(script, options, feeder)


def solve_all(cases: list[Case]) -> tuple[list[dss_flexbound.Result], float]:
    results, seconds = [], 0.0
    for case in cases:
        solver, start = dss_flexbound.Solver(case.script, **case.options), time.process_time()
        results.append(solver.solve())
        seconds += time.process_time() - start
    return results, seconds


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("--off", "names", multiple=True, default=list(OFF), type=click.Choice(list(OFF)))
@click.option("--case", "chosen", multiple=True, default=CASES, type=click.Choice(CASES))
@click.option("--seeds", default=30, show_default=True, help="How many tiny feeders.")
@corpus_option
def main(names: tuple[str, ...], chosen: tuple[str, ...], seeds: int, corpus: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        cases = list(cases_of(corpus, chosen, Path(folder), seeds))
        solve_all(cases[:1])  # The first solve also imports the libraries.
        usual, usual_s = solve_all(cases)
        usual_kw = np.array([each.width_kw for each in usual])
        click.echo(f"{len(cases)} cases take {usual_s:.1f} s with every heuristic on.\n")
        click.echo("| switched off | broken | least width | most width | time |")
        click.echo("|---|--:|--:|--:|--:|")
        for name in names:
            assert OFF[name].keys() <= vars(tuning).keys(), f"{name} has lost its constant"
            with patch.dict(vars(tuning), OFF[name]):
                results, seconds = solve_all(cases)
            broken = sum(map(Case.is_broken, cases, results, usual_kw))
            counted = usual_kw > 1.0
            share = np.array([each.width_kw for each in results])[counted] / usual_kw[counted]
            widths = f"{share.min():.1%} | {share.max():.1%}"
            click.echo(f"| {name} | {broken} | {widths} | {seconds / usual_s:.0%} |")


if __name__ == "__main__":
    main()
