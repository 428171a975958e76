"""Exported controls, read back by two other implementations and held against the schema."""

import csv
import json
import math
from datetime import UTC, date, datetime, time
from functools import cache
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from envoy_schema.server.schema.sep2.der import DERControlListResponse, DERProgramListResponse
from lxml import etree
from py20305.models.sep.sep import DercurveList
from py20305.xml.serialization import from_xml
from small_feeders import MIXED, two_bus

from dss_flexbound import export_setpoints, solve, verify
from dss_flexbound.api.envelopes import envelopes
from dss_flexbound.cli import main
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.modes import MODES
from dss_flexbound.core.results.envelope_folder import write_envelopes
from dss_flexbound.core.settings.options import Options
from dss_flexbound.ieee2030.programs import CSIP_AUS
from dss_flexbound.ieee2030.settings import Inverter, inverter_controls, neighbours, site_limits
from dss_flexbound.ieee2030.terms import Terms
from dss_flexbound.opendss.circuit.feeder import Feeder

FORMAT = "ieee2030.5"
NOON = "2027-01-31T12:00+10:00"
NOON_S = 1_801_360_800  # date -d 2027-01-31T02:00Z +%s
BATTERY = "New Storage.bank bus1=end kV=10 kWrated=200 kVA=250 kWhrated=2000 %stored=60 kW=-100\n"
UNEVEN = "Edit PVSystem.field kvarMax=100 kvarMaxAbs=160\n"
DAY = """
    New LoadShape.sun npts=4 interval=1 mult=[0.3 1 0.9 0.5]
    BatchEdit PVSystem..* daily=sun
"""
REGULATED = """
    Edit Line.first bus1=held
    New Transformer.reg buses=[source held] kVs=[4.16 4.16] kVAs=[9000 9000] XHL=0.01
    New RegControl.reg transformer=reg winding=2 ptratio=20 vreg=123 band=1
    CalcVoltageBases
"""
HOUSE = """
    New Circuit.house phases=1 basekV=0.24 bus1=source.1 R1=0.01 X1=0.01 R0=0.01 X0=0.01
    New Line.drop phases=1 bus1=source.1 bus2=home.1 R1=0.05 R0=0.05 X1=0.02 X0=0.02 length=1
    New PVSystem.roof phases=1 bus1=home.1 kV=0.24 Pmpp=8 kVA=10 %Pmpp=50 %CutIn=0 %CutOut=0
    Set VoltageBases=[0.4157]
    CalcVoltageBases
"""
OWN_CURVE = """
    New XYCurve.droop npts=4 Xarray=[0.5 0.95 1.05 1.5] Yarray=[1 1 -1 -1]
    New InvControl.own DERList=[PVSystem.field] mode=voltvar vvc_curve1=droop deltaQ_factor=0.2
"""
NAMES = ["<b>Smith & Sons</b>", "../../a/b", "a" + "é" * 20 + "1", "a" + "é" * 20 + "2"]


@cache
def schema():
    """IEEE 2030.5-2018 with CSIP-AUS 1.2."""
    return etree.XMLSchema(file=str(files("py20305") / "schemas" / "csipaus-core.xsd"))


def read(folder):
    """Each program by name, found through its links. envoy-schema has no DERCurve."""

    def valid(href):
        xml = (folder / f"{href[1:].replace('/', '_')}.xml").read_bytes()
        older = xml.replace(CSIP_AUS["1.3"].encode(), CSIP_AUS["1.2"].encode())
        schema().assertValid(etree.fromstring(older))
        return xml

    index = json.loads((folder / "index.json").read_text("utf-8"))
    entries, found = {each["mRID"]: each for each in index["programs"]}, {}
    for program in DERProgramListResponse.from_xml(valid("/derp")).DERProgram:
        entry, curves = entries.pop(program.mRID), {}
        controls = DERControlListResponse.from_xml(valid(program.DERControlListLink.href))
        assert controls.all_ == program.DERControlListLink.all_ == len(controls.DERControl)
        assert (folder / entry["controls"]).read_bytes() == valid(controls.href)
        if link := program.DERCurveListLink:
            listed = from_xml(valid(link.href), DercurveList).dercurve
            curves = {each.href: each for each in listed}
        found[entry["name"]] = SimpleNamespace(
            program=program,
            controls=controls.DERControl,
            base=controls.DERControl[0].DERControlBase_,
            curves=curves,
            settings=entry.get("settings"),
        )
    assert not entries
    return found


