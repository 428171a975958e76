"""What a release shows its users, as flat facts, seen through public entry points only.

`formats/v1/interface.json` holds those of the first release. To record another, run this file
with that release installed, and keep what it prints.
"""

import csv
import inspect
import json
import os
import re
import runpy
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import click
import pydantic

import dss_flexbound as api

V1 = Path(__file__).parent / "formats" / "v1"
FEEDER = V1 / "feeder.dss"
TOOLS = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
KEYS = {
    **{name: f"town/{name}" for name in ("dp_plus", "dp_minus", "range", "setpoints")},
    **{name: f"town/{name}" for name in ("baseline_load", "load", "source_voltage")},
    **{name: f"all/town/{name}" for name in ("bid", "dispatch")},
    "award": "iso/town/award",
}
STUDY = """
intervals = 1
feeders = [{name = "town", model = "feeder.dss", bus = 4}]
aggregators = [{name = "all"}]
iso = {case = "case.m"}
"""
CASE = """
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 4 1 50 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 200 0];
mpc.branch = [1 4 0 0.1 0 0 0 0 0 0 1];
mpc.gencost = [2 0 0 2 90 0];
"""


def python(folder):
    """The names, their signatures, and the members of what they return."""
    facts = {}
    for name in api.__all__:
        found = getattr(api, name)
        facts[name] = "class" if inspect.isclass(found) else "function"
        if not (inspect.isclass(found) and issubclass(found, Exception | pydantic.BaseModel)):
            facts |= _signature(name, found)
    facts["InputError is a FlexboundError"] = issubclass(api.InputError, api.FlexboundError)
    facts["FlexboundError is an Exception"] = issubclass(api.FlexboundError, Exception)

    result = api.solve(FEEDER, v_max_pu=1.02)
    verdict, inspection = api.verify(FEEDER, result), api.inspect(FEEDER)
    record = api.solve(FEEDER, v_max_pu=1.02, method="duality").duality
    for name, instance in {
        "Options": api.Options(),
        "Solver": api.Solver(FEEDER),
        "Result": result,
        "Result.binding": result.binding[0],
        "Result.resources": result.resources[0],
        "Result.snapshot": result.snapshot,
        "Result.snapshot.splits": result.snapshot.splits[0],
        "Result.snapshot.geography": result.snapshot.geography,
        "Result.at_risk": api.solve(FEEDER, source_uncertainty=0.06).at_risk[0],
        "Result.duality": record,
        "Result.duality.iterations": record.iterations[0],
        "Result.duality.deliverable": record.deliverable,
        "Verdict": verdict,
        "Verdict.findings": verdict.findings[0],
        "Inspection": inspection,
        "Inspection.levels": inspection.levels[0],
        "Inspection.resources": inspection.resources[0],
        "Run": api.Run(V1 / "run"),
    }.items():
        facts |= _members(name, instance)
    facts |= _flat("Options()", api.Options().model_dump(mode="json"))
    facts |= _flat("solve().options", api.solve(FEEDER).options.model_dump(mode="json"))
    for part in ("resources", "binding", "nodes"):
        facts |= {f"to_pandas({part}) {key}": True for key in result.to_pandas(part).reset_index()}
    inspection.write_table(folder / "resources.csv")
    api.export_setpoints(FEEDER, result, folder / "export.csv")
    return facts | _columns(folder)


def commands(folder):
    """Each command's arguments and flags, as `python -m dss_flexbound` hands them to click."""
    with patch.object(click.Command, "main", autospec=True) as main, ExitStack() as stack:
        stack.enter_context(patch.object(sys, "exit"))
        runpy.run_module("dss_flexbound", run_name="__main__")
    group = main.call_args.args[0]
    root = click.Context(group, **group.context_settings)
    facts = {}
    for name in ("", *group.list_commands(root)):
        command = group.get_command(root, name) if name else group
        context = click.Context(command, parent=root)
        parameters = command.get_params(context)
        arguments = [each for each in parameters if isinstance(each, click.Argument)]
        facts[f"{name} requires"] = []
        for each in parameters:
            labels = [f"argument {arguments.index(each)}"] if each in arguments else each.opts
            facts[f"{name} requires"] += labels[:1] * each.required
            for label in (*labels, *each.secondary_opts):
                facts |= _parameter(f"{name} {label}", each, context)
    return facts


def study(folder):
    """A study's keys and defaults, as `Run` fills them in where a manifest has only the least."""
    manifest = json.loads((V1 / "run" / "manifest.json").read_text())
    manifest["study"] = {
        "feeders": [{"name": "town", "model": "feeder.dss"}],
        "aggregators": [{"name": "all"}],
        "iso": {"need_kw": [1]},
        "keys": {label: f"my/{label}" for label in KEYS},
    }
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return _flat("study", api.Run(folder).study.model_dump(mode="json"))


