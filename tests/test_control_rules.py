"""Live ranges against plain OpenDSS, for each setting that changes when a control acts."""

from dataclasses import replace

import numpy as np
import pytest
from opendss import circuits
from reacting_feeder import MANNERS, OPTIONS, Case, draw

from dss_flexbound import solve, verify

TOLERANCE = 1e-4
ENGINES = ODD, EPRI = "opendssdirect", "py-dss-interface"
BY_CURRENT = "element=line.near type=current on=80 off=45 "
OPEN_BANK = Case(bank="kvar=700 states=[0]", kw=900, kvar=50, percent=5, pv_bus="town")
BANK_FIRST = Case(
    "vreg=121.5 band=2 delay=40",
    "element=line.near type=voltage on=110 off=123.3 delay=80 delayoff=3",
    pu=1.02,
    head=4,
    far=4,
    kw=1250,
    kvar=500,
)
COGEN = "vreg=117 band=2 cogen=y revvreg=122 revband=2 "
EXPORTING = Case(head=0.2, far=3.3, kw=1100, kvar=300, percent=60, bank="kvar=100")


def need(engine):
    if engine == EPRI:
        pytest.importorskip("py_dss_interface")


def assert_tight(case, path, factor=1.1, manners=MANNERS[:1]):
    """The range holds. A rise of so many times as much does not, and `verify` sees that."""
    result = case.solve(path)
    assert result.passed and result.holds_after_controls
    assert case.excess(result, ODD, 5, manners) < TOLERANCE
    wider = result.model_copy(update={"dp_plus_kw": factor * result.dp_plus_kw})
    assert case.excess(wider, ODD, 2, manners) > 10 * TOLERANCE
    assert verify(path, result).passed
    assert not verify(path, wider).passed


@pytest.mark.parametrize("phase", ["1", "avg", "max", "min"])
def test_an_export_closes_a_bank_that_goes_by_current(tmp_path, phase):
    case = replace(OPEN_BANK, switch=f"{BY_CURRENT} ctphase={phase}", far=1.2, head=1)
    assert_tight(case, tmp_path / "feeder.dss")


def test_a_bank_opens_before_the_regulator_can_prevent_that(tmp_path):
    assert_tight(BANK_FIRST, tmp_path / "feeder.dss", 1.25, MANNERS)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(42, id="the override against the current"),
        pytest.param(57, id="a current near zero"),
        pytest.param(62, id="a power factor near zero"),
        pytest.param(74, id="a power factor in reverse"),
        pytest.param(86, id="a bank with two steps"),
    ],
)
def test_no_split_sets_a_bank_hunting(tmp_path, seed):
    result = (case := draw(seed)).solve(tmp_path / "feeder.dss")
    assert result.passed and result.dp_plus_kw > 100
    assert case.excess(result, points=9) < TOLERANCE


@pytest.mark.parametrize(
    ("thresholds", "forward_kw"),
    [
        ("revthreshold=-800 fwdthreshold=50", 50),
        ("revthreshold=800\nedit regcontrol.reg fwdthreshold=50", 50),
        ("fwdthreshold=50\nedit regcontrol.reg revthreshold=400", 400),
    ],
)
def test_a_range_ends_where_epris_regulator_turns_forward(tmp_path, thresholds, forward_kw):
    need(EPRI)
    case = replace(EXPORTING, regulator=COGEN + thresholds)
    result = case.solve(tmp_path / "feeder.dss", EPRI, load_flex=0.05)
    (turn,) = (each for each in result.binding if each.direction == "down")
    assert (turn.name, turn.worst) == ("RegControl.reg", pytest.approx(forward_kw, abs=10))
    assert case.excess(result, EPRI, 2) < TOLERANCE
    assert case.after(result.dp_minus_kw - 100, 0, EPRI).min() < 0.949