def script(folder, text):
    (folder / "feeder.dss").write_text(text, encoding="utf-8")
    return folder / "feeder.dss"


def exported(feeder, source, **keywords):
    export_setpoints(feeder, source, feeder.with_name("out"), FORMAT, **keywords)
    return read(feeder.with_name("out"))


def setting(result, setpoints, **update):
    resources = tuple(
        each.model_copy(update={"setpoint": setpoints.get(each.name, each.setpoint)})
        for each in result.resources
    )
    return result.model_copy(update={"resources": resources, **update})


def gamma(fixed):
    cosine = fixed.displacement * 10.0**fixed.multiplier
    return (-1 if fixed.excitation else 1) * math.sqrt(1 - cosine**2) / cosine


def kw(power):
    return power.value * 10.0**power.multiplier / 1e3


def points(found, link, kind, reference):
    """In pu, and in kvar or kW."""
    curve, settings = found.curves[link.href], found.settings
    assert (curve.curve_type.value, curve.y_ref_type.value) == (kind, reference)
    x, y = np.array([[each.xvalue, each.yvalue] for each in curve.curve_data]).T
    x, y = x * 10.0**curve.x_multiplier.value / 100, y * 10.0**curve.y_multiplier.value / 100
    if reference == 1:
        return x, y * settings["setMaxW"] / 1e3
    return x, y * np.where(y > 0, settings["setMaxVar"], -settings["setMaxVarNeg"]) / 1e3


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_setpoints_come_back(tmp_path, mode):
    feeder = script(tmp_path, MIXED + UNEVEN)
    result = solve(feeder, mode=mode)
    found = exported(feeder, result, start=NOON, duration_s=300)
    inverters = [each for each in result.resources if each.setpoint is not None]
    assert [*found] == [each.name for each in inverters]
    assert any(abs(each.setpoint) > 0.1 for each in inverters)
    for each in inverters:
        own = found[each.name]
        [control] = own.controls
        assert (control.interval.start, control.interval.duration) == (NOON_S, 300)
        assert len(own.base.model_dump(exclude_none=True)) == 1
        if mode == "pf":
            cosines = [
                1 / math.hypot(1, g) for g in (gamma(own.base.opModFixedPFInjectW), each.setpoint)
            ]
            assert cosines[0] == pytest.approx(cosines[1], abs=1e-4)
            assert gamma(own.base.opModFixedPFInjectW) * each.setpoint >= 0
        elif mode == "q":
            fixed = own.base.opModFixedVar
            most = own.settings["setMaxVar"] if fixed.value > 0 else -own.settings["setMaxVarNeg"]
            assert fixed.refType == 2
            assert fixed.value * most / 1e7 == pytest.approx(each.setpoint, abs=most / 1e7)
        else:
            v_pu = np.linspace(0.9, 1.1, 41)
            q_kvar = np.interp(v_pu, *points(own, own.base.opModVoltVar, 11, 2))
            expected = each.setpoint * np.clip((1 - v_pu) / 0.05, -1, 1)
            assert q_kvar == pytest.approx(expected, abs=1e-5)
    if mode == "voltvar":
        assert found["PVSystem.field"].settings == pytest.approx(
            {"setMaxVar": 1e5, "setMaxVarNeg": -1.6e5, "setVRef": 4160 / 3**0.5, "setVRefOfs": 0}
        )


