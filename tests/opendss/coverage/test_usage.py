"""A result says what its model uses that is held or has no row, and what is refused is named."""

from dataclasses import replace
from pathlib import Path

import pytest
from opendss import circuits

import dss_flexbound
from dss_flexbound import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import terms_in
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.coverage import table

FEEDERS = Path(__file__).resolve().parents[3] / "feeders"
BODY = """
new loadshape.day npts=2 interval=12 mult=[1 0.99]
new xycurve.droop npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.3 0.3 -0.3 -0.3]
new xycurve.cut npts=3 xarray=[0.5 1.06 1.1] yarray=[1 1 0.2]
new load.shop bus1=b kv=12.47 kw=320 pf=0.96 daily=day
new pvsystem.roof bus1=b kv=12.47 pmpp=140 kva=170
new pvsystem.barn bus1=a kv=12.47 pmpp=60 kva=70
"""
FUSE = "new fuse.tail monitoredobj=line.tail ratedcurrent=400 fusecurve=tlink\n"
BATTERY = "new storage.cell bus1=b kv=12.47 kwrated=50 kva=60 kwhrated=200 %stored=50\n"
VOLT_VAR = "new invcontrol.one derlist=[pvsystem.roof] mode=voltvar vvc_curve1=droop"
ROUND = "deltaq_factor=0.3"


def said(notes, kind="held"):
    """The first words of each term from the table, with the names that it concerns."""
    return {
        term.text.partition(" is ")[0]: {name.lower() for name in term.names}
        for term in terms_in(notes)
        if term.kind == kind and (" is held as it is " in term.text or kind == "unknown")
    }


def point_of(source, engine_name="opendssdirect", **options):
    with Feeder.open(source, engine_name).hold(Options(**options)) as plant:
        return plant.point


@pytest.fixture
def read(write_script, engine_name):
    def point(more, **options):
        return point_of(write_script(circuits.script(BODY + more)), engine_name, **options)

    return point


@pytest.mark.parametrize(
    ("more", "what", "names"),
    [
        (FUSE, "Fuse", "fuse.tail"),
        ("new recloser.r monitoredobj=line.feed phasetrip=900", "Recloser", "recloser.r"),
        ("new relay.r monitoredobj=line.feed phasetrip=900", "Relay", "relay.r"),
        ("new swtcontrol.s switchedobj=line.tail", "SwtControl", "swtcontrol.s"),
        ("new expcontrol.e pvsystemlist=[roof]", "ExpControl", "expcontrol.e"),
        (
            BATTERY + "new storagecontroller.c element=line.feed kwtarget=900",
            "StorageController",
            "storagecontroller.c",
        ),
        (
            "new generator.g bus1=b kw=10\nnew gendispatcher.d element=line.feed kwlimit=110",
            "GenDispatcher",
            "gendispatcher.d",
        ),
        ("new indmach012.m bus1=b kv=12.47 kw=50 kva=90", "IndMach012", "indmach012.m"),
        ("new fault.f bus1=b r=9000 ontime=4", "Fault's OnTime", "fault.f"),
        ("new fault.f bus1=b r=9000 temp=y", "Fault's Temporary", "fault.f"),
        ("new fault.f bus1=b r=9000 gmatrix=[0.0001] 4", "Fault's OnTime", "fault.f"),
        (
            "new fault.f bus1=b r=9000 ontime=4\nnew fault.g like=f bus1=a",
            "Fault's OnTime",
            "fault.f fault.g",
        ),
        (
            "new fault.f bus1=b r=9000\nnew fault.g bus1=a r=9000\nbatchedit fault.g ont=(2 2 +)",
            "Fault's OnTime",
            "fault.g",
        ),
        (f"{VOLT_VAR} hyst=-0.01", "InvControl's Hysteresis_Offset", "invcontrol.one"),
        (f"{VOLT_VAR} -0.01", "InvControl's Hysteresis_Offset", "invcontrol.one"),
        (
            f"{VOLT_VAR} rateofchangemode=lpf lpftau=9\n"
            "new invcontrol.two like=one derlist=[pvsystem.barn]",
            "InvControl's RateOfChangeMode",
            "invcontrol.one invcontrol.two",
        ),
        (
            f"{VOLT_VAR} monbus=[a.1] monbusesvbase=[7200]",
            "InvControl's MonBus",
            "invcontrol.one",
        ),
        (
            f"{VOLT_VAR} voltage_curvex_ref=avg",
            "InvControl's Voltage_CurveX_Ref",
            "invcontrol.one",
        ),
        (
            f"{VOLT_VAR} voltwattyaxis=pavailablepu",
            "InvControl's VoltWattYAxis",
            "invcontrol.one",
        ),
        (f"{VOLT_VAR} controlmodel=1", "InvControl's ControlModel", "invcontrol.one"),
        (f"{VOLT_VAR} combimode=vv_drc", "InvControl's CombiMode", "invcontrol.one"),
        (
            "new invcontrol.one mode=wattvar wattvar_curve=droop",
            "InvControl's Mode",
            "invcontrol.one",
        ),
        ("set seasonr=y", "This option of `Set`", "seasonrating"),
    ],
)
def test_what_is_held_is_named_however_it_was_set(read, more, what, names):
    assert said(read(more).notes) == {what: set(names.split())}


