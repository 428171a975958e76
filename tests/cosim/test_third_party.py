"""Our federates among programs that we did not start: HELICS's own tools, and a lone script."""

import csv
import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

import pytest
from small_feeders import two_bus

from dss_flexbound.cosim.runtime.broker import private_broker

FEDERATES = files("dss_flexbound.federates")
TOOLS = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
STUDY = """
    intervals = 2
    [[feeders]]
    name = "f"
    model = "feeder.dss"
    [[aggregators]]
    name = "third"
    external = true
    [iso]
    need_kw = [40, -30]
    need_step_s = 900
"""


@pytest.fixture
def federation(write_script, tmp_path):
    """Runs commands at one broker. A list is one of our federates, and a function any other."""
    write_script(two_bus(kva=1000))
    study = write_script(STUDY, "study.toml")

    def run(*members):
        with private_broker(len(members)) as broker, ExitStack() as stack:
            processes = []
            for member in members:
                ours = ["dss-flexbound", "federate", *([] if callable(member) else member), study]
                seat = ["--broker", broker.address, "--broker-key", broker.key]
                command = member(broker) if callable(member) else ours + seat
                processes.append(
                    stack.enter_context(subprocess.Popen(command, env=TOOLS, cwd=tmp_path))
                )
                stack.callback(processes[-1].kill)
            assert [process.wait(120) for process in processes] == [0] * len(members)
        with (tmp_path / "out/intervals.csv").open() as file:
            return list(csv.DictReader(file))

    return run


def tool(name, *arguments):
    def command(broker):
        host, port = broker.address.rsplit(":", 1)
        seat = [f"--broker_address={host}", f"--brokerport={port}", f"--brokerkey={broker.key}"]
        return [name, *arguments, *seat, "--stop=1800s"]

    return command


def test_the_stand_alone_aggregator_delivers_its_awards(federation):
    script = str(FEDERATES / "standalone_aggregator.py")
    rows = federation(
        ["grid", "--out", "out"],
        ["iso"],
        lambda broker: [
            sys.executable,
            "-P",
            script,
            "third",
            "f",
            "",
            "2",
            broker.address,
            broker.key,
        ],
    )
    assert [float(row["dispatched_kw"]) for row in rows] == pytest.approx([40, -30])
    assert {(row["violations"], row["flags"]) for row in rows} == {("0", "")}


def test_a_player_drives_the_grid_and_a_recorder_reads_it(federation, tmp_path):
    points = []
    for k, source_pu in enumerate((1.0, 1.02)):
        move = json.dumps({"interval": k, "dp_kw": {"Load.house": -5.0 * k}})
        points += [
            {"time": 900 * k, "key": "f/source_voltage", "type": "double", "value": source_pu}
        ]
        points += [
            {"time": 900 * k + 4, "key": "third/f/dispatch", "type": "string", "value": move}
        ]
    (tmp_path / "player.json").write_text(json.dumps({"points": points}))
    wanted = ("dp_plus", "load", "baseline_load")
    (tmp_path / "recorder.txt").write_text("".join(f"sub f/{key}\n" for key in wanted))
    rows = federation(
        ["grid", "--out", "out"],
        tool("helics_player", "player.json"),
        tool("helics_recorder", "recorder.txt", "--output=seen.json"),
    )
    assert [float(row["dispatched_kw"]) for row in rows] == [0, -5]
    assert float(rows[1]["v_max_pu"]) > float(rows[0]["v_max_pu"]) + 0.005

    seen = {}
    for each in json.loads((tmp_path / "seen.json").read_text())["points"]:
        seen.setdefault(each["key"], []).append(each["value"])
    published_kw = [float(row["dp_plus_kw"]) for row in rows]
    assert [float(value) for value in seen["f/dp_plus"]] == pytest.approx(published_kw, abs=1e-2)
    before_w, after_w = (json.loads(seen[key][1])[0] for key in ("f/baseline_load", "f/load"))
    assert after_w - before_w == pytest.approx(5000, rel=0.15)


def test_helics_runs_the_runner_file(tmp_path):
    """As it is, but for two intervals instead of the day."""
    runner = json.loads((FEDERATES / "runner.json").read_text())
    for federate in runner["federates"]:
        federate["exec"] += " --intervals 2" * federate["exec"].startswith("dss-flexbound")
    (tmp_path / "runner.json").write_text(json.dumps(runner))
    command = [shutil.which("helics", path=TOOLS["PATH"]), "run", "--path", "runner.json"]
    subprocess.run(command, cwd=tmp_path, env=TOOLS, check=True, capture_output=True)
    tables = [path.read_text().splitlines() for path in tmp_path.glob("*/intervals.csv")]
    rows = [row for table in tables for row in csv.DictReader(table)]
    assert [(row["interval"], row["violations"], row["flags"]) for row in rows] == [
        ("0", "0", ""),
        ("1", "0", ""),
    ]
