"""Whole sweeps, in real processes."""

import csv
import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner
from small_feeders import two_bus

from dss_flexbound import InputError, solve
from dss_flexbound.cli import main
from dss_flexbound.sweep import cluster
from dss_flexbound.sweep.folder import SweepFolder
from dss_flexbound.sweep.runner import run_sweep

pytest.importorskip("distributed")

TABLE = Path("flexbound-sweep/sweep.csv")
SEEDS = [str(seed) for seed in range(20)]
MANY = f"""
    feeders = "two_bus.dss"
    penetrations = 0.5
    seeds = [{", ".join(SEEDS)}]
    [solver]
    setpoints = "unity"
"""
SWEEP = ("dss_flexbound", "sweep", "sweep.toml")


@pytest.fixture
def start():
    """A function that starts a Python module. What is still running after the test is killed."""
    started = []

    def popen(*arguments, cwd=None):
        command = [sys.executable, "-m", *map(str, arguments)]
        started.append(psutil.Popen(command, cwd=cwd, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield popen
    for process in started:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.wait()
        process.stderr.close()


def rows():
    if not TABLE.exists():
        return []
    return [row for row in csv.DictReader(TABLE.read_text("utf-8").splitlines()) if row["case_id"]]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def wait_for_row(sweep, kept):
    wait_until(lambda: len(rows()) > len(kept) or sweep.poll() is not None)
    assert sweep.poll() is None, sweep.stderr.read()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def invoke(*flags):
    handler = signal.getsignal(signal.SIGTERM)
    try:
        return CliRunner().invoke(main, ["sweep", "sweep.toml", *flags])
    finally:
        signal.signal(signal.SIGTERM, handler)


def test_failed_cases_are_rows_and_are_solved_once_their_cause_is_fixed(write_sweep, write_script):
    write_script("Redirect gone.dss", "unread.dss")
    write_script(two_bus() + "New Line.l bus1=end bus2=b linecode=none", "refused.dss")
    write_sweep("feeders = '*.dss'\n[solver]\nv_max_pu = 1.03")
    first = invoke("--workers", "1")
    assert first.exit_code == 2
    assert "3 cases: 2 failed, 1 secure." in first.stdout
    refused, good, unread = rows()
    assert (refused["failure"], unread["failure"]) == ("input", "input")
    assert "refused.dss, line" in refused["cause"] and "gone.dss" in unread["cause"]
    # P = V·ΔV / R, at 10 kV behind 10 ohm.
    assert float(good["dp_plus_kw"]) == pytest.approx(10.3 * 300 / 10, abs=0.5)
    assert float(good["dp_minus_kw"]) == pytest.approx(-9.5 * 500 / 10, abs=0.5)
    assert TABLE.with_name("sweep.png").read_bytes().startswith(b"\x89PNG")

    write_script(two_bus(source_pu=1.01), "gone.dss")
    Path("refused.dss").unlink()
    write_sweep("feeders = ['two_bus.dss', 'unread.dss']\n[solver]\nv_max_pu = 1.03")
    second = invoke("--workers", "1")
    assert second.exit_code == 0
    assert "already done: 1 of 2" in second.stderr
    assert rows()[0] == good
    assert float(rows()[1]["dp_plus_kw"]) == pytest.approx(10.3 * 200 / 10, abs=0.5)


def test_the_largest_feeder_goes_first_and_an_infeasible_case_sets_the_status(
    write_sweep, write_script, monkeypatch
):
    write_script(two_bus(source_pu=1.2) + "Solve", "larger.dss")
    write_sweep("feeders = ['two_bus.dss', 'larger.dss']\n[solver]\nstrict = true")
    order, add = [], SweepFolder.add
    monkeypatch.setattr(
        SweepFolder, "add", lambda it, row: (order.append(row.feeder), add(it, row))
    )
    assert invoke("--workers", "1").exit_code == 1
    assert order == ["larger", "two_bus"]
    assert [(row["status"], bool(row["cause"])) for row in rows()] == [
        ("secure", False),
        ("infeasible", True),
    ]


def test_killing_a_worker_or_the_sweep_loses_no_row_and_doubles_none(write_sweep, start):
    write_sweep(MANY)
    kept = []
    for ending in (signal.SIGKILL, signal.SIGTERM):
        sweep = start(*SWEEP, "--workers", 2)
        wait_for_row(sweep, kept)
        sweep.suspend()
        workers, ports = sweep.children(), sweep.net_connections()
        assert len(workers) == 2
        assert {port.laddr.ip for port in ports} == {"127.0.0.1"}
        assert sum(port.status == psutil.CONN_LISTEN for port in ports) == 3  # No web pages.
        with pytest.raises(InputError, match="Another sweep"):
            run_sweep("sweep.toml")
        sweep.send_signal(ending)
        with suppress(psutil.NoSuchProcess):
            sweep.resume()
        errors = sweep.communicate()[1]
        assert sweep.returncode == (130 if ending == signal.SIGTERM else -9)
        assert "Traceback" not in errors
        wait_until(lambda workers=workers: all(map(has_ended, workers)))
        assert all(row in rows() for row in kept)
        kept = rows()
        assert len(kept) < len(SEEDS)

    sweep = start(*SWEEP, "--workers", 1)
    wait_for_row(sweep, kept)
    sweep.children()[0].kill()
    assert sweep.wait() == 0
    assert [(row["seed"], row["status"]) for row in rows()] == [(s, "secure") for s in SEEDS]
    assert all(row in rows() for row in kept)


def test_a_separate_scheduler_whose_worker_is_killed(write_sweep, start, tmp_path):
    write_sweep(MANY)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    file = tmp_path / "scheduler.json"
    start("dask", "scheduler", *loopback, "--port", 0, "--scheduler-file", file, cwd=elsewhere)
    joining = ("dask", "worker", *loopback, "--scheduler-file", file, "--no-nanny", "--nthreads")
    doomed = start(*joining, 1, cwd=elsewhere)
    wait_until(lambda: file.exists() and file.read_text().endswith("}"))
    sweep = start(*SWEEP, "--scheduler", json.loads(file.read_text())["address"])
    wait_for_row(sweep, [])
    orphans = doomed.children()
    doomed.kill()
    kept = rows()
    survivor = start(*joining, 2, cwd=elsewhere)
    assert sweep.wait() == 0
    assert [(row["seed"], row["status"]) for row in rows()] == [(s, "secure") for s in SEEDS]
    assert len(kept) < len(SEEDS) and all(row in rows() for row in kept)
    width_kw = solve("two_bus.dss", add_pv=0.5, setpoints="unity").width_kw
    assert [float(row["width_kw"]) for row in rows()] == pytest.approx([width_kw] * len(SEEDS))
    assert all(map(has_ended, orphans)) and not survivor.children()


@pytest.mark.parametrize("another_service", [False, True])
def test_a_scheduler_out_of_reach_is_bad_input(write_sweep, monkeypatch, another_service):
    write_sweep(MANY)
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        if another_service:
            deaf.listen()
        answer = invoke("--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert answer.exit_code == 2
    assert "Cannot reach a Dask scheduler" in answer.stderr
    assert "missing port" in invoke("--scheduler", "").stderr
    assert "Leave out --workers" in invoke("--scheduler", "", "--workers", "2").stderr


def test_a_missing_extra_is_named(write_sweep, monkeypatch):
    write_sweep(MANY)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "dss-flexbound[dask]" in invoke().stderr
    assert not TABLE.parent.exists()
