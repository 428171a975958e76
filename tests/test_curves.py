"""The standards' curves and the model's own, against OpenDSS's InvControl and EPRI's opender."""

import math
from contextlib import contextmanager

import numpy as np
import opendssdirect
import pytest
from api.test_export import BATTERY, dispatch, errors_pu, watched_pu
from opendss.circuits import send, total_kva
from scipy.optimize import brentq
from small_feeders import two_bus

from dss_flexbound import InputError, Options, Result, solve, verify
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.powerflow.model import AcModel

# Inverters of one and of three phases, rated 240 V, at the end of a weak and coupled cable.
STREET = """
    New Circuit.street basekV=0.416 pu=1.02 bus1=source MVAsc3=20 MVAsc1=20
    New Line.first bus1=source bus2=near r1=0.05 x1=0.04 r0=0.15 x0=0.08 c1=0 c0=0 length=1
    New Line.second bus1=near bus2=far r1=0.12 x1=0.07 r0=0.3 x0=0.15 c1=0 c0=0 length=1
    New Load.shop bus1=near kV=0.416 kW=36 kvar=9
    New Load.home bus1=far.2 phases=1 kV=0.24 kW=9 kvar=2
    New PVSystem.hall bus1=far kV=0.416 Pmpp=60 kVA=63 %Pmpp=30
    New PVSystem.roof bus1=far.1 phases=1 kV=0.24 Pmpp=12 kVA=12.5 %Pmpp=50
    New PVSystem.barn bus1=near.3 phases=1 kV=0.24 Pmpp=20 kVA=20 %Pmpp=40
    BatchEdit PVSystem..* %CutIn=0 %CutOut=0 Vminpu=0.7 Vmaxpu=1.3
    BatchEdit Load..* Vminpu=0.7 Vmaxpu=1.3
    Set VoltageBases=[0.416] MaxControlIter=3000 Tolerance=1e-9 MaxIterations=100
    CalcVoltageBases
"""
EXACT = (
    "deltaQ_factor=0.15 deltaP_factor=0.15 VoltageChangeTolerance=1e-8 VarChangeTolerance=1e-7 "
    "ActivePChangeTolerance=1e-7 EventLog=no"
)
# Volts or pu of the corners, shares of kVA there, and the same for volt-watt.
PUBLISHED = {
    "ieee1547a": ([0.9, 1, 1.1], [0.25, 0, -0.25], [1.06, 1.1], [1, 0]),
    "ieee1547b": ([0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44], [1.06, 1.1], [1, 0]),
    "as4777a": ([207, 220, 240, 258], [0.44, 0, 0, -0.6], [253, 260], [1, 0.2]),
}
WIDE = {"v_min_pu": 0.95, "v_max_pu": 1.1, "load_flex": 1.0}


def xy(name, x, y):
    x, y = (" ".join(map(str, each)) for each in ([0.1, *x, 2], [y[0], *y, y[-1]]))
    return f"New XYCurve.{name} npts={len(x.split())} Xarray=[{x}] Yarray=[{y}]\n"


def plain(script):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    send(dss, script)
    return dss


def standard_controls(result):
    """Written from the published figures, without the product's export."""
    var_x, var_y, watt_x, watt_y = PUBLISHED[result.mode]
    script = ""
    for each in (each for each in result.resources if each.setpoint):
        name = each.name.partition(".")[2]
        rated = 416 / math.sqrt(3) if name == "hall" else 240
        unit, base = (230, rated) if result.mode == "as4777a" else (1, 1)
        script += xy(name, [(v + unit * (each.setpoint - 1)) / base for v in var_x], var_y)
        script += xy(f"{name}_w", [v / base for v in watt_x], watt_y)
        axis = "KVARatingPU" if result.mode == "as4777a" else "PMPPPU"
        script += (
            f"New InvControl.{name} DERList=[{each.name}] CombiMode=VV_VW vvc_curve1={name} "
            f"voltwatt_curve={name}_w RefReactivePower=VARMAX VoltwattYAxis={axis} {EXACT}\n"
        )
    return script


@contextmanager
def held(feeder, **options):
    with Feeder.open(feeder).hold(Options(**options)) as plant:
        yield plant


