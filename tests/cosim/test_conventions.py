"""Federations with a guest that has other programs' habits, and imports only HELICS."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cosim.samples import STUDY, study
from cosim.test_coupling import CHAIN, COPIES, RATIO, WEAK_SOURCE, one_model
from cosim.test_coupling import STUDY as COUPLED
from oedisi.types import data_types as oedisi
from small_feeders import two_bus

import dss_flexbound as fb
from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.keys import load_config
from dss_flexbound.cosim.runtime.broker import private_broker

GUEST = Path(__file__).with_name("scripted_guest.py")
BATTERY = """
    New Storage.cell bus1=end kV=10 kWrated=100 kVA=100 kWhrated=400 %stored=50
    ~ %EffCharge=80 %EffDischarge=50 %IdlingkW=0
"""
RISING = """
    New LoadShape.rise npts=6 minterval=5 mult=[1 1.2 2.2 1 1 1]
    Edit Load.house daily=rise
"""
UNITY = STUDY.replace('.dss"', '.dss"\nsolver = { setpoints = "unity" }')


def end_pu(injected_kw, source_pu=1.0):
    """Behind a resistance, v·(v − source) = p·R/V², and R/V² is 1e-4 per kW."""
    return (source_pu + math.sqrt(source_pu**2 + 4e-4 * injected_kw)) / 2


def guest(folder, address, key, config, say=(), hear=(), wake=()):
    seat = {"name": "guest", "core_type": "zmq", "broker_address": address, "broker_key": key}
    plan = {"config": seat | {"uninterruptible": True} | config}
    plan |= {"say": say, "hear": hear, "wake": wake}
    (folder / "plan.json").write_text(json.dumps(plan))
    command = [sys.executable, "-P", GUEST, folder / "plan.json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def publications(*entries):
    return {"publications": [{"key": k, "type": t, "global": True} for k, t in entries]}


def flags_of(table):
    return [set(text.split()) for text in table["flags"]]


def test_a_grid_meets_a_guest_on_its_own_terms(write_study, write_script, start, tmp_path):
    """The config is the released one, with other units. The load is 500, 600 and 1100 kW."""
    head = 'start_s = 300\nflow_step_s = 300\noedisi = true\nunits = { load_b = "W" }\n'
    path, out = write_study(head + UNITY, two_bus() + RISING + BATTERY), tmp_path / "out"
    config = load_config("grid")
    config["publications"], config["subscriptions"] = (
        config["publications"][:6],
        [
            each
            for each in config["subscriptions"]
            if each["info"] in ("source_voltage", "award", "dispatch")
        ],
    )
    for entry in config["publications"] + config["subscriptions"]:
        if unit := {"dp_plus": "MW", "load": "kVA", "source_voltage": "kV"}.get(entry["info"]):
            entry["unit"] = unit
    kv = 10 / math.sqrt(3)
    say = [
        (0, "town/source_voltage", [kv] * 3),
        (4, "demand/town/dispatch", {"interval": 0, "dp_kw": {"Storage.cell": 40}}),
        (903, "town/source_voltage", [1.02 * kv] * 3),
        (1400, "town/source_voltage", [kv, 1.01 * kv, 0.98 * kv]),
        (1800, "town/source_voltage", [10.0] * 3),
    ]
    names = "dp_plus load load_a load_b load_c topology voltages_real voltages_imag"
    hear = [f"town/{name}" for name in (*names.split(), "voltages_magnitude")]
    with private_broker(2) as broker:
        seat = ["--broker", broker.address, "--broker-key", broker.key]
        edited = write_script(json.dumps(config), "grid.json")
        grid = start("federate", "grid", path, "--config", edited, "--out", out, *seat)
        sent = publications(("town/source_voltage", "vector"), ("demand/town/dispatch", "string"))
        wake = [*range(6, 1800, 300), 1806]
        heard = guest(tmp_path, broker.address, broker.key, sent, say, hear, wake)
        assert grid.wait() == 3
        assert "1.732 pu, and not between" in grid.stderr.read()
    run = fb.Run(out)
    rows, flows = run.intervals, run.flows

    assert list(rows.range_source_pu) == [1, 1]
    assert list(rows.source_pu) == [1, 1.02]
    assert list(flows.source_pu) == pytest.approx([1, 1, 1, 1.02, 1.02, 2.99 / 3], abs=1e-6)
    assert ["late_source_voltage" in each for each in flags_of(flows)] == [False] * 3 + [True] * 3
    assert list(flows.time_s) == list(range(300, 2100, 300))
    expected_pu = [end_pu(40), end_pu(-60), end_pu(-560), 1.02, 1.02]
    assert list(flows.v_min_pu[:5]) == pytest.approx(expected_pu, abs=2e-6)
    assert list(rows.v_min_pu[:1]) == list(flows.v_min_pu[2:3])
    assert list(flows.violations) == [0, 0, 3, 0, 0, 0]
    assert list(run.energy.energy_kwh) == pytest.approx([200 - 10 / 0.5] * 2, abs=1e-3)

    def values(name):
        return [each["value"] for each in heard[f"town/{name}"]]

    units = [heard[f"town/{name}"][0]["unit"] for name in ("dp_plus", "load", "load_a", "load_b")]
    assert units == ["MW", "kVA", "kVA", "W"]
    assert values("dp_plus") == pytest.approx(list(rows.dp_plus_kw / 1e3), abs=2e-6)
    total, a, b, c = (np.array(values(f"load{end}")) for end in ("", "_a", "_b", "_c"))
    assert total[:, 0] == pytest.approx(list(flows.load_kw), abs=1e-3)
    assert a + b / 1e3 + c == pytest.approx(total, abs=1e-3)
    assert a[2, 0] == pytest.approx(560 / 3 / end_pu(-560), abs=0.01)

    (topology,) = map(oedisi.Topology.model_validate, values("topology"))
    real = oedisi.VoltagesReal.model_validate(values("voltages_real")[-1])
    imaginary = oedisi.VoltagesImaginary.model_validate(values("voltages_imag")[-1])
    magnitude = oedisi.VoltagesMagnitude.model_validate(values("voltages_magnitude")[-1])
    assert np.hypot(real.values, imaginary.values) == pytest.approx(magnitude.values)
    assert (magnitude.time.hour, magnitude.time.minute) == (0, 30)
    by_node = dict(zip(magnitude.ids, magnitude.values, strict=True))
    at_source = [by_node[node] / (1e3 * kv) for node in topology.slack_bus]
    assert at_source == pytest.approx([1, 1.01, 0.98], abs=1e-6)
    assert topology.base_voltage_magnitudes.values == pytest.approx([1e3 * kv] * 6)
    assert np.degrees(topology.base_voltage_angles.values) == pytest.approx([0, -120, 120] * 2)
    y = topology.admittance
    pairs = zip(y.from_equipment, y.to_equipment, strict=True)
    siemens = dict(zip(pairs, y.admittance_list, strict=True))
    assert siemens["END.1", "END.1"] == pytest.approx((0.1, 0), abs=1e-6)
    assert siemens["SOURCE.2", "END.2"] == pytest.approx((-0.1, 0), abs=1e-6)
    power = topology.injections.power_real
    house = [
        kw for kw, name in zip(power.values, power.equipment_ids, strict=True) if "house" in name
    ]
    assert house == pytest.approx([-500 / 3] * 3, abs=0.01)
    assert topology.incidences.to_equipment == ["END"]


def test_filters_delay_and_drop_the_markets_messages(write_study, start, tmp_path):
    """On each feeder another message is hit. The need takes all that is offered."""
    feeders = ["soon", "never", "award", "bid"]
    text = "intervals = 2\nflow_step_s = 300\nendpoints = true\n[iso]\nneed_kw = [900]\n"
    text += '[[aggregators]]\nname = "cells"\nresources = ["Storage.*"]\n'
    for name in feeders:
        text += f'[[feeders]]\nname = "{name}"\nmodel = "feeder.dss"\nsolver.setpoints = "unity"\n'
    path, out = write_study(text, two_bus() + BATTERY), tmp_path / "out"
    launcher = start("run", path, "--out", out, "--guests", 1, "--no-figures")
    *_, address, _, key = launcher.stderr.readline().replace(",", "").split()
    filters = [
        ("sourcetargets", "cells/soon/dispatch", "delay", "delay", 100),
        ("sourcetargets", "cells/never/dispatch", "delay", "delay", 900),
        ("destination_targets", "iso/award/award/cells", "delay", "delay", 400),
        ("sourcetargets", "cells/bid/bid", "random_drop", "prob", 1),
    ]
    config = [
        {"name": f"f{k}", side: [target], "operation": kind, "properties": {"name": n, "value": x}}
        for k, (side, target, kind, n, x) in enumerate(filters)
    ]
    # It listens to the feeders, lest it reach its end first and take the filters with it.
    loads = [f"{name}/load" for name in feeders]
    guest(tmp_path, address, key, {"filters": config}, hear=loads, wake=[1800])
    assert launcher.wait() == 0, launcher.stderr.read()
    run = fb.Run(out)
    soon, never, award, bid = (run.flows[run.flows.feeder == name] for name in feeders)
    assert list(soon.dispatched_kw) == [0, 100, 100] * 2
    assert flags_of(soon) == [{"missing:cells"}, {"late_dispatch:cells"}, set()] * 2
    assert list(never.dispatched_kw) == [0] * 6
    assert list(run.intervals.award_kw[1::4]) == [100, 100]
    assert flags_of(never)[::3] == [{"missing:cells"}, {"wrong_interval:cells"}]
    assert list(award.dispatched_kw) == [0, 0, 100] * 2
    assert flags_of(award) == [{"missing_award:cells"}, set(), {"late_dispatch:cells"}] * 2
    assert list(bid.dispatched_kw) == [0] * 6
    assert flags_of(run.intervals)[3::4] == [{"missing_bid:cells/bid"}] * 2
    assert list(run.rejections["flags"]) == ["missing_bid:cells/bid"] * 2
    # 100 kW at an efficiency of a half, for 10, 0, 5 and 0 minutes.
    expected_kwh = [200 - 200 * minutes / 60 for minutes in (10, 0, 5, 0)]
    assert list(run.energy.energy_kwh[:4]) == pytest.approx(expected_kwh, abs=1e-3)


def test_every_rejected_award_is_flagged(write_study, start, tmp_path):
    text = UNITY.replace("intervals = 4", "intervals = 3") + "external = true"
    text = f"endpoints = true\n{text}"
    out = tmp_path / "out"
    launcher = start("run", write_study(text), "--out", out, "--no-figures")
    *_, address, _, key = launcher.stderr.readline().replace(",", "").split()
    say = [
        (900 * k + 3, "iso/town/award", {"interval": k, "total_kw": 1, "dp_kw": dp_kw})
        for k, dp_kw in enumerate([{"solar": 1e30}, {"Solar": 1}, {"demand": 101}])
    ]
    config = {"endpoints": [{"name": "iso/town/award", "global": True}]}
    say = [(t, f"{k}/{to}", v) for t, k, v in say for to in ("solar", "demand", "town")]
    guest(tmp_path, address, key, config | {"name": "iso"}, say)
    assert launcher.wait() == 0, launcher.stderr.read()
    rows = fb.Run(out).intervals
    assert flags_of(rows) == [
        {"missing:iso", *(f"malformed_award:{name}" for name in ("solar", "demand", "town"))},
        {"unknown_aggregator"},
        {"award_beyond_bid:demand"},
    ]
    assert list(rows.dispatched_kw) == [0, 0, 100]


def test_a_coupled_run_takes_the_other_conventions(write_script, tmp_path):
    """Nothing is awarded, and the mill's load rises by half within the interval."""
    shape = "New LoadShape.s npts=2 sinterval=450 mult=[1.5 1]\nEdit Load.mill daily=s"
    write_script(f"{WEAK_SOURCE}\n{shape}")
    write_script(CHAIN, "chain.m")
    text = COUPLED.replace("stress_test = true", "ignore_bids = true")
    keys = {"flow_step_s": 450, "endpoints": True, "oedisi": True, "units": {"baseline_load": "MW"}}
    path = write_script(text.replace("ignore_range = true", ""), "study.toml")
    found = fb.run(path, tmp_path / "out", figures=False, intervals=1, **keys)
    (row,), flows = found.intervals.itertuples(), found.flows
    for flow, edit in zip(flows.itertuples(), ["", "Edit Load.mill kW=900 kvar=225"], strict=True):
        bus_pu, _, _, *extremes_pu = one_model(edit)
        assert flow.source_pu == pytest.approx(bus_pu * RATIO, abs=1e-3)
        assert [flow.v_min_pu, flow.v_max_pu] == pytest.approx(extremes_pu, abs=1e-3)
    assert list(flows.source_pu) == pytest.approx(list(found.boundary.v_pu * RATIO), abs=1e-6)
    assert row.range_source_pu == pytest.approx(found.boundary.range_v_pu[0] * RATIO, abs=1e-6)
    assert row.source_pu == flows.source_pu[1] < flows.source_pu[0] - 0.01
    load_mw = 5 + COPIES * row.baseline_load_kw / 1e3
    assert found.market.load_mw[0] == pytest.approx(load_mw, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"units": {"load": "kV"}}, "'load' cannot be in 'kV'"),
        ({"units": {"dp_plus": "mW"}}, "'dp_plus' cannot be in 'mW'"),
        ({"units": {"range": "kW"}}, "'range' has no unit"),
        ({"flow_step_s": 70}, "must divide interval_s"),
    ],
)
def test_unfit_settings_are_refused_by_name(changes, cause):
    with pytest.raises(InputError, match=cause):
        study(**changes)


def test_an_unfit_unit_in_a_config_is_refused(write_script):
    config = load_config("grid")
    config["publications"][0]["unit"] = "kVA"
    with pytest.raises(InputError, match="'dp_plus' cannot be in 'kVA'"):
        load_config("grid", write_script(json.dumps(config), "grid.json"))
