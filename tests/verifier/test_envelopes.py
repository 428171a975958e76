"""`verify` on envelopes that are made by hand."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import opendssdirect
import pytest
from brute_force import Judge, seeds
from click.testing import CliRunner
from scipy.optimize import linprog
from small_feeders import two_bus
from tiny_feeders import draw

from dss_flexbound import InputError, verify
from dss_flexbound.cli import main
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.results.envelope_folder import write_envelopes
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.intervals import held_in_turn
from dss_flexbound.verifier import tuning
from dss_flexbound.verifier.box import Box

# On `two_bus`, P = v·(v − 1)·(10 kV)²/10 ohm: 525 kW out gives 1.05 pu, and 475 kW in 0.95 pu.
EXPORT_KW, IMPORT_KW = 525.0, 475.0
DAY = """
    New LoadShape.sun npts=3 interval=1 mult=[0.4 1 0.1]
    Edit PVSystem.roof daily=sun
"""
REGULATOR = """
    New Transformer.reg buses=[source mid] kVs=[10 10] kVAs=[1e5 1e5] XHL=0.001 %LoadLoss=1e-5
    New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=48.1125
    Edit Line.line bus1=mid
    CalcVoltageBases
"""


def volts_pu(kw, source_pu=1.0):
    return (source_pu + np.sqrt(source_pu**2 + 4 * kw / 1e4)) / 2


def street(count):
    """Houses on alternate phases. Through the neutral, one's import raises the other phases."""
    lines = ["New Circuit.street basekV=0.4 bus1=b0 R1=0 X1=1e-6 R0=0 X0=1e-6"]
    for k in range(1, count + 1):
        at = f"bus1=b{k}.{k % 3 + 1} phases=1 kV=0.23094 Vminpu=0.5 Vmaxpu=1.5"
        lines += [
            f"New Line.l{k} bus1=b{k - 1} bus2=b{k} R1=1 R0=4 X1=0.3 X0=0.9 C1=0 C0=0",
            f"~ length={0.6 / count**2}",
            f"New Load.h{k} {at} kW=8 kvar=0",
            f"New PVSystem.p{k} {at} Pmpp=20 kVA=20 %Pmpp=40 %CutIn=0 %CutOut=0",
        ]
    return "\n".join([*lines, "Set VoltageBases=[0.4]", "CalcVoltageBases", "Solve", ""])


def by_hand(path, export_kw, import_kw, times_s=None, interval=None, **options):
    """The same limits for every site, as far as its capacity goes."""
    options, intervals = Options(**options), []
    shapes, times_s = times_s is not None, times_s or [0]
    plants = held_in_turn(Feeder.open(path), options, times_s, 3600, follows_shapes=shapes)
    for plant, time_s in zip(plants, times_s, strict=True):
        point, sites = plant.point, Sites.of(plant.point)
        capacity = sites.capacity_kw
        limits = np.clip([[export_kw], [import_kw]], sites.forced_kw, capacity)
        inverters = [point.resources.names[k] for k in point.inverters.index]
        stated = {
            "time_s": time_s,
            "status": "secure",
            "limits": site_kw(sites.names, limits),
            "capacity": site_kw(sites.names, capacity),
            "setpoints": dict(zip(inverters, point.law.present().tolist(), strict=True)),
        }
        intervals.append(stated | (interval or {}))
    return Envelopes(
        circuit=point.circuit,
        fairness="equal",
        step_s=3600,
        follows_shapes=shapes,
        sites=[{"name": name, "bus": "", "devices": ()} for name in sites.names],
        intervals=intervals,
        options=options,
    )


def site_kw(names, kw):
    ways = (dict(zip(names, way, strict=True)) for way in np.asarray(kw, float).tolist())
    return dict(zip(("export_kw", "import_kw"), ways, strict=True))


def worst(verdict, limit):
    return next(each for each in verdict.findings if each.limit == limit)


def plain(script):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    for line in script.splitlines():
        dss.Text.Command(line)
    return dss


