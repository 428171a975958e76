"""Models as older versions, editors and converters leave them. Each is held against a clean one."""

import numpy as np
import opendssdirect
import pytest
from opendss import circuits

import dss_flexbound
from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

HOME = "new load.home bus1=a kv=12.47 kw=400 pf=0.97\n"
PV = "new pvsystem.roof bus1=b kv=12.47 pmpp=500 kva=520 irradiance=1"
CURVE = "new xycurve.c npts=4 xarray=[0.5 0.9 1 1.5] yarray=[1 1 -1 -1]\n"


@pytest.fixture
def opened(tmp_path, engine_name):
    def open_(body, after="", before=""):
        path = tmp_path / "model.dss"
        path.write_text(before + circuits.script(body) + after)
        return Feeder.open(path, engine_name)

    return open_


def point_of(feeder, **options):
    with feeder.hold(Options(**options)) as plant:
        return plant.point


def said(point):
    return " ".join(point.notes)


def assert_same(point, clean):
    assert point.resources.names == clean.resources.names
    assert point.monitored.names == clean.monitored.names
    assert point.resources.p_kw == pytest.approx(clean.resources.p_kw, abs=1e-3)
    assert point.resources.q_kvar == pytest.approx(clean.resources.q_kvar, abs=1)
    assert point.monitored.present == pytest.approx(clean.monitored.present, abs=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        " pctPmpp=40 kvarLimit=70 model=7",
        "\n~ PCTPMPP = 40, kvarl=70\nmore model=5",
        "\nedit PVSystem.roof pctpmpp=40 kvarlimit=70",
        "\nbatchedit pvsystem..* pctpmpp=40 kvarlimit=70 model=7",
        "\nPVSystem.roof.pctPmpp=40\nPVSystem2.roof.kvarLimit=70",
    ],
)
def test_older_pv_properties(opened, form):
    point = point_of(opened(f"{HOME}{PV} kvar=-150{form}"))
    assert point.resources.p_kw[0] == pytest.approx(200)
    assert point.resources.q_kvar[0] == pytest.approx(-70)
    assert "pctPmpp as %Pmpp" in said(point)


@pytest.mark.parametrize(
    ("old", "reference", "priority"),
    [("VARMAX_VARS", "varmax", "no"), ("varMax_watts", "varmax", "yes"),
     ("VARAVAL_WATTS", "varaval", "yes")],
)  # fmt: skip
@pytest.mark.parametrize("form", [" ", "\nbatchedit invcontrol.^v "])
def test_older_reference_keeps_its_priority(opened, old, reference, priority, form):
    control = f"\n{CURVE}new invcontrol.vv mode=voltvar vvc_curve1=c deltaq_factor=0.3"
    older = f"{HOME}{PV}{control} pvsystemlist=[roof]{form}VV_RefReactivePower={old}"
    clean = f"{HOME}{PV} wattpriority={priority}{control} refreactivepower={reference}"
    point = point_of(opened(older))
    assert_same(point, point_of(opened(clean)))
    assert (point.resources.p_kw[0] > 499) == (priority == "yes")


def test_older_storage_and_its_controller(opened):
    store = "new storage{}.s bus1=b kv=12.47 kwrated=90 kwhrated=400 %stored=60 {}\n"
    control = "new storagecontroller{}.c element=line.feed kwtarget=350 {}"
    older = store.format(2, "%idlingkvar=1 model=7") + control.format(2, "pftarget=.9 vardisp=no")
    point = point_of(opened(HOME + older))
    assert_same(point, point_of(opened(HOME + store.format("", "") + control.format("", ""))))
    assert "PFTarget left out" in said(point)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("new storagecontroller.c element=line.feed vardispatch=yes", "VarDispatch=yes"),
        ("new invcontrol.i mode=fixedpf", "FIXEDPF"),
        ("new invcontrol.i vv_refreactivepower=most", "VARMAX_WATTS"),
        ("new invcontrol.i derlist=[roof]", "PVSystem.roof or Storage.roof"),
    ],
)
def test_what_has_no_single_reading_is_refused(opened, line, cause):
    with pytest.raises(InputError, match=f"line 7: .*{cause}"):
        opened(f"{HOME}{PV}\n{line}")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("byte", ["\0", "\x1a", "\x0c", "\0" * 3000])