@pytest.mark.parametrize("idle", ["idle=y revthreshold=2500", "idleforward=y revthreshold=50"])
def test_a_regulator_that_idles_brings_no_voltage_back(tmp_path, idle):
    need(EPRI)
    case = Case(f"vreg=120 band=2 reversible=y {idle}", head=5, far=1, kw=900, pu=1.0, percent=2)
    options = {"temporary_limits": (0.9, 1.1)}
    result = case.solve(tmp_path / "feeder.dss", EPRI, **options)
    awake = replace(case, regulator="vreg=120 band=2").solve(tmp_path / "awake.dss", **options)
    assert awake.dp_minus_kw < result.dp_minus_kw < -50
    assert abs(case.excess(result, EPRI, 2)) < 5 * TOLERANCE


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("before", "percent"), [(5, 27), (60, 27)], ids=["forward", "cogen"])
def test_a_live_regulator_is_left_looking_the_way_it_did(engine, before, percent):
    """The flow is between the thresholds, so only the past says which target it has."""
    need(engine)
    case = replace(EXPORTING, regulator=COGEN + "revthreshold=200", percent=before, far=1)

    def voltages(visit):
        dss = circuits.engine(case.body(), name=engine)
        circuits.send(dss, f"solve\nedit pvsystem.farm %pmpp={percent}\nsolve")
        if visit:
            result = solve(dss, **OPTIONS | {"controls": "frozen"})
            assert result.dp_plus_kw > 400
            one_way = "dp_minus_kw" if before < percent else "dp_plus_kw"
            assert verify(dss, result.model_copy(update={one_way: 0.0})).control_moves
        circuits.send(dss, "solve")
        return circuits.voltages_pu(dss)

    assert voltages(visit=True) == pytest.approx(own := voltages(visit=False), abs=1e-6)
    assert own["out.1"] * 120 == pytest.approx(117 if before < percent else 122, abs=1)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_live_bank_keeps_its_dead_time(engine):
    """It has just opened, so the regulator gets in first, though its delay is the longer."""
    need(engine)
    switch = "element=line.near type=voltage on=118 off=121.5 delay=5 delayoff=5"
    case = Case("vreg=120 band=3 delay=30", switch, pu=1.03, head=5, kw=500, kvar=200, far=0.5)

    def steps(visit, more=""):
        dss = circuits.engine(case.body(), case.pu, engine)
        circuits.send(dss, f"solve\n{more}")
        if visit:
            assert verify(dss, solve(dss, **OPTIONS | {"controls": "frozen"})).splits_tried
        circuits.send(dss, "set loadmult=4\nsolve")
        return round(circuits.total_kva(dss, "capacitor.bank")[1])

    assert steps(visit=True) == steps(visit=False) == 0
    assert steps(visit=False, more="edit capcontrol.bank deadtime=0") < 0


HELD = {
    "StorageController.shave": "new storage.s bus1=town kv=12.47 kwrated=300 kwhrated=900\n"
    "new storagecontroller.shave element=line.head kwtarget=5000",
    "GenDispatcher.limit": "new generator.g bus1=town kv=12.47 kw=50\n"
    "new gendispatcher.limit element=line.head kwlimit=800 kwband=900 genlist=[g]",
    "Fuse.far": "new fuse.far monitoredobj=line.far ratedcurrent=100",
    "ExpControl.adapt": "new pvsystem.roof bus1=town kv=12.47 kva=50 pmpp=40\n"
    "new expcontrol.adapt pvsystemlist=[roof]",
}


@pytest.mark.parametrize("controls", ["frozen", "live"])
@pytest.mark.parametrize("name", HELD)
def test_no_claim_is_made_for_a_controller_that_is_held(tmp_path, name, controls):
    path = tmp_path / "feeder.dss"
    result = Case(more=HELD[name], pu=1.02).solve(path, controls=controls, setpoints="model")
    assert result.passed and not result.holds_after_controls
    assert any(name in term.names for term in result.terms if term.kind == "held")
    assert not verify(path, result).holds_after_controls
    off = Case(more=f"{HELD[name]}\ndisable {name}", pu=1.02)
    assert off.solve(path, controls=controls, setpoints="model").holds_after_controls


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("off", ["set controlmode=off", "batchedit regcontrol..* enabled=no"])
def test_a_result_says_which_controls_cannot_move(tmp_path, engine, off):
    need(engine)
    result = Case("vreg=121", more=off, pu=1.02).solve(tmp_path / "feeder.dss", engine)
    (term,) = (each for each in result.terms if "Switched off" in each.text)
    assert (term.kind, term.names) == ("held_controls", ("RegControl.reg",))


def test_loads_that_add_nothing_change_no_live_range(tmp_path):
    """Each of eight laterals has a worst split of its own."""
    laterals = "\n".join(
        f"new line.s{k} bus1=farm bus2=s{k} r1={1 + k / 4} x1=1 r0={1 + k / 4} x0=1 c1=0 c0=0\n"
        f"new load.s{k} bus1=s{k} kv=12.47 kw={200 - 15 * k} pf=0.9 vminpu=0.7 vmaxpu=1.3"
        for k in range(8)
    )
    pads = "\n".join(
        f"new line.p{k} phases=1 bus1=sourcebus.1 bus2=p{k}.1 length=0.001\n"
        f"new load.p{k} phases=1 bus1=p{k}.1 kv=7.2 kw=0.0001 vminpu=0.7 vmaxpu=1.3"
        for k in range(500)
    )
    small = replace(BANK_FIRST, kw=700, more=laterals)
    own = small.solve(tmp_path / "small.dss")
    large = replace(small, more=f"{laterals}\n{pads}").solve(tmp_path / "large.dss")
    ends = [(each.dp_plus_kw, each.dp_minus_kw) for each in (own, large)]
    np.testing.assert_allclose(*ends, rtol=0.01)
    assert small.excess(large, points=4) < TOLERANCE