@pytest.mark.parametrize(
    "more",
    [
        "",
        BATTERY + "new generator.g bus1=b kw=10",
        FUSE + "disable fuse.tail",
        FUSE + "set controlmode=off",
        "new fault.f bus1=b r=9000",
        "new fault.f bus1=b r=9000 ontime=4 enabled=no",
        "new fault.f bus1=b r=9000 ontime=4 temporary=yes\nedit fault.f ontime=0.0 temporary=false",
        f"{VOLT_VAR} {ROUND} hysteresis_offset=0 voltage_curvex_ref=rated",
        "new invcontrol.one combimode=vv_vw vvc_curve1=droop voltwatt_curve=cut",
        "new invcontrol.one mode=voltwatt voltwatt_curve=cut voltwattyaxis=kvaratingpu",
        "edit line.tail seasons=2 ratings=[300 200] faultrate=1\nnew monitor.m element=line.tail",
        "new capacitor.c bus1=b kvar=50\nnew capcontrol.c element=line.tail capacitor=c",
    ],
)
def test_defaults_and_what_cannot_act_get_no_term(read, more):
    notes = read(more).notes
    assert said(notes) == said(notes, "unknown") == {}


@pytest.mark.parametrize(
    "model", sorted(FEEDERS.glob("ieee*/Master.dss")), ids=lambda p: p.parent.name
)
def test_the_bundled_ieee_feeders_get_none(model, engine_name):
    notes = point_of(model, engine_name).notes
    assert said(notes) == said(notes, "unknown") == {}


def test_a_live_circuit_is_read_again_for_each_solve(engine):
    dss = engine(BODY + "new fault.leak bus1=b r=9000")
    solver, seen = dss_flexbound.Solver(dss), []
    for edit in (
        "",
        "fault.leak.temporary=yes",
        FUSE,
        "fault.leak.temporary=no",
        "disable fuse.tail",
    ):
        circuits.send(dss, edit + "\nsolve")
        terms = solver.solve().terms
        seen.append({name for term in terms if term.kind == "held" for name in term.names})
    assert seen == [set(), {"Fault.leak"}, {"Fault.leak", "Fuse.tail"}, {"Fuse.tail"}, set()]


def test_storage_that_takes_no_part_is_held_against_its_inverter_control(read, tmp_path):
    rows = tmp_path / "resources.csv"
    rows.write_text("name\nLoad.shop\n")
    control = f"new invcontrol.one derlist=[storage.cell] mode=voltvar vvc_curve1=droop {ROUND}"
    terms = terms_in(read(BATTERY + control, resources=rows).notes)
    assert [term.names for term in terms if term.kind == "held"] == [("Storage.cell",)]