def test_control_bytes_between_words(tmp_path, engine_name, encoding, byte):
    (tmp_path / "day.csv").write_bytes(f"0.2{byte}\n{byte}\n0.5\n0.9\n{byte}".encode(encoding))
    body = (
        f"{byte}! a com{byte}ment\nnew loadshape.d npts=3 interval=1 mult=(file=day.csv)\n"
        f"{byte}new load.home bus1=a {byte}kv=12.47 kw=400{byte} daily=d ! an{byte}other"
    )
    (path := tmp_path / "model.dss").write_bytes(circuits.script(body).encode(encoding) + b"\0")
    point = point_of(Feeder.open(path, engine_name), hour=2)
    assert point.resources.p_kw == pytest.approx([-200])
    assert "model.dss (line 5), day.csv (line 1)" in said(point)


def test_a_control_byte_inside_a_number_is_refused(opened, tmp_path):
    with pytest.raises(InputError, match="line 5: The control byte 0x00"):
        opened("new load.home bus1=a kw=4\x0000")
    (tmp_path / "day.csv").write_text("0.2\n0.5\x1a0.9\n")
    with pytest.raises(InputError, match=r"day\.csv, line 2: The control byte 0x1A"):
        opened(f"{HOME}new loadshape.d npts=3 csvfile=day.csv")


def test_a_binary_file_is_no_script(tmp_path):
    (path := tmp_path / "model.dss").write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(InputError, match="not text"):
        Feeder.open(path)


FED = f"{HOME}{PV} %pmpp=50\n{CURVE}new invcontrol.vv mode=voltvar vvc_curve1=c deltaq_factor=0.3\n"
MILL = "new load.mill bus1=c conn=delta kv=12.47 kw=200 pf=1\n"
ISLANDS = {
    "delta load": MILL,
    "balanced by PV": MILL + "new pvsystem.far bus1=c kv=12.47 pmpp=200 kva=220 limitcurrent=y\n",
    "generator": MILL + "new generator.g bus1=c conn=delta kv=12.47 kw=200 pf=1 model=7\n",
    "controls": MILL
    + """new line.on bus1=c bus2=d c1=0 c0=0
        new capacitor.k bus1=d conn=delta kv=12.47 kvar=90
        new capcontrol.k capacitor=k element=line.on type=voltage on=118 off=126
        new transformer.t buses=[d e] conns=[delta delta] kvs=[12.47 4.16] kvas=[500 500]
        new regcontrol.t transformer=t winding=2 vreg=120 ptratio=34.7
        new monitor.m element=line.on
        new storage.s bus1=e conn=delta kv=4.16
    """,
}
CUTS = {
    "never closed": (" enabled=no", "solve"),
    "opened late": ("", "solve\nopen line.sw 1\nsolve"),
    "opened at the far end": ("", "open line.sw 2"),
    "by a control": ("\nnew swtcontrol.o switchedobj=line.sw action=open delay=0", "solve"),
}


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("island", ISLANDS)
def test_what_no_source_reaches_is_left_out(opened, island, cut):
    switch, after = CUTS[cut]
    body = f"{ISLANDS[island]}new line.sw bus1=b bus2=c switch=yes{switch}\n{FED}"
    table = [{"name": name} for name in ("home", "roof", "mill")]
    point, clean = point_of(opened(body, after), resources=table), point_of(opened(FED, "solve"))
    assert point.resources.names == clean.resources.names
    assert point.monitored.names == clean.monitored.names
    assert point.monitored.present == pytest.approx(clean.monitored.present, abs=5e-4)
    assert "Load.mill" in said(point)


@pytest.mark.parametrize("listing", ["", "pvsystemlist=[far roof]", "pvsystemlist=[far]"])
def test_an_expcontrol_keeps_the_inverters_that_are_fed(opened, listing):
    far = "new line.sw bus1=b bus2=c switch=yes\nnew pvsystem.far bus1=c conn=delta pmpp=90\n"
    body = f"{HOME}{PV} %pmpp=50\n{far}new expcontrol.e vreg=0.98 {listing}"
    point = point_of(opened(body, "open line.sw 1"))
    assert point.resources.names == ("PVSystem.roof", "Load.home")
    assert (point.resources.q_kvar[0] < -10) == (listing != "pvsystemlist=[far]")


@pytest.mark.parametrize("cut", ["never closed", "opened late"])
def test_a_floating_island_without_devices_does_no_harm(opened, cut):
    switch, after = CUTS[cut]
    bare = "new line.on bus1=c bus2=d c1=0 c0=0\nnew capacitor.k bus1=d conn=delta kvar=90\n"
    point = point_of(opened(f"{HOME}{bare}new line.sw bus1=b bus2=c switch=yes{switch}", after))
    assert_same(point, point_of(opened(HOME)))


