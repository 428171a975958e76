"""Girigoudar and Roald's second case study: R2-12.47-2 with 556 inverters of 5 kVA.

GLM is PNNL's R2-12.47-2.glm, from github.com/gridlab-d/Taxonomy_Feeders. The paper reports
±4.86 MW in every mode. docs/measurements.md lists the assumptions made here.
"""

from pathlib import Path

import click
from paper_study import MODES, plain_errors, run, study_options, write_case

import dss_flexbound
from dss_flexbound.opendss.circuit.added_pv import added_pv
from dss_flexbound.opendss.circuit.feeder import Feeder

RULES = {"v_min_pu": 0.95, "v_max_pu": 1.05, "strict": True}
PENETRATION = 0.2


def build(glm: Path, folder: Path) -> Path:
    network, script = dss_flexbound.import_glm(glm, folder / "network").master, folder / "case.dss"
    pv = added_pv(Feeder.open(network).engine, count=556, kva=5, seed=0)
    write_case(network, [], pv, PENETRATION, script)
    return script


@click.command(help=__doc__)
@click.argument("glm", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@study_options("flexbound-run-r2")
@click.option(
    "--published",
    multiple=True,
    default=["q"],
    show_default=True,
    type=click.Choice([*MODES, "none"]),
    help="A mode to solve by the published method too, for the figures. May be repeated.",
)
def main(
    glm: Path, out: Path, modes: tuple[str, ...], load_flex: float, published: tuple[str, ...]
) -> None:
    chosen = [mode for mode in MODES if mode in published]
    click.echo(
        "The published method is slow on this feeder. The modes in which it runs: "
        f"{', '.join(chosen) or 'none'}. Choose with --published.",
        err=True,
    )
    with plain_errors():
        run(build(glm, out), modes, chosen, load_flex=load_flex, **RULES)


if __name__ == "__main__":
    main()
