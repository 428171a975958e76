"""Build the benchmarks' cases from copies of the public feeders.

    git clone https://github.com/dss-extensions/electricdss-tst public/opendss
    git clone https://github.com/gridlab-d/Taxonomy_Feeders public/taxonomy
    python benchmarks/cases.py public --out corpus

Give the other benchmarks `--corpus corpus`. Each case is a stock feeder with PV beside its loads,
curtailed to half, so that it can move both ways and voltage limits bind.
"""

import shutil
from dataclasses import dataclass
from pathlib import Path

import click

from dss_flexbound.opendss.circuit.added_pv import added_pv
from dss_flexbound.opendss.circuit.feeder import Feeder


@dataclass(frozen=True)
class Case:
    folders: tuple[str, ...]
    """The names that the folder of its master may have."""
    master: str
    load_share: float
    pv_per_load_kw: float
    v_min_pu: float = 0.95
    v_max_pu: float = 1.05
    every: int = 1
    """One in so many loads gets PV."""
    pv_kv: float | None = None
    """Where the loads' own rating is not the network's voltage."""

    @property
    def limits(self) -> dict[str, float]:
        return {"v_min_pu": self.v_min_pu, "v_max_pu": self.v_max_pu}


CASES = {
    "ieee13_pv": Case(("13Bus", "ieee13"), "IEEE13Nodeckt.dss", 0.6, 1.2),
    "ieee123_pv": Case(("123Bus", "ieee123"), "IEEE123Master.dss", 0.6, 1.5),
    "european_lv_pv": Case(
        ("LVTestCase", "european_lv"), "Master.dss", 1.0, 8.0, 0.94, 1.11, pv_kv=0.2402
    ),
    "epri_j1_pv": Case(("J1", "epri_j1"), "Master_noPV.dss", 0.6, 1.0, every=2),
    "ieee8500_pv": Case(("8500-Node", "ieee8500"), "Master.dss", 0.6, 0.8),
}

corpus_option = click.option(
    "--corpus",
    envvar="FLEXBOUND_CORPUS",
    default="corpus",
    type=click.Path(path_type=Path, resolve_path=True),
    help="The folder that benchmarks/cases.py has filled.  [default: $FLEXBOUND_CORPUS, or corpus]",
)


def script_of(corpus: Path, case: str) -> Path:
    if not (script := corpus / "cases" / f"{case}.dss").is_file():
        raise click.ClickException(f"There is no {script}. benchmarks/cases.py builds it.")
    return script


def script_text(case: Case, master: Path) -> str:
    systems = added_pv(
        Feeder.open(master).engine,
        penetration=case.pv_per_load_kw,
        curtailment=0.5,
        kva_per_kw=1.1,
    )[:: case.every]
    if case.pv_kv:
        systems = [f"{each} kV={case.pv_kv}" for each in systems]
    settings = f"Set Mode=snapshot LoadMult={case.load_share} MaxIterations=100 MaxControlIter=200"
    return "\n".join([f'Redirect "{master}"', settings, *systems, "Solve", ""])


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.argument("public", type=click.Path(exists=True, path_type=Path, resolve_path=True))
@click.option("--out", type=click.Path(path_type=Path), default="corpus", show_default=True)
def main(public: Path, out: Path) -> None:
    for folder in ("cases", "feeders/taxonomy"):
        (out / folder).mkdir(parents=True, exist_ok=True)
    for name, case in CASES.items():
        found = [each for each in public.rglob(case.master) if each.parent.name in case.folders]
        if not found:
            click.echo(f"{name}: {public} has no {case.folders[0]}/{case.master}.", err=True)
            continue
        master = max(found)  # Version8 comes after Version7.
        (out / "cases" / f"{name}.dss").write_text(script_text(case, master), encoding="utf-8")
        click.echo(f"{name}: from {master}")
    taxonomy = [each for each in public.rglob("*-*.??-?.glm") if out.resolve() not in each.parents]
    for path in taxonomy:
        shutil.copyfile(path, out / "feeders/taxonomy" / path.name)
    click.echo(f"Copied {len(taxonomy)} taxonomy feeders.")


if __name__ == "__main__":
    main()