def highest_pu(dss, houses_kw):
    for k, kw in enumerate(houses_kw, 1):
        dss.Text.Command(f"Edit Load.h{k} kW={max(-kw, 0)} kvar=0")
        dss.Text.Command(f"Edit PVSystem.p{k} %Pmpp={5 * max(kw, 0)}")
    dss.Text.Command("Solve Tolerance=1e-9 MaxIterations=100")
    return max(dss.Circuit.AllBusMagPu())


@pytest.fixture
def feeder(write_script):
    return write_script(two_bus())


@pytest.fixture
def command(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    return lambda *words: CliRunner().invoke(
        main, ["verify", *map(str, words)], catch_exceptions=False
    )


def test_the_calculated_limits_pass_with_no_margin(feeder):
    verdict = verify(feeder, by_hand(feeder, EXPORT_KW, IMPORT_KW))
    assert verdict.passed and not verdict.notes and verdict.script is None
    assert [each.margin for each in verdict.findings] == pytest.approx([0, 0], abs=2e-6)


@pytest.mark.parametrize(("limit", "kw"), [("v_max", 1.1 * EXPORT_KW), ("v_min", -1.1 * IMPORT_KW)])
def test_a_tenth_more_fails(feeder, limit, kw):
    verdict = verify(feeder, by_hand(feeder, max(kw, EXPORT_KW), max(-kw, IMPORT_KW)))
    found = verdict.findings[0]
    assert not verdict.passed and verdict.intervals[0].violations == 3
    assert (found.limit, found.worst) == (limit, pytest.approx(volts_pu(kw), abs=2e-6))
    assert found.site_kw == {"end.1.2.3": pytest.approx(kw)}


@pytest.mark.parametrize("count", [3, 11])
def test_a_mixed_corner_fails_where_all_may_export(write_script, count):
    """With 11 sites the verifier does not try every corner, and this test does."""
    path, dss = write_script(street(count)), plain(street(count))
    corners = list(product((-6, 6), repeat=count))
    highest = [highest_pu(dss, corner) for corner in corners]
    v_max_pu = highest[-1] + 1e-3
    assert max(highest) > v_max_pu + 0.01
    verdict = verify(path, by_hand(path, 6, 6, v_min_pu=0.7, v_max_pu=v_max_pu))
    assert not verdict.passed and (verdict.uses_tried < len(corners)) == (count == 11)
    assert verdict.findings[0].worst == pytest.approx(max(highest), abs=1e-5)
    assert [*verdict.findings[0].site_kw.values()] == pytest.approx(corners[np.argmax(highest)])


def test_the_worst_use_may_lie_inside_the_box(write_script):
    """At unity power factor, v peaks at √(R² + X²)/X, long before the line's limit."""
    path = write_script(two_bus(x_ohm=40) + "Edit PVSystem.roof Pmpp=1400 kVA=1400 %Pmpp=35")
    verdict = verify(path, by_hand(path, 1400, 0, v_min_pu=0.5, v_max_pu=1.03))
    assert worst(verdict, "v_max").worst == pytest.approx(np.hypot(10, 40) / 40, abs=3e-5)
    assert not verdict.passed


def test_errors_come_on_top(feeder):
    options = {"load_uncertainty": 0.1, "source_uncertainty": 0.01}
    found = worst(verify(feeder, by_hand(feeder, 0, 300, **options)), "v_min")
    assert found.worst == pytest.approx(volts_pu(-350, 0.99), abs=2e-6)
    assert (found.error_kw, found.source_error) == ({"Load.house": -50}, -0.01)


def test_a_rating_counts_in_either_direction(write_script):
    path = write_script(two_bus() + "Edit Line.line NormAmps=20")
    amps = 400 / (np.sqrt(3) * 10 * volts_pu(400)), 400 / (np.sqrt(3) * 10 * volts_pu(-400))
    for limits_kw, expected in zip([(400, 300), (300, 400)], amps, strict=True):
        verdict = verify(path, by_hand(path, *limits_kw, thermal=True))
        assert not verdict.passed
        assert worst(verdict, "rating").worst == pytest.approx(expected / 20, rel=1e-4)


def test_power_that_volt_watt_takes_back_breaks_nothing(feeder):
    """v·(v − 1)·10⁴ kW meets the curve, 1000 kW·(1.10 − v)/0.04, where v² + 1.5·v = 2.75."""
    options = {"mode": "ieee1547b", "volt_watt_points": "1.06:1,1.1:0", "v_max_pu": 1.075}
    verdict = verify(feeder, by_hand(feeder, 1000, 0, **options))
    assert verdict.passed and {each.limit for each in verdict.findings} == {"v_max", "v_min"}
    assert worst(verdict, "v_max").worst == pytest.approx(np.roots([1, 1.5, -2.75]).max(), abs=2e-4)


def risky(promised, status="degraded"):
    at_risk = [{"name": f"end.{k}", "limit": "v_max", "promised": promised} for k in (1, 2, 3)]
    return {"status": status, "at_risk": at_risk}


@pytest.mark.parametrize(
    ("export_kw", "interval", "options", "promised", "note"),
    [
        (0, risky(1.0605), {}, 1.0605, None),
        (100, risky(1.08), {}, 1.061, "cut back"),
        (100, risky(1.07), {"allowance": 0.01}, 1.07, None),
        (0, risky(1.06), {"source_uncertainty": 0.01}, 1.06, None),
        (0, risky(1.0706), {"source_uncertainty": 0.01}, 1.0706, None),
        (0, risky(1.0605, "secure"), {}, 1.05, "ignored"),
        (0, risky(1.0605), {"strict": True}, 1.05, "ignored"),
        (0, {"status": "degraded"}, {}, 1.05, None),
    ],
)
def test_at_risk_counts_as_far_as_the_smallest_box_goes(
    write_script, export_kw, interval, options, promised, note
):
    path = write_script(two_bus(source_pu=1.06))
    verdict = verify(path, by_hand(path, export_kw, 100, interval=interval, **options))
    highest = volts_pu(export_kw, 1.06 * (1 + options.get("source_uncertainty", 0)))
    assert worst(verdict, "v_max").promised == pytest.approx(promised, abs=1e-6)
    assert verdict.passed == (highest < promised + 1e-4)
    assert [note in each for each in verdict.notes] == [True] * bool(note)
    assert verdict.intervals[0].out_of_limits == 3


def test_delivery_is_never_at_risk(write_script):
    path = write_script(two_bus(source_pu=1.06))
    options = {"mode": "ieee1547b", "volt_watt": "on"}
    assert not verify(path, by_hand(path, 0, 100, interval=risky(1.0605), **options)).notes


def test_an_operating_point_out_of_limits_excuses_nothing(write_script):
    path = write_script(two_bus() + "Edit PVSystem.roof %Pmpp=100\nEdit Load.house kW=100")
    assert not verify(path, by_hand(path, 800, 0)).passed


def test_a_limit_above_the_capacity_is_met_with_the_load(feeder):
    edited = {"limits": site_kw(["end.1.2.3"], [[1200], [700]])}
    verdict = verify(feeder, by_hand(feeder, 0, 0, interval=edited))
    assert worst(verdict, "v_max").worst == pytest.approx(volts_pu(1200), abs=2e-6)
    assert worst(verdict, "v_min").worst == pytest.approx(volts_pu(-700), abs=2e-6)
    assert "load was made to give the rest: end.1.2.3, at 0 s" in verdict.notes[0]


def test_a_use_without_a_power_flow_fails(write_script, command):
    path = write_script(two_bus() + "Edit Load.house Vminpu=0 Vlowpu=0")
    edited = {"limits": site_kw(["end.1.2.3"], [[0], [3000]])}  # The line carries 2500 kW at most.
    write_envelopes(by_hand(path, 0, 0, interval=edited), "out")
    done = command(path, "out")
    assert done.exit_code == 1
    assert "no power flow solution" in done.stdout and "-3,000.00" in done.stdout


def test_the_stated_taps_are_held(write_script):
    path = write_script(two_bus() + REGULATOR)
    lowered = {"control_positions": [{"name": "Transformer.reg", "winding": 2, "tap": 0.975}]}
    verdict = verify(path, by_hand(path, 700, 0, interval=lowered, controls="optimal"))
    assert verdict.passed
    assert worst(verdict, "v_max").worst == pytest.approx(volts_pu(700, 0.975), abs=2e-5)
    for interval, options, cause in [
        (None, {"controls": "optimal"}, "no control_positions"),
        (lowered, {}, "controls=frozen"),
        (lowered, {"controls": "optimal", "max_tap_steps": 3}, "max_tap_steps"),
        (None, {"controls": "live"}, "controls=live"),
    ]:
        with pytest.raises(InputError, match=cause):
            verify(path, by_hand(path, 700, 0, interval=interval, **options))


def test_the_command_names_the_worst_interval_and_replays_it(write_script, command, tmp_path):
    path = write_script(two_bus() + DAY)
    write_envelopes(by_hand(path, 600, 400, [3600, 7200, 10800]), "out")
    done = command(path, "out", "--script", "replay.dss")
    assert done.exit_code == 1 and "With violations: 1." in done.stdout
    assert f"02:00  v_max   {volts_pu(600):.5f}   1.05000  -0.00678  end." in done.stdout
    assert "end.1.2.3: +600.00" in done.stdout
    replayed = plain((tmp_path / "work" / "replay.dss").read_text())
    assert max(replayed.Circuit.AllBusMagPu()) == pytest.approx(volts_pu(600), abs=1e-5)
    report = json.loads(command(path, "out/envelopes.csv", "--json").stdout)
    assert [each["passed"] for each in report["intervals"]] == [True, False, True]
    assert report["findings"][0]["time_s"] == 7200 and report["script_path"]
    with pytest.raises(InputError, match="--prove"):
        verify(path, "out", prove=True)


def test_an_edit_of_the_table_is_what_is_checked(write_script, command, tmp_path):
    path, table = write_script(two_bus() + DAY), tmp_path / "envelopes.csv"
    write_envelopes(by_hand(path, 500, 400, [3600, 7200]), tmp_path)
    assert command(path, table, "--engine", "opendssdirect").exit_code == 0
    table.write_text(table.read_text().replace("500.0000", "550"))
    assert command(path, table).exit_code == 1
    table.write_text(table.read_text().replace("550,400.0000,secure", "550,400,unverified"))
    done = command(path, table)
    assert done.exit_code == 0 and "not checked: 7200 s" in done.stderr
    table.write_text(table.read_text().replace("secure", "infeasible"))
    with pytest.raises(InputError, match="no promise"):
        verify(path, table)


def test_another_tools_table_is_checked_with_the_models_settings(write_script, tmp_path):
    path, table = write_script(two_bus(x_ohm=10)), tmp_path / "theirs.csv"
    table.write_text("time_s,site,export_limit_kw,import_limit_kw\n0,END.1.2.3,600,100\n")
    verdict = verify(path, table)
    assert not verdict.passed and "default options" in verdict.notes[0]
    absorbing = two_bus(x_ohm=10, kva=1100) + "Edit PVSystem.roof pf=-0.98"
    assert verify(write_script(absorbing), table).passed


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("two_bus", "other", "circuit two_bus"),
        ("=end", "=far", "site 'end.1.2.3' is not one of the feeder's"),
        ("Set Volt", "New Load.x bus1=end.1 phases=1 kV=5.8 kW=1\nSet Volt", "site end.1\\."),
        ("kW=500", "kW=400", "can import 600 kW"),
        ("PVSystem.roof", "PVSystem.barn", "no setpoint for PVSystem.barn"),
    ],
)
def test_another_feeder_is_refused(feeder, write_script, old, new, cause):
    other = write_script(two_bus().replace(old, new), "other.dss")
    with pytest.raises(InputError, match=f"another feeder.*{cause}"):
        verify(other, by_hand(feeder, 100, 100))