def assert_all_agree(plant, result, script, split):
    """OpenDSS's own controls, the plant and the AC model. Returns what OpenDSS takes back."""
    point, nodes = plant.point, plant.point.monitored.voltages.names
    dp_kw = np.array([split.get(name, 0.0) for name in point.resources.names])
    setpoints = np.array([each.setpoint for each in result.resources if each.setpoint is not None])
    dispatch(dss := plain(script), result, split)
    expected = watched_pu(dss, nodes)
    assert plant.flow(dp_kw, setpoints).values[: len(nodes)] == pytest.approx(expected, abs=1e-5)
    (model := AcModel(point)).set_setpoints(setpoints)
    flows = model.solve(dp_kw[None], np.zeros(1, int), np.zeros((1, model.state_size)), None, 1e-8)
    assert flows.values[0, : len(nodes)] == pytest.approx(expected, abs=1e-5)
    pvs = [each for each in result.resources if each.name.startswith("PVSystem")]
    return sum(e.p_kw + split.get(e.name, 0) + total_kva(dss, e.name)[0] for e in pvs)


def everything(result, end):
    return {each.name: getattr(each, end) - each.p_kw for each in result.resources}


@pytest.mark.parametrize("mode", PUBLISHED)
def test_a_standard_agrees_with_invcontrol_at_the_worst_splits(write_script, tmp_path, mode):
    feeder, options = write_script(STREET), {"mode": mode, "volt_watt": "on", **WIDE}
    result = solve(feeder, **options)
    assert result.status == "secure"
    assert {"delivery_high", "v_min"} <= {each.limit for each in result.binding}
    script = STREET + standard_controls(result)
    with held(feeder, **options) as plant:
        for each in result.binding:
            taken_kw = assert_all_agree(plant, result, script, each.dp_kw)
            assert each.direction == "down" or taken_kw == pytest.approx(0, abs=0.01)
        # Beyond the range, volt-watt acts.
        assert assert_all_agree(plant, result, script, everything(result, "p_max_kw")) > 5
    assert max(errors_pu(feeder, result, tmp_path / "out.dss")) < 2e-5


@pytest.mark.parametrize("category", "AB")
def test_one_inverter_agrees_with_opender(write_script, category):
    opender = pytest.importorskip("opender")
    stiff = two_bus(kva=1000).replace("R1=10 R0=10", "R1=1e-4 R0=1e-4")
    var_x, var_y, *_ = PUBLISHED[f"ieee1547{category.lower()}"]
    rng, limited = np.random.default_rng(0), set()
    with held(write_script(stiff), mode=f"ieee1547{category.lower()}", volt_watt="on") as plant:
        for v_pu, reference_pu, p_kw in rng.uniform([0.9, 0.95, 800], [1.099, 1.05, 1000], (30, 3)):
            file = opender.DERCommonFileFormat(NP_NORMAL_OP_CAT=f"CAT_{category}")
            file.NP_VA_MAX = file.NP_P_MAX = file.NP_P_MAX_OVER_PF = file.NP_P_MAX_UNDER_PF = 1e6
            file.NP_Q_MAX_INJ = file.NP_Q_MAX_ABS = 0.44e6
            file.NP_Q_CAPABILITY_LOW_P = "SAME"
            file.initialize_NP_Q_CAPABILTY_BY_P_CURVE()
            file.QV_MODE_ENABLE = file.PV_MODE_ENABLE = True
            file.QV_VREF = reference_pu
            if category == "A":  # Its defaults are those of category B.
                for k, at in enumerate((0, 1, 1, 2), 1):
                    setattr(file, f"QV_CURVE_V{k}", var_x[at])
                    setattr(file, f"QV_CURVE_Q{k}", var_y[at])
            der = opender.DER_PV(file)
            der.update_der_input(v_pu=v_pu, p_dc_kw=p_kw, f=60)
            der.run()
            dp_kw = np.array([p_kw - 500, 0.0])
            flow = plant.flow(dp_kw, np.array([reference_pu]), source_error=v_pu - 1)
            given_kva = 500 - flow.load_va / 1e3
            assert given_kva == pytest.approx(complex(der.p_out_kw, der.q_out_kvar), abs=0.1)
            if der.p_out_kw < p_kw - 1:
                limited.add("kVA" if abs(given_kva) > 999.9 else "volt-watt")
    assert limited == {"kVA", "volt-watt"}