@pytest.mark.parametrize(
    ("mode", "base_v", "volt_var", "volt_watt"),
    [
        ("ieee1547a", 240, {0.9: 2.5, 1.0: 0, 1.1: -2.5}, None),
        ("ieee1547b", 240, {0.92: 4.4, 0.98: 0, 1.02: 0, 1.08: -4.4}, {1.06: 8, 1.1: 0}),
        (
            "as4777a",
            230,
            {207 / 230: 4.4, 220 / 230: 0, 240 / 230: 0, 258 / 230: -6},
            {253 / 230: 10, 260 / 230: 2},
        ),
    ],
)
def test_a_standards_curves_come_back(tmp_path, mode, base_v, volt_var, volt_watt):
    """In kvar and kW, for 10 kVA. The reference voltage moves only the volt-var curve."""
    feeder = script(tmp_path, HOUSE)
    result = solve(feeder, mode=mode, volt_watt="on" if volt_watt else "off")
    result = setting(result, {"PVSystem.roof": 0.99})
    own = exported(feeder, result)["PVSystem.roof"]
    export_setpoints(feeder, result, tmp_path / "table.csv")
    [row] = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert own.settings["setVRef"] == float(row["v_base_v"]) == base_v

    def columns(x, y):
        counts = [k for k in range(1, 5) if row.get(x.format(k))]
        return [[float(row[name.format(k)]) for k in counts] for name in (x, y)]

    v_pu = np.linspace(0.85, 1.2, 200)
    expected = np.interp(v_pu + 0.01, [*volt_var], [*volt_var.values()])
    for curve in points(own, own.base.opModVoltVar, 11, 2), columns("v{}_pu", "q{}_kvar"):
        assert np.interp(v_pu, *curve) == pytest.approx(expected, abs=1e-6)
    if volt_watt is None:
        assert own.base.opModVoltWatt is None and "vw1_pu" not in row
        return
    expected = np.interp(v_pu, [*volt_watt], [*volt_watt.values()])
    for curve in points(own, own.base.opModVoltWatt, 12, 1), columns("vw{}_pu", "p{}_kw"):
        assert np.interp(v_pu, *curve) == pytest.approx(expected, abs=1e-6)


def test_an_inverter_on_the_models_own_curve_gets_no_control(tmp_path):
    feeder = script(tmp_path, MIXED + OWN_CURVE)
    found = exported(feeder, solve(feeder, setpoints="model"))
    assert [*found] == ["PVSystem.barn", "PVSystem.shed", "PVSystem.hall"]


@pytest.mark.parametrize("setpoint", [-7 / 24, 7 / 24])  # A power factor of 24/25.
def test_excitation_is_true_where_opendss_absorbs(tmp_path, setpoint):
    feeder = script(tmp_path, two_bus(x_ohm=5, kva=1200) + BATTERY)
    result = solve(feeder, v_min_pu=0.8, v_max_pu=1.2)
    result = setting(result, dict.fromkeys(["PVSystem.roof", "Storage.bank"], setpoint))
    found = exported(feeder, result)
    with Feeder.open(feeder).hold(result.options) as plant:
        assert plant.point.resources.p_kw[:2] == pytest.approx([500, -100])
        q_kvar = plant.flow(np.zeros(3), np.full(2, setpoint)).q_kvar
    roof, bank = found["PVSystem.roof"].base, found["Storage.bank"].base
    assert roof.opModFixedPFAbsorbW is None
    assert bank.opModFixedPFInjectW == roof.opModFixedPFInjectW
    for fixed, q in zip([roof.opModFixedPFInjectW, bank.opModFixedPFAbsorbW], q_kvar, strict=True):
        assert (fixed.displacement, fixed.multiplier, fixed.excitation) == (960, -3, q < 0)
    assert roof.opModFixedPFInjectW.excitation == (setpoint < 0)


def at_its_limits(tmp_path, setpoint, *, also_below):
    """A range that just reaches its limits. A power factor of 0.9999 is already γ = 0.0141."""
    feeder = script(tmp_path, two_bus(x_ohm=20, kva=1200))
    result = setting(solve(feeder), {"PVSystem.roof": setpoint}, dp_plus_kw=100, dp_minus_kw=-50)
    worst = [each.worst for each in verify(feeder, result).findings]
    limits = {"v_max_pu": max(worst), "v_min_pu": min(worst) if also_below else 0.9}
    return feeder, result.model_copy(update=limits)


@pytest.mark.parametrize(("setpoint", "displacement"), [(-0.006, 9999), (0.008, 1000)])
def test_a_rounding_that_passes_replaces_the_nearest(tmp_path, setpoint, displacement):
    found = exported(*at_its_limits(tmp_path, setpoint, also_below=False))
    fixed = found["PVSystem.roof"].base.opModFixedPFInjectW
    assert (fixed.displacement, fixed.excitation) == (displacement, setpoint < 0)


def test_a_range_that_no_rounding_keeps_is_refused(tmp_path):
    feeder, result = at_its_limits(tmp_path, -0.006, also_below=True)
    with pytest.raises(InputError, match=r"rounded.*end\.\d reaches 1\.00\d+, and its v_max"):
        exported(feeder, result)
    with pytest.raises(InputError, match="even before rounding"):
        exported(feeder, result.model_copy(update={"dp_plus_kw": 200}))
    assert not (tmp_path / "out").exists()


