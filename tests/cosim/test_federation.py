"""The real thing: a broker, a process per federate, OpenDSS and HiGHS."""

import json
import os
import signal
import time
from pathlib import Path

import helics as h
import pytest
from cosim.processes import await_rows, children_of, column, is_alive, rows_in, run
from cosim.samples import STUDY
from small_feeders import two_bus

from dss_flexbound.cosim.runtime.broker import private_broker
from dss_flexbound.cosim.study_file import load_study


def test_the_bundled_study_is_secure_and_repeats_itself(tmp_path):
    for name in ("first", "again"):
        done = run("--intervals", 3, "--out", tmp_path / name)
        assert done.returncode == 0, done.stderr
    rows = rows_in(tmp_path / "first")
    assert rows == rows_in(tmp_path / "again")
    assert column(rows, "time_s") == [900 * k for k in range(3)]
    assert {(row["status"], row["violations"], row["flags"]) for row in rows} == {
        ("secure", "0", "")
    }
    assert column(rows, "dispatched_kw") == pytest.approx(column(rows, "award_kw"), abs=2e-3)
    assert any(column(rows, "award_kw"))
    page = (tmp_path / "first" / "report.html").read_text(encoding="utf-8")
    assert "The promise held" in page and "<figure" not in page


def test_the_stress_test_reaches_a_limit_and_ignoring_the_range_breaks_it(write_script, tmp_path):
    model = load_study().feeders[0].model
    text = model.with_name("stress.toml").read_text().replace('"Master.dss"', f"'{model}'")
    at_evening_peak = write_script(f"start_s = 64800\n{text}", "stress.toml")
    for out, flags in (("kept", []), ("ignored", ["--ignore-range"])):
        done = run(at_evening_peak, "--intervals", 2, "--out", tmp_path / out, *flags)
        assert done.returncode == 0, done.stderr

    up, down = kept = rows_in(tmp_path / "kept")
    assert (up["award_kw"], down["award_kw"]) == (up["dp_plus_kw"], down["dp_minus_kw"])
    margin_pu = min(1.05 - max(column(kept, "v_max_pu")), min(column(kept, "v_min_pu")) - 0.95)
    assert -1e-4 <= margin_pu <= 1e-3
    assert column(kept, "violations") == [0, 0]
    ignored = rows_in(tmp_path / "ignored")
    assert any(row["flags"] == "outside_range" and int(row["violations"]) for row in ignored)


