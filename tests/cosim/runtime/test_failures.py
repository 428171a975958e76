"""What goes wrong in a federation, with real processes."""

import json
import os
import signal
import time

import helics as h
import pytest
from cosim.processes import await_rows, children_of, column, invitation_of, is_alive, rows_in, run
from small_feeders import two_bus

from dss_flexbound.cosim.runtime.broker import private_broker

posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
ENDLESS = ("--intervals", 100_000)


def study(top="", feeder="", aggregator="", iso=""):
    return f"""
        intervals = 3
        {top}
        [[feeders]]
        name = "town"
        model = "feeder.dss"
        {feeder}
        [[aggregators]]
        name = "solar"
        resources = ["PVSystem.*"]
        {aggregator}
        [iso]
        need_kw = [30]
        {iso}
    """


def at(broker):
    return "--broker", broker.address, "--broker-key", broker.key


def test_a_faulty_dispatch_is_flagged_and_a_crash_is_named(write_study, write_script, tmp_path):
    code = """def split(award_kw, bid, published):
        roof = bid.offers[0].resource
        faults = [{roof: float("nan")}, {roof: 1e308}, {"PVSystem.x": 1}, {"Load.house": 1}]
        return [{roof: award_kw / 2}, *faults][bid.interval]
    """
    write_script(code, "mine.py")
    path = write_study(study(aggregator='function = "mine.py:split"'))
    done = run(path, "--intervals", 9, "--out", tmp_path / "out")
    assert done.returncode == 3
    assert "aggregator 'solar', interval 5" in done.stderr
    assert "IndexError" in done.stderr and "Traceback" not in done.stderr
    rows = rows_in(tmp_path / "out")
    assert column(rows, "dispatched_kw") == [15, 0, 0, 0, 0]
    faults = ["malformed", "malformed", "unknown_device", "foreign_device"]
    assert [row["flags"] for row in rows] == ["", *(f"{fault}:solar" for fault in faults)]


def test_a_federate_that_hangs_is_named(write_study, write_script, tmp_path):
    code = "import time\ndef split(kw, bid, _):\n    time.sleep(600 * bid.interval)\n    return {}"
    write_script(code, "mine.py")
    path = write_study(study("interval_limit_s = 10", aggregator='function = "mine.py:split"'))
    done = run(path, "--out", tmp_path / "out")
    assert done.returncode == 3
    assert "because aggregator 'solar' held interval 1 up" in done.stderr
    assert len(rows_in(tmp_path / "out")) == 1


def test_a_federate_that_never_joins_is_named(write_study, tmp_path):
    path = write_study(study("join_limit_s = 2", aggregator="external = true"))
    done = run(path, "--out", tmp_path / "out")
    assert done.returncode == 3
    assert "aggregator 'solar'" in done.stderr and "did not join" in done.stderr


FAILING_SOLVER = """import sys
if "town" in sys.orig_argv:
    from dss_flexbound.bilevel.solver import FastSolver
    from dss_flexbound.core.errors import SolverError
    solve, calls = FastSolver.solve, []
    def fail_once(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise SolverError("no luck")
        return solve(*arguments)
    FastSolver.solve = fail_once
"""