def test_live_storage_that_takes_no_part_is_read_again_once_it_forms_the_grid(tmp_path):
    rows = tmp_path / "resources.csv"
    rows.write_text("name\nLoad.shop\n")
    dss = circuits.engine(BODY + BATTERY)
    feeder, seen = Feeder.open(dss), []
    for edit in ("solve", "storage.cell.controlmode=gfm"):
        circuits.send(dss, edit)
        with feeder.hold(Options(resources=rows)) as plant:
            held = [term.names for term in terms_in(plant.point.notes) if term.kind == "held"]
            seen.append((held, plant.point.inexact))
    assert seen == [([], ()), ([("Storage.cell",)], ("Storage.cell",))]


def without(rows, name):
    return tuple(replace(row, names=tuple(set(row.names) - {name})) for row in rows)


def test_a_class_without_a_row_is_named_and_has_no_exact_model(read, monkeypatch):
    monkeypatch.delitem(table.CLASSES, "Isource")
    monkeypatch.delitem(table.CLASSES, "XYcurve")
    point = read("new isource.on bus1=b amps=1\nnew isource.off bus1=b amps=1 enabled=no")
    assert said(point.notes, "unknown") == {
        "The class Isource": {"isource.on"},
        "The class XYcurve": {"xycurve.droop", "xycurve.cut"},
    }
    assert point.inexact == ("Isource.on",)


def test_a_property_without_a_row_is_named_where_it_is_set(read, monkeypatch):
    monkeypatch.setitem(table.CLASSES, "PVSystem", without(table.CLASSES["PVSystem"], "EffCurve"))
    assert said(read("").notes, "unknown") == {}
    notes = read("new xycurve.eff npts=2 xarray=[0 1] yarray=[0.9 1]\npvsystem.barn.eff=eff").notes
    assert said(notes, "unknown") == {"The property effcurve": {"pvsystem.barn"}}


def test_an_option_without_a_row_is_named_once_it_is_changed(read, monkeypatch):
    monkeypatch.setattr(table, "OPTIONS", without(table.OPTIONS, "GenMult"))
    assert said(read("").notes, "unknown") == {}
    assert said(read("set genmult=0.4").notes, "unknown") == {"This option of `Set`": {"genmult"}}


def test_a_wind_turbine_is_held_and_has_no_exact_model(write_script):
    pytest.importorskip("py_dss_interface")
    path = write_script(circuits.script(BODY + "new windgen.mill bus1=b kv=12.47 kw=80 kva=100"))
    point = point_of(path, "py-dss-interface")
    assert (said(point.notes), point.inexact) == ({"WindGen": {"windgen.mill"}}, ("WindGen.mill",))


def test_a_control_that_runs_a_program_is_refused(write_script):
    pytest.importorskip("py_dss_interface")
    path = write_script(circuits.script(BODY + "new pycontrol.mine"))
    with pytest.raises(InputError, match=r"pyControl is refused .* pyControl\.mine"):
        dss_flexbound.solve(path, engine="py-dss-interface")


@pytest.mark.parametrize("option", ["InjCurrent", "ITerm", "yp"])
def test_a_forced_element_is_refused(read, option):
    with pytest.raises(InputError, match=rf"(?i)line \d+: `Set {option}\w*` is refused"):
        read(f"select load.shop\nset {option}=[5 5 5 0]")


def test_a_run_and_a_sweep_say_so_too(write_script, tmp_path):
    pytest.importorskip("distributed")
    write_script(circuits.script(BODY + FUSE))
    study = """
        intervals = 2
        feeders = [{name = "town", model = "feeder.dss"}]
        aggregators = [{name = "all"}]
        iso = {need_kw = [10]}
    """
    terms = dss_flexbound.run(write_script(study, "s.toml"), tmp_path / "run", figures=False).terms
    assert terms[terms.kind == "held"].text.str.contains("Fuse.tail").any()
    sweep = write_script('feeders = ["feeder.dss"]\nmodes = ["q"]\npenetrations = [0]', "w.toml")
    assert "Fuse.tail" in dss_flexbound.run_sweep(sweep, tmp_path / "sweep", workers=1).notes[0]


def test_inspect_and_envelopes_say_so_too(write_script):
    path = write_script(circuits.script(BODY + FUSE))
    for result in (dss_flexbound.inspect(path), dss_flexbound.envelopes(path)):
        assert any("held" in each and "Fuse.tail" in each for each in result.notes)
