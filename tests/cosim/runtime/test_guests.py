"""Guests with other people's habits and configs, each in a process of its own."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from cosim.processes import children_of, column, invitation_of, rows_in

from dss_flexbound.cosim.keys import load_config

STUDY = """
    intervals = 3
    join_limit_s = {join_limit_s}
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
    def host(*flags, join_limit_s=120):
        path = write_study(STUDY.format(join_limit_s=join_limit_s))
        launcher = start("run", path, "--out", tmp_path / "out", "--no-figures", *flags)
        return launcher, invitation_of(launcher)

    return host


@pytest.fixture
def guest():
    with ExitStack() as stack:

        def guest(habit, seat, **config):
            config |= {"name": habit, "broker_address": seat[0], "broker_key": seat[1]}
            script = Path(__file__).with_name("guest.py")
            command = [sys.executable, script, json.dumps(config), habit, "3"]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            return process

        yield guest


def times_seen_by(guest, out):
    """Having checked that it saw each interval's load."""
    seen = json.loads(next(line for line in guest.stdout if line.startswith(b"[[")))
    load_w = [1000 * kw for kw in column(rows_in(out), "load_kw")]
    assert [watts for _, watts in seen] == pytest.approx(load_w, abs=1)
    return [round(time_s, 6) for time_s, _ in seen]


def test_every_guest_sees_every_interval_whatever_its_clock(host, guest, tmp_path):
    launcher, seat = host("--guests", 3)
    guests = [
        guest("couple", seat, wait_for_current_time_update=True),
        guest("listen", seat),
        # Nobody waits for it, so it is still in an early interval when the study is done.
        guest("dawdle", seat, period=900),
    ]
    assert launcher.wait(90) == 0, launcher.stderr.read()
    assert "Closed the broker" not in launcher.stderr.read()
    assert [each.wait(30) for each in guests] == [0, 0, 0]
    waiting, listening, dawdling = (times_seen_by(each, tmp_path / "out") for each in guests)
    assert waiting == listening == [5, 905, 1805]
    assert dawdling == [900, 1800, 2700]
    # The source rises by 0.01 pu in each interval, and 10 kW raise the far end by 0.001 pu.
    v_max_pu = column(rows_in(tmp_path / "out"), "v_max_pu")
    assert v_max_pu == pytest.approx([1.001, 1.012, 1.023], abs=2e-4)


def test_a_guest_may_iterate_and_one_that_never_leaves_is_named(host, guest, tmp_path):
    launcher, seat = host("--guests", 2, join_limit_s=12)
    guests = [guest("iterate", seat), guest("stay", seat)]
    assert launcher.wait(90) == 0, launcher.stderr.read()
    said = launcher.stderr.read()
    assert "Waiting up to 12 s for federate 'stay' to leave" in said
    assert "Closed the broker, though federate 'stay' had not left" in said
    for each in guests:
        assert times_seen_by(each, tmp_path / "out") == [5, 905, 1805]


@pytest.mark.parametrize(
    ("core_type", "settings"),
    [
        ("tcp", '{"coreType": "TCP", "brokerPort": PORT, "brokerKey": "KEY", "period": 2}'),
        (
            "zmq_ss",
            '{"core_type": "zmq_ss", "period": "500 ms", '
            '"core_init_string": "--federates=1 --broker=localhost:PORT --brokerkey KEY"}',
        ),
    ],
    ids=["tcp", "zmq_ss"],
)
def test_a_config_finds_its_broker_and_sets_its_clock(host, start, tmp_path, core_type, settings):
    launcher, (address, key) = host("--core-type", core_type, "--only=town", "--only=iso")
    settings = settings.replace("PORT", address.rpartition(":")[2]).replace("KEY", key)
    config = load_config("aggregator")
    del config["core_type"]
    (tmp_path / "mine.json").write_text(json.dumps(config | json.loads(settings)))

    # The broker and the cores that wait at it listen on loopback only.
    listening = {}
    while len(listening) < (3 if core_type == "tcp" else 1):
        assert launcher.poll() is None, launcher.stderr.read()
        for process in [psutil.Process(launcher.pid), *children_of(launcher).values()]:
            sockets = [each for each in process.net_connections() if each.status == "LISTEN"]
            listening |= {each.laddr.port: each.laddr.ip for each in sockets}
        time.sleep(0.1)
    assert set(listening.values()) == {"127.0.0.1"}

    path = tmp_path / "study.toml"
    lone = start("federate", "aggregator", path, "--config", tmp_path / "mine.json")
    assert lone.wait(90) == 0, lone.stderr.read()
    assert launcher.wait(90) == 0, launcher.stderr.read()
    assert column(rows_in(tmp_path / "out"), "dispatched_kw") == [10, 20, 30]