def test_an_island_with_a_source_stays(opened):
    point = point_of(opened(f"{HOME}{MILL}new vsource.own bus1=c basekv=12.47"))
    assert point.resources.names == ("Load.home", "Load.mill")


def test_an_island_of_a_live_circuit_is_named(engine):
    with pytest.raises(ConvergenceError, match=r"no source reaches Load\.mill"):
        point_of(Feeder.open(engine(HOME + MILL)))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (f"set defaultbasefreq=50\n{HOME}", r"line 5: .* 50 Hz, .*source .* 60 Hz\. Move"),
        (f"{HOME}set basefrequency=50", r"line 6: .* 50 Hz, .* 60 Hz\. Move"),
        (f"{HOME}vsource.source.frequency=50", r"60 Hz, but Vsource.source .* 50 Hz\. Put"),
        (f"set defaultb=50\nvsource.source.frequency=50\n{HOME}", r"line 5: .*Line\.feed"),
    ],
)
def test_two_frequencies_are_named(opened, body, cause):
    with pytest.raises(InputError, match=cause):
        opened(body)
    assert not point_of(opened(HOME)).notes


def test_elements_of_another_base_frequency(opened):
    early = "set defaultbasefrequency=50"
    body = f"{HOME}~ basefreq=60\nedit line.tail basefreq=60\nset defaultbasefrequency=50"
    point = point_of(opened(body, before=early))
    assert point.resources.q_kvar == pytest.approx([-400 * np.tan(np.arccos(0.97))])
    assert "Line.tail (basefreq=60)" in said(point)
    assert "Load.home" in said(point)


@pytest.mark.parametrize(
    ("device", "voltages"),
    [
        ("pvsystem.x bus1=b kv=7.2 pmpp=90 kva=90", (7.2, 12.47)),
        ("pvsystem.x bus1=b.2 phases=1 kv=12.47 pmpp=90 kva=90 irradiance=0", (12.47, 7.2)),
        ("pvsystem.x bus1=b.1.2 phases=1 conn=delta kv=7.2 pmpp=90 kva=90", (7.2, 12.47)),
        ("storage.x bus1=b kv=34.5", (34.5, 12.47)),
        ("generator.x bus1=b conn=delta kv=10.8 kw=50", (10.8, 12.47)),
    ],
)
def test_generation_rated_for_another_voltage_is_refused(opened, device, voltages):
    with pytest.raises(
        InputError, match=r"\.x \(rated {} kV, connected to {} kV".format(*voltages)
    ):
        point_of(opened(f"{HOME}new {device}"))


@pytest.mark.parametrize("kv", [7.2, 24.9])
def test_a_load_rated_for_another_voltage_is_not_moved(opened, kv):
    odd = f"new load.odd bus1=b kv={kv} kw=50"
    point = point_of(opened(HOME + odd))
    assert point.resources.room_up_kw == pytest.approx([80, 0])
    assert f"Load.odd (rated {kv} kV, connected to 12.47 kV)" in said(point)
    assert "PVSystem.pv_odd" in said(point_of(opened(HOME + odd), add_pv=1))
    with pytest.raises(InputError, match=r"Load\.odd"):
        point_of(opened(odd))


def test_a_weak_feeder_or_a_wrong_base_is_no_wrong_rating(opened):
    weak = point_of(opened("new load.big bus1=b kv=12.47 kw=12000 pf=0.9"))
    assert weak.monitored.present.min() < 0.85
    based = point_of(opened(HOME + PV, "setkvbase bus=b kvll=24.9"))
    assert "kV, connected" not in said(weak) + said(based)


def test_the_exported_script_leaves_out_the_island_too(tmp_path):
    model, script = tmp_path / "model.dss", tmp_path / "setpoints.dss"
    model.write_text(circuits.script(f"{HOME}{PV}\n{MILL}"))
    dss_flexbound.export_setpoints(model, dss_flexbound.solve(model), script)
    dss = opendssdirect.NewContext()
    circuits.send(dss, model.read_text() + script.read_text())
    assert circuits.total_kva(dss, "PVSystem.roof")[0] == pytest.approx(-500, abs=0.01)
    assert "Left out" in " ".join(dss_flexbound.inspect(model).notes)
