"""Guests with other people's habits, each in a process of its own."""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from cosim.processes import column, rows_in

STUDY = """
    intervals = 3
    [[feeders]]
    name = "town"
    model = "feeder.dss"
    [[aggregators]]
    name = "solar"
    resources = ["PVSystem.*"]
    [iso]
    need_kw = [10, 20, 30]
    need_step_s = 900
"""


@pytest.fixture
def host(write_study, start, tmp_path):
    """Start a run and its guests, each given as a habit and a HELICS config."""
    with ExitStack() as stack:

        def host(*guests):
            out = ("--out", tmp_path / "out", "--no-figures")
            launcher = start("run", write_study(STUDY), *out, "--guests", len(guests))
            *_, address, _, key = launcher.stderr.readline().replace(",", "").split()
            processes = []
            for number, (habit, config) in enumerate(guests):
                seat = {"name": f"guest{number}", "broker_address": address, "broker_key": key}
                script = Path(__file__).with_name("guest.py")
                command = [sys.executable, script, json.dumps(seat | config), habit, "3"]
                process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
                stack.callback(process.kill)
                processes.append(process)
            return launcher, processes

        yield host


def seen_by(guest):
    return json.loads(guest.communicate(timeout=60)[0].splitlines()[-1])


@pytest.mark.parametrize("coupled", ["iterate", "couple"])
def test_guests_may_wait_for_the_current_time_or_iterate(host, tmp_path, coupled):
    waits = {"wait_for_current_time_update": True}
    launcher, guests = host((coupled, waits if coupled == "couple" else {}))
    seen = seen_by(guests[0])
    assert launcher.wait(60) == 0, launcher.stderr.read()
    assert [time_s // 900 for time_s, _ in seen] == [0, 1, 2]
    rows = rows_in(tmp_path / "out")
    assert column(rows, "dispatched_kw") == [10, 20, 30]
