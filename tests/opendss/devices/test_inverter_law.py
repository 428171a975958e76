"""What the solver assumes of an inverter is what plain OpenDSS does with its `pf` or `kvar`."""

import itertools
import re

import numpy as np
import pytest
from opendss.circuits import engine, script, send, solved_pu, total_kva

from dss_flexbound import Options, export_setpoints, solve
from dss_flexbound.opendss.circuit.feeder import Feeder

COUNT = 40
SOLVED = "set voltagebases=[12.47]\ncalcvoltagebases\nsolve"
LIMITS = ["", "kvarMax=20", "kvarMax=44 kvarMaxAbs=25", "kvarMax=10 kvarMaxAbs=60"]
LIMITS += ["kvarMax=0 kvarMaxAbs=30", "kvarMax=30 kvarMaxAbs=0"]


def drawn(kind, seed):
    """Inverters of 100 kVA, with settings that reach each branch of `ComputeInverterPower`."""
    rng, lines = np.random.default_rng(seed), []
    for k in range(COUNT):
        choices = [
            LIMITS,
            ["pf=0.8", "pf=-0.9", "pf=-0.97", "pf=0.95", "pf=1", "kvar=-35", "kvar=15"],
            ["", "", "WattPriority=yes", "PFPriority=yes"],
        ]
        if kind == "PVSystem":
            own = f"Pmpp=110 irradiance={rng.uniform(0.15, 1)} %Pmpp={rng.choice([100, 100, 40])}"
            choices += [["", "", "%PminNoVars=25", "%PminkvarMax=45", "VarFollowInverter=yes"]]
        else:
            own = f"kWRated=100 kWhRated=900 %stored=60 kW={rng.uniform(-100, 100)}"
        settings = " ".join(rng.choice(each) for each in choices)
        lines.append(f"new {kind}.i{k} bus1=b kv=12.47 kVA=100 {own} {settings}")
    return "\n".join(lines)


def delivered(kind, body, edits, name="opendssdirect"):
    """kW + j·kvar of each inverter in plain OpenDSS."""
    dss = engine(body, name=name)
    send(dss, "\n".join(f"edit {kind}.i{k} {each}" for k, each in enumerate(edits) if each))
    solved_pu(dss, [])
    return -np.array([complex(*total_kva(dss, f"{kind}.i{k}")) for k in range(COUNT)])


def dispatch(kind, resources, p_kw):
    def text(kw):
        return f"%Pmpp={kw / 1.1}" if kind == "PVSystem" else f"kW={kw or 1e-9}"

    return [text(kw) * bool(kw != now) for kw, now in zip(p_kw, resources.p_kw, strict=True)]


@pytest.mark.parametrize("kind", ["PVSystem", "Storage"])
@pytest.mark.parametrize("seed", range(3))
def test_the_models_own_setting_is_straight_over_the_range(write_script, engine_name, kind, seed):
    body, options = drawn(kind, seed), Options(setpoints="model", engine=engine_name)
    if (kind, engine_name) == ("Storage", "py-dss-interface"):
        # Past a kvar limit, this engine gives such an element another power each time it is loaded.
        body = re.sub(r"(kvarMax.* kvar=\S+) PFPriority=yes", r"\1", body)
    with Feeder.reopen(write_script(script(body)), options).hold(options) as plant:
        resources, law = plant.point.resources, plant.point.law
        tried_kw = [resources.p_kw, (resources.p_kw - 0.01).clip(resources.p_min_kw)]
        tried_kw += [*np.linspace(resources.p_min_kw, resources.p_max_kw, 5)]
        flows = [plant.flow(p_kw - resources.p_kw, law.present()) for p_kw in tried_kw]
    assert (resources.p_max_kw - resources.p_min_kw > 10).mean() > 0.5
    for p_kw, flow in zip(tried_kw, flows, strict=True):
        plain = delivered(kind, body, dispatch(kind, resources, p_kw.tolist()), engine_name)
        assumed_kvar = law.kvar(law.present(), p_kw, np.ones(COUNT))
        assert p_kw + 1j * assumed_kvar == pytest.approx(plain, abs=3e-3)
        assert flow.q_kvar == pytest.approx(plain.imag, abs=3e-3)