def sweep(folder):
    """A sweep's columns and defaults. `test_formats` opens a file with each of its keys."""
    shutil.copy(FEEDER, folder)
    (folder / "added.toml").write_text('feeders = ["feeder.dss"]\npenetrations = [0.5]')
    added = api.run_sweep(folder / "added.toml", folder / "added", workers=1)
    # This row is in the sample already, so no worker starts.
    (folder / "plain.toml").write_text('feeders = ["feeder.dss"]\nsolver = {v_max_pu = 1.04}')
    plain = api.run_sweep(folder / "plain.toml", shutil.copytree(V1 / "sweep", folder / "plain"))
    return _columns(folder / "added") | {
        "modes": list(added["mode"]),
        "seeds": list(map(int, added["seed"])),
        "penetrations": sorted(plain["penetration"]),
    }


def federation(folder):
    """What HELICS's own recorder hears in a run, whether its player is heard, and the files."""
    battery = "New Storage.cell bus1=end kV=10 kWrated=10 kVA=10 kWhrated=40 %stored=50\n"
    (folder / "feeder.dss").write_text(FEEDER.read_text().replace("Set V", battery + "Set V"))
    (folder / "study.toml").write_text(STUDY)
    (folder / "case.m").write_text(CASE)
    (folder / "hear.txt").write_text("".join(f"sub {key}\n" for key in KEYS.values()))
    point = {"time": 0, "key": KEYS["source_voltage"], "type": "double", "value": 1.03}
    (folder / "say.json").write_text(json.dumps({"points": [point]}))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    seat = ["--broker_address=tcp://127.0.0.1", f"--brokerport={port}", "--brokerkey=elm"]
    ours = f"run study.toml --out out --guests 2 --listen 127.0.0.1:{port} --broker-key elm"
    with ExitStack() as stack:
        processes = []
        for command in (
            [sys.executable, "-m", "dss_flexbound", *ours.split()],
            ["helics_recorder", "hear.txt", "--output=heard.json", "--stop=900s", *seat],
            ["helics_player", "say.json", "--stop=900s", *seat],
        ):
            started = subprocess.Popen(command, cwd=folder, env=TOOLS, stdout=subprocess.DEVNULL)
            processes.append(stack.enter_context(started))
            stack.callback(started.kill)
        assert [each.wait(120) for each in reversed(processes)] == [0, 0, 0]

    facts = _columns(folder / "out")
    for point in json.loads((folder / "heard.json").read_text())["points"]:
        key = point["key"]
        facts.setdefault(key, {"second": point["time"], "type": point.get("type")})
        if point["value"].startswith("{") and not key.endswith("range"):
            message = json.loads(point["value"])
            inner = [f"offers.{name}" for offer in message.get("offers", ()) for name in offer]
            facts |= {f"{key} {name}": True for name in (*message, *inner)}
        elif key.endswith("range"):
            facts |= {f"{key} {name}": True for name in json.loads(point["value"])}
    facts["source_voltage is heard"] = bool(api.Run(folder / "out").intervals.v_min_pu[0] > 1.02)
    return facts


def _signature(name, function):
    facts = {f"{name}() requires": []}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            continue  # The test calls them with each released keyword.
        if each.kind != each.KEYWORD_ONLY:
            facts[f"{name}() position {position}"] = each.name
        if each.kind != each.POSITIONAL_ONLY:
            facts[f"{name}() keyword {each.name}"] = True
        if each.default is each.empty:
            facts[f"{name}() requires"].append(each.name)
        else:
            facts[f"{name}() default {each.name}"] = repr(each.default)
    return facts


def _members(name, instance):
    facts = {}
    for member in sorted({*dir(instance)} - {*dir(pydantic.BaseModel), "parse"}):
        if not member.startswith(("_", "model_")):
            facts[f"{name}.{member}"] = True
            if inspect.ismethod(value := getattr(instance, member)):
                facts |= _signature(f"{name}.{member}", value)
    return facts


def _parameter(name, parameter, context):
    """A default that the help shows as one word comes first: a command may fill it in late."""
    info = parameter.to_info_dict()
    shown = re.search(
        r"\[default: (\S+?)[\];]", (parameter.get_help_record(context) or ("", ""))[1]
    )
    default = shown[1] if shown else None if info["default"] in (False, ()) else info["default"]
    facts = {f"{name} default": default, f"{name} takes a value": not info.get("is_flag")}
    if info["multiple"]:
        facts[f"{name} repeats"] = True
    return facts | {f"{name} {choice}": True for choice in info["type"].get("choices", ())}


def _columns(folder):
    facts = {}
    for path in sorted(folder.glob("*.csv")):
        header = next(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
        facts |= {f"{path.name} {column}": True for column in header}
    return facts


def _flat(name, value):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = value[0]
    if not (isinstance(value, dict) and value):
        return {name: value}
    return {k: v for key, inner in value.items() for k, v in _flat(f"{name}.{key}", inner).items()}


PARTS = {part.__name__: part for part in (python, commands, study, sweep, federation)}

if __name__ == "__main__":
    seen = {}
    for title, observe in PARTS.items():
        with tempfile.TemporaryDirectory() as scratch:
            seen[title] = observe(Path(scratch))
    print(json.dumps(seen, indent=1))