def test_each_interval_gets_its_own_rounding(tmp_path):
    """Only the sunny hour is at its limit, so only there does the nearest value fail."""
    feeder = script(tmp_path, two_bus(x_ohm=20, kva=1200) + DAY)
    day = envelopes(feeder, hours=(1, 3), step_s=3600, v_min_pu=0.8, v_max_pu=1.2)
    setpoints = {"setpoints": {"PVSystem.roof": -0.006}}
    intervals = tuple(each.model_copy(update=setpoints) for each in day.intervals)
    day = day.model_copy(update={"intervals": intervals})
    highest_pu = max(each.worst for each in verify(feeder, day).findings)
    options = day.options.model_copy(update={"v_max_pu": highest_pu})
    controls = exported(feeder, day.model_copy(update={"options": options}))[
        "PVSystem.roof"
    ].controls
    fixed = [each.DERControlBase_.opModFixedPFInjectW for each in controls]
    assert [each.displacement for each in fixed] == [1000, 9999]


def test_limits_round_down_by_less_than_a_step():
    assert site_limits(export_kw=32.7689, import_kw=1.23459) == {
        "csipaus:opModImpLimW": {"multiplier": -1, "value": 12345},
        "csipaus:opModExpLimW": {"multiplier": 1, "value": 3276},
    }
    assert [*site_limits(4.35, 0.0).values()] == [{"multiplier": 0, "value": w} for w in (0, 4350)]
    for limit_kw in 10 ** np.random.default_rng(1).uniform(-6, 7, 500):
        power = SimpleNamespace(**site_limits(float(limit_kw), 0.0)["csipaus:opModExpLimW"])
        assert power.value < 2**15
        assert limit_kw * (1 - 1 / 3276) < kw(power) <= limit_kw


def test_the_neighbours_of_a_setpoint_are_written_exactly():
    inverter, rules, rng = Inverter("a", 10, 4, 6, 230, False), Options(), np.random.default_rng(2)
    for setpoint in [0.0, *(rng.uniform(-3, 3, 200) * rng.choice([1, 0.01], 200)).tolist()]:
        for mode in (MODES["pf"], MODES["q"]):
            ends = neighbours(inverter, mode, setpoint, rules)
            assert ends[0] - 1e-4 <= setpoint <= ends[1] + 1e-4 < ends[0] + 0.015
            for end in ends:
                [fields] = inverter_controls(inverter, mode, end, rules).values()
                if mode.per_kw:
                    assert fields["displacement"] < 2**16
                    assert gamma(SimpleNamespace(**fields)) == pytest.approx(end, abs=1e-7)
                else:
                    assert fields["value"] * (4 if end > 0 else 6) / 1e4 == pytest.approx(end)


def test_a_curve_ends_at_the_limits_on_kvar():
    """Of 10 kVA, the standard asks for +4.4 and −4.4 kvar. It can absorb half of that."""
    inverter, mode = Inverter("a", 10, 4.4, 2.2, 230, False), MODES["ieee1547b"]
    curve = inverter_controls(inverter, mode, 1.0, Options())["opModVoltVar"]
    assert (curve["xMultiplier"], curve["yMultiplier"]) == (-2, -2)
    assert [tuple(each.values()) for each in curve["CurveData"]] == [
        *((9200, 10000), (9800, 0), (10200, 0), (10500, -10000), (10800, -10000))
    ]
    with pytest.raises(InputError, match="150% of its limit"):
        inverter_controls(inverter, MODES["q"], -3.3, Options())


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    feeder = script(tmp_path_factory.mktemp("day"), MIXED + DAY)
    devices = ["PVSystem.field", "PVSystem.barn", "PVSystem.shed", "Load.mill"]
    rows = [{"name": name, "site": site} for name, site in zip(devices, NAMES, strict=True)]
    return feeder, envelopes(feeder, hours=(1, 4), step_s=3600, resources=rows, v_min_pu=0.9)


