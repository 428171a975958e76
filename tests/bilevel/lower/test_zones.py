"""The bounds by zones, against the same followers with whole rows of sensitivities."""

import numpy as np
import pytest

from dss_flexbound import Options, solve, verify
from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.linear_optima import LinearOptima
from dss_flexbound.bilevel.problem import Decision, Problem
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.powerflow import zones
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.zonal import ZonalSensitivities

TIE = "new line.tie bus1=f0n5 bus2=f1n5 r1=1 x1=1 r0=2 x0=3 length=1"


def village(tie=""):
    """Four feeders of six buses, each bus with a load and a PV system, and one load at the hub."""
    rng = np.random.default_rng(0)
    lines = ["new circuit.village basekv=12.47 pu=1.02 bus1=hub mvasc3=60 mvasc1=50"]
    lines += ["new load.hub bus1=hub kv=12.47 kw=300 kvar=100"]
    for f, n in np.ndindex(4, 6):
        bus, before = f"f{f}n{n}", f"f{f}n{n - 1}" if n else "hub"
        kw, own = rng.uniform(40, 120), f"bus1={bus}.{rng.integers(1, 4)} phases=1 kv=7.2"
        lines += [
            f"new line.{bus} bus1={before} bus2={bus} r1=0.5 x1=0.6 r0=1.1 x0=1.8 length=1",
            f"new load.{bus} {own} kw={kw} pf=0.95 vminpu=0.7",
            f"new pvsystem.{bus} {own} pmpp={2 * kw} kva={2.2 * kw} %pmpp=50",
        ]
    return "\n".join([*lines, tie, "set voltagebases=[12.47]", "calcvoltagebases"])


@pytest.fixture(autouse=True)
def small_zones(monkeypatch):
    monkeypatch.setattr(zones, "MOST_RESOURCES", 13)
    monkeypatch.setattr(tuning, "CLUSTERS", 4)


@pytest.mark.parametrize("tie", ["", TIE])
@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_the_bound_covers_each_follower(write_script, mode, tie):
    with Feeder.open(write_script(village(tie))).hold(Options(mode=mode)) as plant:
        problem, model = Problem(plant.point), AcModel(plant.point)
    law, rows = plant.point.law, np.arange(len(problem.target))
    setpoints = np.random.default_rng(0).uniform(law.lower, law.upper)
    decision = Decision(setpoints, problem.available_kw * [0.4, 0.9])
    optima = LinearOptima(FrankWolfe(problem, model, decision, tuning.EXACT))
    optima.work_out(rows)
    swing, sag, slack = optima.swing.copy(), optima.sag.copy(), optima._overstated.copy()
    optima._solve(rows)
    assert model.reduced.zones.count >= 4 and (slack > 0).mean() > 0.8
    assert (swing >= optima.swing - 1e-6).all() and (swing > optima.swing + 1e-5).any()
    assert (swing <= optima.swing + 1e-6)[slack <= 1e-7].all()
    assert (swing + sag >= optima.swing + optima.sag - 1e-6).all()

    zonal = ZonalSensitivities(model, model.reduced.zones)
    for zone, own, by_kw, by_kvar in zonal.within(zonal.turns(rows[zonal.zone_of_row >= 0])):
        found = zonal.by_hub[own] @ zonal.hub_by_kw, zonal.by_hub[own] @ zonal.hub_by_kvar
        found[0][:, zonal.resources[zone]], found[1][:, zonal.inverters[zone]] = by_kw, by_kvar
        for part, whole in zip(found, model.sensitivities(own), strict=True):
            assert part == pytest.approx(whole, abs=1e-11)


def test_zones_leave_the_range_as_it_is(write_script, monkeypatch):
    path = write_script(village(TIE))
    zoned = solve(path, mode="q", v_max_pu=1.03, v_min_pu=0.97)
    assert zoned.binding and verify(path, zoned).passed
    monkeypatch.setattr(zones, "MOST_RESOURCES", 1000)
    assert zoned.width_kw == pytest.approx(
        solve(path, mode="q", v_max_pu=1.03, v_min_pu=0.97).width_kw, rel=0.01
    )