def test_a_live_circuit_is_left_as_it_was(feeder):
    dss, calls = plain(two_bus()), []
    verdict = verify(dss, by_hand(feeder, 600, 0), progress=lambda *each: calls.append(each))
    assert not verdict.passed and calls == [(0, 1), (1, 1)]
    assert dss.Circuit.AllBusMagPu() == pytest.approx(np.ones(6), abs=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_the_best_use_is_that_of_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    site_of, limits_kw = rng.permutation(np.arange(9) % 4), rng.uniform(0, 2, (2, 4))
    bounds_kw = rng.uniform(0, 2, (2, 9)) * [[-1], [1]]
    p_kw, priority = rng.uniform(*bounds_kw), rng.normal(size=9)
    member = 1.0 * (site_of == np.arange(4)[:, None])
    best = linprog(-priority, np.r_[member, -member], limits_kw.ravel(), bounds=bounds_kw.T).x
    assert p_kw + Box(p_kw, bounds_kw, site_of, limits_kw).best(priority) == pytest.approx(best)


def corners_of(sites, limits_kw):
    """Each site's devices at an end of their range, bar one that takes the site to a limit."""
    by_site = []
    for site, (export_kw, import_kw) in enumerate(limits_kw.T):
        own, found = sites.of_resource == site, set()
        for ends in product(*zip(sites.low_kw[own], sites.high_kw[own], strict=True)):
            for unit, net_kw in product(np.eye(len(ends)), (sum(ends), export_kw, -import_kw)):
                p_kw = np.zeros(len(own))
                p_kw[own] = ends + unit * (net_kw - sum(ends))
                within = np.allclose(p_kw[own], p_kw.clip(sites.low_kw, sites.high_kw)[own])
                if within and -import_kw - 1e-9 <= net_kw <= export_kw + 1e-9:
                    found.add(tuple(p_kw.round(9)))
        by_site.append(found)
    others_kw = sites.low_kw * (sites.of_resource < 0)
    return [others_kw + np.sum(parts, axis=0) for parts in product(*by_site)]


def shortfall(feeder, options, seed, write_script):
    """How much further brute force in plain OpenDSS gets past a true limit than the verifier."""
    for key in ("controls", "temporary_limits", "max_tap_steps", "max_boundary_kvar"):
        options.pop(key, None)
    path, rng = write_script(feeder.script()), np.random.default_rng(seed)
    with Feeder.open(path).hold(Options(**options)) as plant:
        point, sites = plant.point, Sites.of(plant.point)
    names = point.resources.names
    inverters = [names[k] for k in point.inverters.index]
    setpoints = dict(zip(inverters, rng.uniform(point.law.lower, point.law.upper), strict=True))
    limits_kw = rng.uniform(sites.forced_kw, sites.capacity_kw)
    stated = {"setpoints": setpoints, "limits": site_kw(sites.names, limits_kw)}
    verdict = verify(path, by_hand(path, 0, 0, interval=stated, **options))

    judge = Judge(feeder, Options(**options))
    held = dict(
        zip(inverters, zip(point.inverters.modes, setpoints.values(), strict=True), strict=True)
    )
    own = zip(judge.devices[len(feeder.loads) :], judge.own_settings, strict=True)
    settings = [held.get(name, setting) for name, setting in own]
    moves = (
        dict(zip(names, kw - point.resources.p_kw, strict=True))
        for kw in corners_of(sites, limits_kw)
    )
    splits = [tuple(each.get(name, 0.0) for name in judge.devices) for each in moves]
    flows = judge.try_corners(splits, settings, judge.true_limits, react=False)
    values, count = np.array([each.before for each in flows]), judge.circuit.voltage_count
    short = [
        values[:, :count].max() - worst(verdict, "v_max").worst,
        worst(verdict, "v_min").worst - values[:, :count].min(),
    ]
    is_unbalance = np.array(["unbalance" in name for name in judge.circuit.names])
    for found in verdict.findings:
        if found.limit == "rating":
            short.append(values[:, count:][:, ~is_unbalance[count:]].max() - 0.05 * found.worst)
        elif found.quantity.name == "unbalance":
            short.append(values[:, is_unbalance].max() - found.worst)
    return max(short)


@pytest.mark.parametrize("seed", seeds(*range(8)))
def test_brute_force_finds_nothing_worse(seed, write_script, monkeypatch):
    if seed % 2:  # As on a feeder with too many corners to try.
        monkeypatch.setattr(tuning, "CORNER_FLOWS", 0)
    feeder, options = draw(seed)
    # Where these models jump, a use has two solutions, and chance may decide which is reached.
    loads = tuple(replace(each, wide=each.wide or each.model in (3, 4)) for each in feeder.loads)
    assert shortfall(replace(feeder, loads=loads), options, seed, write_script) < 1e-4


def test_a_second_solution_beyond_a_loads_jump_is_found(write_script):
    assert shortfall(*draw(27), 27, write_script) < 1e-4