def test_envelopes_come_back_and_names_stay_text(day):
    feeder, limits = day
    found = exported(feeder, limits, start=NOON, pen=0xABCD)
    assert {*found} == {*NAMES, "PVSystem.field", "PVSystem.barn", "PVSystem.shed"}
    assert [found[name].program.description for name in NAMES] == [
        *NAMES[:2],
        *["a" + "é" * 15] * 2,
    ]
    for k, interval in enumerate(limits.intervals):
        for name in NAMES:
            control = found[name].controls[k]
            assert (control.interval.start, control.interval.duration) == (NOON_S + 3600 * k, 3600)
            base, stated = control.DERControlBase_, interval.limits
            is_load = name == NAMES[3]
            power, other = (base.opModExpLimW, base.opModImpLimW)[:: -1 if is_load else 1]
            own = stated.import_kw if is_load else stated.export_kw
            assert own[name] * (1 - 1 / 3276) <= kw(power) <= own[name] + 1e-12
            assert other is None
        fixed = found["PVSystem.barn"].controls[k].DERControlBase_.opModFixedPFInjectW
        assert gamma(fixed) == pytest.approx(interval.setpoints["PVSystem.barn"], abs=0.015)
    assert kw(found[NAMES[0]].base.opModExpLimW) > 0 < kw(found[NAMES[3]].base.opModImpLimW)
    mrids = [each.mRID for own in found.values() for each in (own.program, *own.controls)]
    assert len({*mrids}) == len(mrids) == 7 * 4
    assert all(each.endswith("0000ABCD") for each in mrids)


def test_only_a_changed_control_gets_a_new_mrid(day):
    feeder, limits = day
    *earlier, last = limits.intervals
    halved = last.limits.model_dump()
    halved["export_kw"][NAMES[0]] /= 2
    changed = last.model_copy(update={"limits": last.limits.model_validate(halved)})
    mrids = []
    for each in (limits, limits.model_copy(update={"intervals": (*earlier, changed)})):
        site = exported(feeder, each, start=NOON)[NAMES[0]]
        mrids.append(np.array([item.mRID for item in (site.program, *site.controls)]))
    assert (mrids[0] == mrids[1]).tolist() == [True, True, True, False]


def test_an_interval_that_did_not_pass_gets_no_control(day, tmp_path):
    feeder, limits = day
    first, second, third = limits.intervals
    failed = second.model_copy(update={"status": "infeasible"})
    write_envelopes(
        limits.model_copy(update={"intervals": (first, failed, third)}), tmp_path / "in"
    )
    command = ["export", str(feeder), str(tmp_path / "in"), "--out", str(tmp_path / "out")]
    run = CliRunner().invoke(main, [*command, "--format", FORMAT, "--start", NOON])
    assert run.exit_code == 1
    assert "no control: 2027-01-31T13:00:00+10:00" in run.output
    assert "that is 01:00:00. Check --start" in run.output
    for own in read(tmp_path / "out").values():
        assert [each.interval.start for each in own.controls] == [NOON_S, NOON_S + 7200]
    for flags in ([], ["--format", "csv"], ["--format", "dss"]):
        run = CliRunner().invoke(main, [*command, *flags])
        assert run.exit_code == 2 and "Envelopes cannot be exported as" in run.output
    with pytest.raises(InputError, match="No interval is secure"):
        exported(feeder, limits.model_copy(update={"intervals": (failed,)}))


def test_envelopes_are_checked_and_may_have_the_older_namespace(day, tmp_path):
    feeder, limits = day
    export_setpoints(feeder, limits, tmp_path, FORMAT, csip_aus="1.2")
    root = etree.parse(tmp_path / "derp_1_derc.xml")
    schema().assertValid(root)
    assert len(root.findall(".//{https://csipaus.org/ns}opModExpLimW")) == 3
    unlimited = tuple(
        each.model_copy(update={"limits": each.capacity}) for each in limits.intervals
    )
    with pytest.raises(InputError, match=r"interval at \d+ s fails even before rounding"):
        exported(feeder, limits.model_copy(update={"intervals": unlimited}))
    with pytest.raises(InputError, match="another feeder"):
        exported(script(tmp_path, MIXED + DAY.replace("0.3 1", "0.3 0.7")), limits)
    with pytest.raises(InputError, match="--duration is for a result"):
        exported(feeder, limits, duration_s=60)