def test_a_solve_that_fails_or_runs_out_of_time_gives_a_zero_range(
    write_study, write_script, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(write_script(FAILING_SOLVER, "sitecustomize.py").parent))
    hurried = '[[feeders]]\nname = "city"\nmodel = "feeder.dss"\nsolver.time_limit_s = 1e-9'
    done = run(write_study(study(feeder=hurried)), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    rows = rows_in(tmp_path / "out")
    town, city = rows[::2], rows[1::2]
    assert [row["flags"] for row in town] == ["", "solve_failed", ""]
    assert column(town, "dispatched_kw") == [30, 0, 30]
    assert [row["flags"] for row in city] == ["out_of_time"] * 3
    zeros = {(row["status"], row["dp_plus_kw"], row["dp_minus_kw"]) for row in [town[1], *city]}
    assert zeros == {("unverified", "0.0", "0.0")}
    assert "no luck" in (tmp_path / "out" / "logs" / "town.log").read_text()


def test_faults_of_outside_federates_are_flagged(write_study, start, tmp_path):
    path, out = write_study(study(iso="external = true"), two_bus()), tmp_path / "out"
    launcher = start("run", path, "--out", out)
    address, key = invitation_of(launcher)
    config = {"name": "iso", "broker_address": address, "broker_key": key, "core_type": "zmq"}
    iso = h.helicsCreateValueFederateFromConfig(json.dumps(config | {"uninterruptible": True}))
    source = iso.register_global_publication("town/source_voltage", "double")
    award = iso.register_global_publication("iso/town/award", "string")
    iso.enter_executing_mode()
    good = json.dumps({"interval": 0, "total_kw": 20, "dp_kw": {"solar": 20}})
    for interval, (pu, text) in enumerate([(1.02, good), (1.02, "{"), (1.01, good)]):
        source.publish(pu)
        iso.request_time(900 * interval + 3)
        award.publish(text)
    iso.disconnect()
    assert launcher.wait() == 0, launcher.stderr.read()
    rows = rows_in(out)
    assert [row["flags"] for row in rows] == [
        "",
        "malformed_award:solar malformed_award:town missing:iso late_source_voltage",
        "late_award:solar late_award:town missing:iso",
    ]
    assert column(rows, "dispatched_kw") == [20, 0, 0]
    assert column(rows[1:], "v_max_pu") == pytest.approx([1.01, 1.01], abs=1e-5)


def test_two_launchers_complete_a_study_at_an_outside_broker(write_study, start, tmp_path):
    path = write_study(study())
    with private_broker(3) as broker:
        launchers = [
            start("run", path, *at(broker), "--out", tmp_path / out, "--no-figures", *names)
            for out, names in (("a", ["--only=town"]), ("b", ["--only=solar", "--only=iso"]))
        ]
        for launcher in launchers:
            assert launcher.wait() == 0, launcher.stderr.read()
    assert column(rows_in(tmp_path / "a"), "dispatched_kw") == [30, 30, 30]


@posix
@pytest.mark.parametrize(
    ("victim", "sent", "exit_status", "message"),
    [
        ("command", "SIGINT", 130, "interrupted"),
        ("federate", "SIGKILL", 3, "aggregator 'solar' was killed"),
        ("command", "SIGKILL", -9, "aggregator 'solar' no longer answers"),
    ],
)
def test_the_end_of_a_lone_federate_ends_the_run(
    write_study, write_script, start, tmp_path, monkeypatch, victim, sent, exit_status, message
):
    # A halted federate that is slow to exit still sends heartbeats, and has not crashed.
    slow = (
        'import atexit, sys, time\nif "iso" in sys.orig_argv:\n    atexit.register(time.sleep, 1)'
    )
    monkeypatch.setenv("PYTHONPATH", str(write_script(slow, "sitecustomize.py").parent))
    path, out = write_study(study(aggregator="external = true")), tmp_path / "out"
    launcher = start("run", path, *ENDLESS, "--out", out)
    address, key = invitation_of(launcher)
    lone = start("federate", "aggregator", path, *ENDLESS, "--broker", address, "--broker-key", key)
    await_rows(launcher, out)
    children = children_of(launcher) | children_of(lone)
    (lone if victim == "command" else children["solar"]).send_signal(getattr(signal, sent))
    assert (lone.wait(), launcher.wait()) == (exit_status, 3)
    assert message in launcher.stderr.read()
    assert not any(map(is_alive, children.values()))


def test_children_leave_standard_input_alone_and_die_with_a_killed_launcher(
    write_study, write_script, start, tmp_path
):
    """On Windows, a thread that waits on standard input hangs the import of some libraries."""
    code = """import pathlib, sys, time
def split(*_):
    assert sys.stdin.read() == ""
    pathlib.Path(__file__).with_name("asleep").touch()
    time.sleep(600)
"""
    write_script(code, "mine.py")
    path = write_study(study(aggregator='function = "mine.py:split"'))
    launcher = start("run", path, "--out", tmp_path / "out")
    eventually((tmp_path / "asleep").exists)
    children = children_of(launcher).values()
    assert len(children) == 3
    launcher.kill()
    eventually(lambda: not any(map(is_alive, children)))


def eventually(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("It never came true.")