def rise_kw(most_share, source_pu):
    """On 10 Ω at 10 kV, where v·(v − source) = P·R/V² and reactive power is no help."""

    def spare_kw(dp_kw):
        q_pu, v_pu = 0.0, source_pu
        for _ in range(50):
            half = source_pu**2 / 2 + 1e-4 * dp_kw
            v_pu = math.sqrt(half + math.sqrt(half**2 - 1e-8 * (dp_kw**2 + (1e3 * q_pu) ** 2)))
            q_pu = np.interp(v_pu, *PUBLISHED["ieee1547b"][:2])
        return 1000 * most_share(v_pu, q_pu) - 500 - dp_kw

    return brentq(spare_kw, 0, 500)


@pytest.mark.parametrize(
    ("volt_watt", "most_share"),
    [("on", lambda v, q: (1.1 - v) / 0.04), ("standard", lambda v, q: math.sqrt(1 - q * q))],
)
def test_the_range_ends_where_power_is_taken_back(write_script, volt_watt, most_share):
    source_pu = 1.05 if volt_watt == "on" else 1.03
    feeder = write_script(two_bus(source_pu=source_pu))
    options = {"mode": "ieee1547b", "setpoints": "model", "v_max_pu": 1.2, "load_flex": 0}
    result = solve(feeder, volt_watt=volt_watt, **options)
    # The kVA's circle is followed by chords, which lie within it.
    exact_kw = rise_kw(most_share, source_pu)
    assert exact_kw * (0.999 if volt_watt == "on" else 0.99) < result.dp_plus_kw <= exact_kw
    assert (result.resources[0].setpoint, result.binding[0].limit) == (1, "delivery_high")
    assert verify(feeder, result).passed
    verdict = verify(feeder, result.model_copy(update={"dp_plus_kw": exact_kw + 3}))
    assert not verdict.passed
    assert verdict.findings[0].limit == "delivery_high"


def test_the_reference_voltage_is_optimised(write_script):
    """A fixed curve rests in its deadband; the highest reference injects all the way down."""
    feeder = write_script(two_bus(x_ohm=10, kva=1200))
    options = {"mode": "ieee1547b", "v_min_pu": 0.985, "v_max_pu": 1.1}
    fixed, chosen = (solve(feeder, setpoints=each, **options) for each in ("model", "optimal"))
    assert fixed.dp_minus_kw == pytest.approx(-0.985 * 0.015 * 1e4, abs=1.5)
    assert chosen.resources[0].setpoint == pytest.approx(1.05)
    assert chosen.dp_minus_kw < fixed.dp_minus_kw - 350


def test_what_is_taken_back_with_no_dispatch_is_not_offered(write_script):
    feeder = write_script(two_bus(source_pu=1.09))
    result = solve(feeder, mode="ieee1547b", volt_watt="on", v_max_pu=1.2, load_flex=0)
    p_kw = result.resources[0].p_kw
    v_pu = 1.09 + 1e-4 * (p_kw - 500) / 1.075 - (0.04 / 1.075) ** 2 / 2
    assert p_kw == pytest.approx(1000 * (1.1 - v_pu) / 0.04, abs=5)
    assert f"take back {500 - p_kw:.1f} kW" in " ".join(result.notes)
    assert (result.status, result.dp_minus_kw) == ("secure", pytest.approx(-p_kw))


def test_errors_that_take_back_power_leave_only_a_fall(write_script):
    feeder = write_script(two_bus(source_pu=1.075))
    options = {"mode": "ieee1547b", "volt_watt": "on", "v_max_pu": 1.2}
    assert solve(feeder, **options).dp_plus_kw > 10
    result = solve(feeder, source_uncertainty=0.01, **options)
    assert (result.dp_plus_kw, result.dp_minus_kw) == (0, pytest.approx(-600))
    assert "No rise can be promised" in result.notes[0]
    assert verify(feeder, result).passed
    assert not verify(feeder, result.model_copy(update={"dp_plus_kw": 1})).passed


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_storage_and_a_table_of_modes_are_exported(write_script, tmp_path, engine):
    battery = BATTERY.format("").replace("4.16 kWrated=200 kVA=250", "0.416 kWrated=20 kVA=20")
    feeder = write_script(STREET + battery)
    modes = {"hall": "as4777a", "roof": "q", "barn": "voltvar", "bank": "ieee1547b", "shop": None}
    table = [{"name": name, "mode": mode} for name, mode in modes.items()]
    result = solve(feeder, resources=table, engine=engine, **WIDE)
    assert [each.mode for each in result.resources[:4]] == [*modes.values()][:4]
    assert max(errors_pu(feeder, result, tmp_path / "out.dss")) < 5e-5