def test_control_positions_stand_beside_and_leave_with_their_export(tmp_path):
    feeder, out = script(tmp_path, MIXED + REGULATED), tmp_path / "out"
    result = solve(feeder, mode="voltvar", controls="optimal")
    notes = export_setpoints(feeder, result, out, FORMAT, start=NOON)
    assert any("cannot carry taps" in each for each in notes)
    [row] = csv.DictReader((out / "control_positions.csv").read_text().splitlines())
    [position] = result.control_positions
    assert (row["start"], row["name"]) == ("2027-01-31T12:00:00+10:00", position.name)
    assert float(row["tap"]) == position.tap

    index = json.loads((out / "index.json").read_text())
    (out / "index.json").write_text(
        json.dumps(index | {"files": [*index["files"], "../feeder.dss"]})
    )
    (out / "mine.xml").write_text("mine")
    exported(feeder, solve(script(tmp_path, two_bus())))
    kept = {"index.json", "derp.xml", "derp_1_derc.xml", "mine.xml"}
    assert {each.name for each in out.iterdir()} == kept and feeder.exists()
    (out / "derp_1_dc.xml").write_text("mine")
    with pytest.raises(InputError, match=r"derp_1_dc.xml is not from the earlier export"):
        exported(feeder, solve(feeder, mode="voltvar"))
    assert (out / "derp_1_dc.xml").read_text() == "mine" and read(out)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    feeder = script(tmp_path_factory.mktemp("saved"), two_bus())
    feeder.with_name("result.txt").write_text(solve(feeder).to_json())
    (feeder.parent / "site").mkdir()
    (feeder.parent / "site" / "index.json").write_text("[1]")
    return feeder


def run_export(feeder, out, *flags):
    paths = [feeder, feeder.with_name("result.txt"), "--out", feeder.parent / out]
    return CliRunner().invoke(main, ["export", *map(str, paths), *flags])


@pytest.mark.parametrize(
    ("out", "flags", "cause"),
    [
        ("feeder.dss", f"--format {FORMAT}", "no earlier export"),
        ("site", f"--format {FORMAT}", "no earlier export"),
        ("a/b", f"--format {FORMAT}", "no folder"),
        ("a", f"--format {FORMAT} --start 01/02/2027", "such as 2027-01-31"),
        ("a", f"--format {FORMAT} --pen -1", "pen"),
        ("a", f"--format {FORMAT} --duration 0", "duration"),
        ("a", f"--format {FORMAT} --csip-aus 1.2", "is for envelopes"),
        ("a.csv", "--pen 0 --duration 5", "takes --duration and --pen"),
        ("a.csv", "--format dss", "ends in .csv, but the format is dss"),
    ],
)
def test_bad_input_is_refused_and_nothing_changes(saved, out, flags, cause):
    before = {each: each.stat().st_mtime_ns for each in saved.parent.rglob("*")}
    run = run_export(saved, out, *flags.split())
    assert run.exit_code == 2 and cause in run.output
    assert {each: each.stat().st_mtime_ns for each in saved.parent.rglob("*")} == before


def test_a_format_needs_no_ending(saved):
    assert run_export(saved, "table.txt", "--format", "csv").exit_code == 0
    assert saved.with_name("table.txt").read_text().startswith("name,mode,setpoint")


@pytest.mark.parametrize(
    ("start", "time_of_day", "expected"),
    [
        (None, None, datetime(2027, 3, 1, 9, 30)),
        (None, time(10), datetime(2027, 3, 1, 10)),
        (None, time(0), datetime(2027, 3, 2)),
        ("2027-05-04", time(10), datetime(2027, 5, 4, 10)),
        (date(2027, 5, 4), None, datetime(2027, 5, 4)),
        ("2027-05-04 11:15", time(10), datetime(2027, 5, 4, 11, 15)),
        ("2027-05-04t11:15z", None, datetime(2027, 5, 4, 11, 15, tzinfo=UTC)),
    ],
)
def test_the_first_start(start, time_of_day, expected):
    terms = Terms() if start is None else Terms(start=start)
    assert terms.first_start(time_of_day, datetime(2027, 3, 1, 9, 30)) == expected.astimezone()


def test_an_export_that_was_cut_short_can_be_replaced(saved, tmp_path, monkeypatch):
    def disk_full(path, data):
        path.touch()
        raise OSError(28, "No space left on device")

    arguments = saved, saved.with_name("result.txt"), tmp_path, FORMAT
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(type(tmp_path), "write_bytes", disk_full)
        export_setpoints(*arguments)
    assert json.loads((tmp_path / "index.json").read_text())["complete"] is False
    export_setpoints(*arguments)
    assert [*read(tmp_path)] == ["PVSystem.roof"]