@pytest.mark.parametrize("kind", ["PVSystem", "Storage"])
def test_each_power_factor_that_may_be_chosen_is_delivered(write_script, engine_name, kind):
    body = drawn(kind, 3)
    options = Options(reactive_reserve=0.5, engine=engine_name)
    with Feeder.reopen(write_script(script(body)), options).hold(options) as plant:
        resources, law = plant.point.resources, plant.point.law
    assert (law.upper > 0.1).mean() > 0.3
    for gamma in (law.lower, law.upper):
        pf = np.where(gamma < 0, -1, 1) / np.hypot(1, gamma)
        for p_kw in (resources.p_min_kw + 1e-3, resources.p_max_kw - 1e-9):
            edits = zip(dispatch(kind, resources, p_kw.tolist()), pf, strict=True)
            plain = delivered(kind, body, [f"{kw} pf={each:.12g}" for kw, each in edits])
            assert p_kw * (1 + 1j * gamma) == pytest.approx(plain, abs=3e-3)


@pytest.mark.parametrize(
    "inverter",
    [
        "PVSystem.i Pmpp=900 kVA=1200",
        "Storage.i kWRated=900 kVA=1200 kWhRated=9000 %stored=60 kW=900",
    ],
)
def test_the_plant_writes_a_power_factor_as_one(engine_name, inverter):
    body = f"new {inverter} bus1=b kv=12.47 kvarMax=100 kvarMaxAbs=500"
    dss = engine(body, name=engine_name)
    with Feeder.open(dss).hold(Options()) as plant:
        # It asks for 180 kvar, which passes the smaller limit.
        assert plant.flow(np.zeros(1), np.array([-0.2])).q_kvar == pytest.approx([-500])
        assert plant.flow(np.array([-500.0]), np.array([-0.2])).q_kvar == pytest.approx([-80])
    solved_pu(dss, [])
    assert total_kva(dss, inverter.split()[0]) == pytest.approx([-900, 0], abs=1e-3)


def test_an_inverter_stays_at_its_kvar_limit_while_its_output_falls(write_script):
    body = """new load.l bus1=b kv=12.47 kw=3600 pf=1 vminpu=0.8
        new PVSystem.i bus1=b kv=12.47 Pmpp=5000 kVA=6000 pf=-0.85 kvarMax=1000"""
    result = solve(write_script(script(body)), setpoints="model", load_flex=0, v_min_pu=0.96)
    dss = engine(f"{body} %Pmpp={100 + result.dp_minus_kw / 50}")
    assert solved_pu(dss, ["b.1"]) == pytest.approx([0.96], abs=1e-4)
    assert total_kva(dss, "PVSystem.i")[1] == pytest.approx(1000)


@pytest.mark.parametrize("seed", range(3))
def test_no_sun_takes_an_inverter_beyond_its_extremes(write_script, engine_name, seed):
    body = drawn("PVSystem", seed).replace("%Pmpp=40", "").replace("%Pmpp=100", "")
    options = Options(setpoints="model", sun_uncertainty=0.3, engine=engine_name)
    with Feeder.reopen(write_script(script(body)), options).hold(options) as plant:
        point = plant.point
    effect, p_kw = point.uncertainty.extremes.effect_kva, point.resources.p_kw
    ratio = point.law.by_power(point.law.present())
    reached = np.vstack([0 * p_kw, effect + 1j * ratio * effect.real])
    now = delivered("PVSystem", body, [])
    sun = np.array([each.Irradiance() for each in engine(body).PVsystems])
    # An error is a share of the output, which the kVA may hold below the sun.
    bound = 0.3 * np.where(p_kw > 0, np.minimum(p_kw / 110, sun), sun)
    ways = np.exp(1j * np.linspace(0, 2 * np.pi, 16, endpoint=False))[:, None]
    furthest = (reached * ways[..., None]).real.max(axis=1)
    for share in np.linspace(-1, 1, 21):
        edits = [f"%Pmpp=200 irradiance={each}" for each in sun + share * bound]
        change = delivered("PVSystem", f"{body}\n{SOLVED}", edits) - now
        assert ((change * ways).real - furthest).max() < 0.5