OWN_CURVES = xy("var", [0.96, 1.0, 1.02, 1.07], [0.9, 0, 0, -0.8]) + xy(
    "watt", [1.04, 1.09], [1, 0.1]
)
OWN_CONTROLS = {
    "available": "mode=voltvar vvc_curve1=var",
    "limits": "mode=voltvar vvc_curve1=var RefReactivePower=VARMAX",
    "watt_first": "mode=voltvar vvc_curve1=var RefReactivePower=VARMAX",
    "volt_watt": "mode=voltwatt voltwatt_curve=watt",
    "both": "CombiMode=VV_VW vvc_curve1=var voltwatt_curve=watt VoltwattYAxis=KVARatingPU",
}
OWN_SETTINGS = {"limits": "kvarMax=8 kvarMaxAbs=12", "watt_first": "WattPriority=yes"}


@pytest.mark.parametrize("kind", OWN_CONTROLS)
@pytest.mark.parametrize("takes_part", [False, True])
def test_the_models_own_control_keeps_reacting(write_script, tmp_path, kind, takes_part):
    script = f"""{STREET}{OWN_CURVES}
        Edit PVSystem.roof %Pmpp={80 if takes_part else 100} {OWN_SETTINGS.get(kind, "")}
        Edit Vsource.source pu=0.98
        New InvControl.own DERList=[PVSystem.roof] {OWN_CONTROLS[kind]} {EXACT}
    """
    table = [{"name": name} for name in ("hall", "barn", "shop", "home", *["roof"] * takes_part)]
    feeder = write_script(script)
    options = {"resources": table, "setpoints": "model", "load_flex": 1.0, "v_min_pu": 0.9}
    result = solve(feeder, **options)
    assert result.passed
    assert not any("Held at" in note for note in result.notes)
    with held(feeder, **options) as plant:
        for each in result.binding:
            assert_all_agree(plant, result, script, each.dp_kw)
        taken_kw = assert_all_agree(plant, result, script, everything(result, "p_max_kw"))
        assert (taken_kw > 0.05) == (kind in ("limits", "volt_watt", "both"))
    assert max(errors_pu(feeder, result, tmp_path / "out.dss")) < 5e-5


@pytest.mark.parametrize(
    ("control", "options", "cause"),
    [
        ("Voltage_CurveX_Ref=avg", {}, "Voltage_CurveX_Ref=avg"),
        ("Hysteresis_Offset=-0.01", {}, "Hysteresis_Offset"),
        ("MonBus=[near.1] MonBusesVBase=[240]", {}, "MonBus"),
        ("mode=wattvar wattvar_curve=var", {}, "its mode wattvar"),
        ("", {"linear": True}, "the linear model"),
    ],
)
def test_a_control_that_is_not_followed_is_named(write_script, control, options, cause):
    control = f"New InvControl.own DERList=[PVSystem.roof] mode=voltvar vvc_curve1=var {control}"
    with held(write_script(STREET + OWN_CURVES + control), setpoints="model", **options) as plant:
        assert f"because of {cause}: PVSystem.roof." in " ".join(plant.point.notes)
        assert not plant.point.law.has_droop


def test_an_inverter_without_kvar_at_low_output_is_refused(write_script):
    feeder = write_script(two_bus() + "Edit PVSystem.roof %PminNoVars=5")
    with pytest.raises(InputError, match=r"PVSystem.roof may have none, because of %PminNoVars"):
        solve(feeder, mode="ieee1547b")


