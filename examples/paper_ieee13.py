"""Girigoudar and Roald's first case study: the IEEE 13-node feeder with 75 inverters of 60 kVA.

The paper reports ±1.64 MW in every mode. docs/measurements.md lists the assumptions made here.
"""

from importlib.resources import files
from pathlib import Path

import click
from paper_study import plain_errors, run, study_options, write_case

RULES = {"v_min_pu": 0.9, "v_max_pu": 1.1, "strict": True}
PENETRATION = 0.45
HOUSES_PER_BLOCK = 5
PHASES_BY_BUS = {611: "3", 634: "123", 645: "23", 646: "23", 652: "1", 671: "123", 675: "123"}
TAPS = {"a": 10, "b": 8, "c": 11}
TAP_STEP_PU = 0.00625


def build(folder: Path) -> Path:
    network = Path(str(files("dss_flexbound.feeders") / "ieee13" / "Network.dss"))
    taps = [
        f"Edit Transformer.reg_{phase} wdg=2 tap={1 + tap * TAP_STEP_PU:g}"
        for phase, tap in TAPS.items()
    ]
    pv = [
        f"New PVSystem.pv_{bus}_{phase}_{house + 1} phases=1 bus1={bus}.{phase} "
        f"kV={0.277 if bus == 634 else 2.4} kVA=60 irradiance=1 pf=1 %CutIn=0 %CutOut=0 "
        "VMinpu=0.7 VMaxpu=1.3"
        for bus, phases in PHASES_BY_BUS.items()
        for phase in phases
        for house in range(HOUSES_PER_BLOCK)
    ]
    script = folder / "case.dss"
    write_case(network, ["BatchEdit RegControl..* enabled=no", *taps], pv, PENETRATION, script)
    return script


@click.command(help=__doc__)
@study_options("flexbound-run-ieee13")
def main(out: Path, modes: tuple[str, ...], load_flex: float) -> None:
    with plain_errors():
        run(build(out), modes, modes, load_flex=load_flex, **RULES)


if __name__ == "__main__":
    main()
