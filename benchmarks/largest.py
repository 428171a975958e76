"""The fast method on a taxonomy feeder with added PV, as a row like those of `solve.py`.

    python benchmarks/largest.py path/to/R3-12.47-3.glm

Every load gets 1.5 kW of PV per kW, curtailed to half, with 44% of its kVA kept for reactive power.
"""

import resource
import statistics
import sys
import tempfile
from pathlib import Path

import click
from solve import load_kernels, print_row, time_flows

import dss_flexbound
from dss_flexbound.opendss.circuit.added_pv import added_pv
from dss_flexbound.opendss.circuit.feeder import Feeder


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.argument("glm", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def main(glm: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        master = dss_flexbound.import_glm(glm, Path(folder) / "model").master
        panels = added_pv(Feeder.open(master).engine, penetration=1.5, curtailment=0.5)
        script = master.with_name("with_pv.dss")
        script.write_text("\n".join([f"Redirect {master.name}", *panels, "Solve"]), "utf-8")
        load_kernels("pf", large=True)
        flows = time_flows(script)
        result = dss_flexbound.solve(script, reactive_reserve=0.44)
        flow_s = statistics.median(flows + time_flows(script))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print_row("status", "width kW", "available kW", "flow ms", "cold s", "cold flows", "peak MB")
    print_row("---", *["--:"] * 6)
    print_row(
        result.status,
        f"{result.width_kw:,.0f}",
        f"{result.available_plus_kw - result.available_minus_kw:,.0f}",
        f"{1e3 * flow_s:.1f}",
        f"{result.solve_seconds:.1f}",
        f"{result.solve_seconds / flow_s:,.0f}",
        f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e6:,.0f}",
    )


if __name__ == "__main__":
    main()