def test_two_feeders_share_a_market_and_keep_their_order(write_study, tmp_path):
    second = '[[feeders]]\nname = "city"\nmodel = "feeder.dss"\nsolver = {v_max_pu = 1.02}\n[iso]'
    done = run(write_study(STUDY.replace("[iso]", second)), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    rows = rows_in(tmp_path / "out")
    assert [row["feeder"] for row in rows] == ["town", "city"] * 4
    # v·(v − 1) = 1e-4·p, which gives 525 kW at 1.05 pu and 204 kW at 1.02 pu.
    assert column(rows[:2], "dispatched_kw") == pytest.approx([525, 204], rel=0.01)
    assert sum(column(rows[4:6], "dispatched_kw")) == pytest.approx(30)


def test_a_third_party_plays_against_a_lone_grid_on_renamed_keys(write_study, start, tmp_path):
    study = write_study(STUDY + '[keys]\nload = "substation/{feeder}"\n')
    out = tmp_path / "out"
    with private_broker(2) as broker:
        address = ["--broker", broker.address.removeprefix("tcp://"), "--broker-key", broker.key]
        grid = start("federate", "grid", study, "--intervals", 2, "--out", out, *address)
        config = {"name": "other", "broker_address": broker.address, "broker_key": broker.key}
        other = h.helicsCreateValueFederateFromConfig(
            json.dumps(config | {"core_type": "zmq", "period": 1, "uninterruptible": True})
        )
        dispatch = other.register_global_publication("solar/town/dispatch", "string")
        source = other.register_global_publication("town/source_voltage", "double")
        plus_mw = other.register_subscription("town/dp_plus", "MW")
        whole, setpoints, baseline, load = (
            other.register_subscription(key)
            for key in ("town/range", "town/setpoints", "town/baseline_load", "substation/town")
        )
        other.enter_executing_mode()
        source.publish(1.02)
        other.request_time(4)
        published = json.loads(whole.string)
        # At 1.05 pu behind a source at 1.02 pu, p = 1.05·0.03/1e-4 = 315 kW.
        assert published["dp_plus_kw"] == pytest.approx(315, rel=0.01)
        assert plus_mw.double == pytest.approx(published["dp_plus_kw"] / 1000)
        assert (published["interval"], len(setpoints.vector)) == (0, 1)
        assert abs(baseline.complex) < 1e3
        dispatch.publish(json.dumps({"interval": 0, "dp_kw": {"PVSystem.roof": 424}}))
        other.request_time(6)
        # 424 kW lift the end to 1.06 pu, and 1.02·0.04/1e-4 = 408 kW arrive at the source.
        assert load.complex.real == pytest.approx(-408e3, rel=1e-3)
        other.disconnect()
        assert grid.wait() == 0, grid.stderr.read()
    first, second = rows_in(out)
    assert float(first["v_max_pu"]) == pytest.approx(1.06, abs=1e-5)
    assert (first["violations"], first["flags"]) == ("3", "missing:demand outside_range")
    assert (second["dispatched_kw"], second["flags"]) == ("0.0", "missing:solar missing:demand")


def test_an_error_in_one_lone_federate_ends_the_others(write_study, start, tmp_path):
    study = write_study(STUDY.replace("feeder.dss", "absent.dss"))
    with private_broker(2) as broker:
        address = ["--broker", broker.address, "--broker-key", broker.key]
        grid = start("federate", "grid", study, "--out", tmp_path / "out", *address)
        iso = start("federate", "iso", study, *address)
        assert (grid.wait(), iso.wait()) == (2, 3)
    assert "absent.dss" in iso.stderr.read()


def test_the_runner_file_starts_every_federate_of_the_bundled_study():
    runner = json.loads((Path(__file__).parents[2] / "federates" / "runner.json").read_text())
    commands = {each["name"]: each["exec"] for each in runner["federates"]}
    seats = {
        name: role for role in ("grid", "aggregator", "iso") for name in load_study().names(role)
    }
    assert f"-f {len(seats)} " in commands.pop("broker")
    assert {name: command.split()[2] for name, command in commands.items()} == seats


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        (STUDY, two_bus() + "New Lyne.x", "Lyne"),
        (STUDY.replace("PVSystem.*", "PV.*"), None, "aggregator 'solar'"),
        (STUDY.replace("need_step_s", "need_step"), None, "did you mean 'need_step_s'"),
    ],
    ids=["script error", "empty portfolio", "unknown key"],
)
def test_bad_input_ends_the_run_with_its_cause(write_study, tmp_path, text, model, message):
    done = run(write_study(text, model), "--out", tmp_path / "out")
    assert done.returncode == 2
    assert message.lower() in done.stderr.lower()
    assert "Traceback" not in done.stderr


def test_a_missing_study_is_bad_input(tmp_path):
    done = run(tmp_path / "absent.toml")
    assert done.returncode == 2
    assert "absent.toml does not exist" in done.stderr


def test_a_power_flow_that_diverges_keeps_the_finished_rows(write_study, tmp_path):
    collapse = """
        New LoadShape.surge npts=4 minterval=15 mult=[1 40 1 1]
        Edit Load.house daily=surge Vminpu=0 Vlowpu=0
    """
    done = run(write_study(model=two_bus() + collapse), "--out", tmp_path / "out")
    assert done.returncode == 3
    assert "grid 'town', interval 2" in done.stderr
    assert "converge" in done.stderr
    assert column(rows_in(tmp_path / "out"), "interval") == [0, 1]


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("victim", "sent", "exit_status", "status"),
    [
        ("solar", "SIGKILL", 3, "failed"),
        ("launcher", "SIGINT", 130, "interrupted"),
        ("launcher", "SIGKILL", -9, "running"),
    ],
)
def test_a_broken_run_keeps_its_rows_and_leaves_no_process(
    write_study, start, tmp_path, victim, sent, exit_status, status
):
    out = tmp_path / "out"
    launcher = start("run", write_study(), "--intervals", 100_000, "--out", out)
    await_rows(launcher, out)
    children = children_of(launcher)
    assert set(children) == {"town", "solar", "demand", "iso"}

    children.get(victim, launcher).send_signal(getattr(signal, sent))
    assert launcher.wait() == exit_status
    while any(map(is_alive, children.values())):
        time.sleep(0.05)
    if victim == "solar":
        assert "aggregator 'solar' was killed" in launcher.stderr.read()
    assert all(row["price_per_mwh"] for row in rows_in(out))
    assert json.loads((out / "manifest.json").read_text())["status"] == status