def test_own_points_reach_the_result_file(write_script, tmp_path):
    feeder = write_script(two_bus())
    points = {"volt_var_points": "0.9:0.1, 1:0; 1:0 1.1 : -0.1", "volt_watt_points": "1:1,1.05:0"}
    result = solve(feeder, mode="ieee1547a", setpoints="model", load_flex=0, **points)
    # 500 + Δp = 1000·(1.05 − v)/0.05, and v·(v − 1) = Δp/10,000.
    assert result.dp_plus_kw == pytest.approx(168.5, abs=0.2)
    (path := tmp_path / "r.json").write_text(result.to_json())
    assert Result.read(path).options.volt_var_points == ((0.9, 0.1), (1, 0), (1.1, -0.1))
    assert verify(feeder, path).passed


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"volt_var_points": "207:0.44,258:-0.6"}, "each voltage in pu"),
        ({"volt_var_points": "0.9:44,1.1:-44"}, "share of the kVA"),
        ({"volt_var_points": "0.9:-0.4,1.1:0.4"}, "positive is injected"),
        ({"volt_var_points": "1.1:0.4,0.9:-0.4"}, "above the one before"),
        ({"volt_var_points": "0.9:0.4,1.1:0.1"}, "cross 0"),
        ({"volt_var_points": "0.9,0.4"}, "PU:SHARE"),
        ({"volt_watt_points": "1.06:nan,1.1:0"}, "volt_watt_points"),
        ({"volt_watt_points": "1.06:0.9,1.1:0"}, "the whole kVA"),
        ({"volt_watt_points": "1.06:1,1.1:0", "volt_watt": False}, "takes no volt_watt_points"),
        ({"mode": "voltvar", "volt_watt": "on"}, "volt_watt needs one of the modes ieee1547a"),
        ({"mode": "invcontrol"}, "mode"),
        ({"setpoints": "unity"}, "no curve for mode as4777a"),
        ({"method": "duality"}, "cannot honour mode=as4777a"),
        ({"mode": "q", "linear": True, "resources": [{"name": "a", "mode": "as4777a"}]}, "as4777a"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        Options.parse({"mode": "as4777a"} | options, "Bad options")


def test_a_proof_covers_a_curve_only_if_it_takes_nothing_back(write_script):
    options = {"mode": "ieee1547b", "prove": True, "v_min_pu": 0.98, "v_max_pu": 1.02}
    roomy = solve(feeder := write_script(two_bus(x_ohm=5, kva=1200)), **options)
    assert roomy.proved
    assert verify(feeder, roomy).passed
    result = solve(feeder, volt_watt="on", **options)
    assert result.proved is False
    assert "does not cover volt-watt" in result.proof.obstacles[0]


def test_a_worse_split_beyond_a_corner_of_the_curves_is_found(corpus):
    """Shedding two loads on another phase lowers 675.2 at first, and raises it past a corner."""
    result = solve(feeder := corpus / "cases/ieee13_pv.dss", mode="as4777a")
    split = next(each.dp_kw for each in result.binding if each.direction == "down")
    lowest = everything(result, "p_min_kw")
    setpoints = np.array([each.setpoint for each in result.resources if each.setpoint])
    with held(feeder, mode="as4777a") as plant:
        for shed in (0, 1):
            moved = split | {name: shed * lowest[name] for name in ("Load.634c", "Load.675c")}
            dp_kw = np.array([moved.get(name, 0.0) for name in plant.point.resources.names])
            assert dp_kw.sum() >= result.dp_minus_kw
            assert not plant.point.monitored.violations(plant.flow(dp_kw, setpoints).values)


@pytest.mark.parametrize("options", [{}, {"sun_uncertainty": 0.1}])
def test_the_models_volt_watt_may_act_with_no_dispatch(write_script, options):
    """The operating point must not depend on the mode, which the solver may give up."""
    control = f"New InvControl.own {OWN_CONTROLS['both']} deltaQ_factor=0.2 deltaP_factor=0.2"
    feeder = write_script(f"{STREET}{OWN_CURVES}Edit PVSystem.roof %Pmpp=100\n{control}")
    result, own = (
        solve(feeder, setpoints=each, **WIDE, **options) for each in ("optimal", "model")
    )
    assert result.passed
    assert result.dp_minus_kw < 0
    assert result.resources[1].p_kw == own.resources[1].p_kw < 11