@pytest.mark.parametrize("irradiance", [0.75, 1.0])
def test_a_limit_gives_way_as_far_as_the_sun_takes_it(write_script, engine_name, irradiance):
    """The voltage peaks where the inverter meets its kVA: under more sun, or else under less."""
    body = "new PVSystem.i bus1=b kv=12.47 Pmpp=5000 kVA=4400 pf=-0.95 irradiance="
    path = write_script(script(f"{body}{irradiance}"))
    result = solve(path, sun_uncertainty=0.25, v_max_pu=1.01, engine=engine_name)
    suns = [*np.linspace(0.75 * irradiance, min(1.25 * irradiance, 1), 15), 4400 * 0.95 / 5000]
    plain_pu = [solved_pu(engine(f"{body}{each}"), ["b.1"])[0] for each in suns]
    assert max(plain_pu) > max(plain_pu[0], plain_pu[-2]) + 1e-3
    promised = {each.name: each.promised for each in result.at_risk}
    assert promised["b.1"] == pytest.approx(max(plain_pu), abs=2e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_export_holds_with_the_kvar_limits_of_category_a(write_script, tmp_path, seed):
    """It may inject 44% of its kVA and absorb 25%. The feeder wants all that it can inject."""
    pmpp_kw = np.random.default_rng(seed).uniform(500, 1000, 2)
    body = "new load.l bus1=b kv=12.47 kw=3600 pf=0.95 vminpu=0.8\n" + "\n".join(
        f"new PVSystem.i{k} bus1={bus} kv=12.47 Pmpp={kw} kVA={1.15 * kw}"
        f" kvarMax={0.44 * 1.15 * kw} kvarMaxAbs={0.25 * 1.15 * kw}"
        for k, (bus, kw) in enumerate(zip("ab", pmpp_kw, strict=True))
    )
    path = write_script(script(body, pu=1.02))
    result = solve(path, load_flex=0, v_min_pu=0.96)
    export_setpoints(path, result, tmp_path / "setpoints.dss")
    inverters, lowest_pu = result.resources[:2], []
    assert [each.setpoint for each in inverters] == pytest.approx([0.25 * 1.15] * 2, rel=1e-3)
    for order in itertools.permutations(range(2)):
        dss, left_kw = engine(body, pu=1.02), -result.dp_minus_kw
        send(dss, f'redirect "{tmp_path / "setpoints.dss"}"')
        for k in order:
            each = inverters[k]
            assert total_kva(dss, each.name)[1] == pytest.approx(-each.setpoint * each.p_kw)
            p_kw = max(each.p_kw - left_kw, 0)
            left_kw -= each.p_kw - p_kw
            send(dss, f"edit {each.name} %Pmpp={100 * p_kw / pmpp_kw[k]}")
            lowest_pu.append(solved_pu(dss, ["b.1"])[0])
    promised_pu = min(0.96, *solved_pu(engine(body, pu=1.02), ["b.1"]))
    assert min(lowest_pu) == pytest.approx(promised_pu, abs=1e-4)


@pytest.mark.parametrize("kind", ["PVSystem", "Storage"])
def test_a_live_circuit_keeps_its_settings(engine_name, kind):
    body = drawn(kind, 4).replace("PFPriority", "WattPriority")
    solved_pu(dss := engine(body, name=engine_name), [])
    feeder = Feeder.open(dss)

    def state():
        solved_pu(dss, [])
        own = [
            feeder.engine.properties(f"{kind}.i{k}", "pf", "kvarMax", "kvar") for k in range(COUNT)
        ]
        return np.array(own, float)

    before = state()
    with feeder.hold(Options(reactive_reserve=0.5)) as plant:
        plant.flow(-plant.point.resources.room_down_kw / 2, plant.point.law.upper)
    assert state() == pytest.approx(before, abs=1e-3)


def test_an_inverter_between_two_phases_has_a_range_short_of_its_vminpu(write_script):
    """Below `vminpu`, OpenDSS leaves it a third of its power, and that holds the voltage there."""
    body = """new line.spur bus1=b bus2=c r1=5 x1=1 r0=5 x0=1 c1=0 c0=0 length=1
        new load.l bus1=c.2.3 phases=1 conn=delta kv=12.47 kw=800 pf=1 vminpu=0.7
        new PVSystem.i bus1=c.2.3 phases=1 conn=delta kv=12.47 Pmpp=700 kVA=700 vminpu=0.96"""
    result = solve(write_script(script(body, pu=1.02)), setpoints="unity")
    assert (result.status, result.dp_plus_kw) == ("secure", pytest.approx(160))
    assert result.dp_minus_kw < -300
    dss = engine(body, pu=1.02)
    for pv_kw, load_kw in 2 * [(700, 640), (860 + result.dp_minus_kw, 960)]:
        send(dss, f"edit PVSystem.i %Pmpp={pv_kw / 7}\nedit load.l kw={load_kw}")
        assert min(solved_pu(dss, ["c.2", "c.3"])) > 0.95 - 1e-4
        assert total_kva(dss, "PVSystem.i")[0] == pytest.approx(-pv_kw)
