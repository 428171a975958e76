"""What a release shows its users, as flat facts, seen through public entry points only.

`formats/v1/interface.json` holds those of the first release, and each later one has a folder beside
it, named after its commit. To record another, run this file with that release installed and the
new folder as its argument. It also writes a sample of every format there.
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
from contextlib import ExitStack, chdir
from importlib.resources import files
from pathlib import Path
from unittest.mock import patch

import click
import pydantic
from click.testing import CliRunner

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
COUPLED_KEYS = {
    **{name: key for name, key in KEYS.items() if name != "source_voltage"},
    **{name: f"town/{name}" for name in ("load_a", "load_b", "load_c", "boundary_load")},
    **{name: f"town/{name}" for name in ("voltages_real", "voltages_imag", "voltages_magnitude")},
    **{name: f"transmission/town/{name}" for name in ("source_impedance", "bus_voltage")},
    "topology": "town/topology",
    "generation": "iso/generation",
    "iso_flags": "iso/town/flags",
    "aggregator_flags": "all/town/flags",
}
COUPLED_STUDY = "oedisi = true\nflow_step_s = 450\ntransmission = {}" + STUDY
STREET = """\
New Circuit.street basekV=10 pu=1.0 bus1=source MVAsc3=300 MVAsc1=300
New LoadShape.day npts=2 interval=12 mult=[1 0.6]
New Transformer.boost buses=[source head] kVs=[10 10] kVAs=[5000 5000] XHL=0.1 %LoadLoss=0.01
New RegControl.boost transformer=boost winding=2 vreg=120 band=3 ptratio=48.1
New Line.line bus1=head bus2=end R1=9 R0=9 X1=4 X0=4 C1=0 C0=0 length=1
New Load.house bus1=end kV=10 kW=300 kvar=40 Vminpu=0.5 Vmaxpu=1.5 daily=day
New PVSystem.roof bus1=end kV=10 Pmpp=900 %Pmpp=40 kVA=1000 %CutIn=0 %CutOut=0 daily=day
~ Vminpu=0.5 Vmaxpu=1.5
New Storage.cell bus1=end kV=10 kWrated=600 kVA=700 kWhrated=2000 %stored=50
~ Vminpu=0.5 Vmaxpu=1.5
Set VoltageBases=[10]
CalcVoltageBases
"""
SAMPLE_INPUTS = {
    "feeder.dss": STREET,
    "case.m": CASE,
    "study.toml": "flow_step_s = 450\ntransmission = {}" + STUDY,
    "sweep.toml": 'feeders = ["feeder.dss"]\nmodes = ["q"]\npenetrations = [0]\n',
}
SAMPLE_COMMANDS = """\
inspect feeder.dss --write-table resources.csv --json > inspection.json
solve feeder.dss --resources resources.csv --thermal --load-uncertainty 0.05 --json > result.json
solve feeder.dss --mode voltvar --controls optimal --json > chosen.json
solve feeder.dss --mode q --prove --json > proved.json
verify feeder.dss result.json --json > verdict.json
levers feeder.dss --vmin 0.9 --vmax 1.1 --json > levers.json
tradeoff feeder.dss --points 3 --json > tradeoff.json
export feeder.dss chosen.json --out setpoints.dss
export feeder.dss chosen.json --out setpoints.csv
export feeder.dss chosen.json --format ieee2030.5 --start 2027-01-31 --out der
envelopes feeder.dss --hours 12:13 --step 3600 --out envelopes
verify feeder.dss envelopes --json > envelope_verdict.json
export feeder.dss envelopes --format ieee2030.5 --start 2027-01-31 --out der_envelopes
run study.toml --out run --no-figures
sweep sweep.toml --out sweep --workers 1
"""
_NOT_FORMATS = ("*.html", "*.png", "*.log", ".*")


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


def records(folder):
    """The members of envelopes, levers and proofs, and of the verdicts on them."""
    (feeder := folder / "street.dss").write_text(STREET)
    envelopes = api.envelopes(feeder, hours=(12, 13), step_s=3600)
    verdict, proved = api.verify(feeder, envelopes), api.solve(feeder, mode="q", prove=True)
    facts = {}
    for name, instance in {
        "Envelopes": envelopes,
        "Envelopes.sites": envelopes.sites[0],
        "Envelopes.intervals": envelopes.intervals[0],
        "Envelopes.intervals.limits": envelopes.intervals[0].limits,
        "Envelopes.intervals.binding": envelopes.intervals[0].binding[0],
        "EnvelopeVerdict": verdict,
        "EnvelopeVerdict.findings": verdict.findings[0],
        "EnvelopeVerdict.intervals": verdict.intervals[0],
        "Lever": api.levers(FEEDER)[0],
        "Result.proof": proved.proof,
        "Result.control_positions": api.solve(feeder, controls="optimal").control_positions[0],
    }.items():
        facts |= _members(name, instance)
    return facts | {f"Envelopes.to_pandas() {key}": True for key in envelopes.to_pandas()}


def configs(folder):
    """The key, type and unit under each label of the bundled HELICS configs."""
    facts = {}
    for role in ("grid", "aggregator", "iso", "transmission"):
        config = json.loads((files("dss_flexbound.federates") / f"{role}.json").read_bytes())
        for side in ("publications", "subscriptions"):
            for entry in config[side]:
                facts |= _flat(f"{role} {side} {entry['info']}", entry)
    return facts


def commands(folder):
    """Each command's arguments and flags, as `python -m dss_flexbound` hands them to click."""
    group = _command_group()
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
    facts = _flat("study", api.Run(folder).study.model_dump(mode="json"))
    (folder / "case.m").write_text(CASE)
    manifest["study"] |= {"iso": {"case": str(folder / "case.m")}, "transmission": {}}
    manifest["study"]["feeders"][0]["bus"] = 4
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return facts | _flat("[transmission]", api.Run(folder).study.transmission.model_dump())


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
    facts = _heard(folder, STUDY, KEYS)
    facts["source_voltage is heard"] = bool(api.Run(folder / "out").intervals.v_min_pu[0] > 1.02)
    return facts


def coupled_federation(folder):
    """The same with a transmission system in AC, OEDISI's types and two flows in the interval."""
    return _heard(folder, COUPLED_STUDY, COUPLED_KEYS, round)  # It iterates within a second.


def write_samples(folder):
    """A file or folder of each format, written by the commands."""
    group = _command_group()
    for name, text in SAMPLE_INPUTS.items():
        (folder / name).write_text(text)
    with chdir(folder):
        for line in SAMPLE_COMMANDS.splitlines():
            command, _, output = line.partition(" > ")
            done = CliRunner().invoke(group, command.split(), catch_exceptions=False)
            assert done.exit_code == 0, f"{command}: {done.output}"
            if output:
                Path(output).write_text(done.stdout, encoding="utf-8")
    for path in [each for pattern in _NOT_FORMATS for each in folder.rglob(pattern)]:
        path.unlink()


def layout(folder):
    """Each file of some samples, with its columns, its JSON keys or its XML tags."""
    found = set()
    for path in folder.rglob("*.*"):
        name, text = path.relative_to(folder).as_posix(), path.read_text(encoding="utf-8-sig")
        if path.suffix == ".json":
            parts = _keys(json.loads(text))
        elif path.suffix == ".csv":
            parts = next(csv.reader(text.splitlines()))
        else:
            parts = re.findall(r"<([\w:]+)", text) if path.suffix == ".xml" else ()
        found |= {name, *(f"{name} {part}" for part in parts)}
    return found


def _keys(value):
    """Of all objects within it. Those that name an element or a node are data."""
    for each in value if isinstance(value, list) else ():
        yield from _keys(each)
    for key, inner in value.items() if isinstance(value, dict) else ():
        if "." not in key:
            yield from (key, *(f"{key}.{each}" for each in _keys(inner)))


def _heard(folder, study_text, keys, second=float):
    battery = "New Storage.cell bus1=end kV=10 kWrated=10 kVA=10 kWhrated=40 %stored=50\n"
    (folder / "feeder.dss").write_text(FEEDER.read_text().replace("Set V", battery + "Set V"))
    (folder / "study.toml").write_text(study_text)
    (folder / "case.m").write_text(CASE)
    (folder / "hear.txt").write_text("".join(f"sub {key}\n" for key in keys.values()))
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
        facts.setdefault(key, {"second": second(point["time"]), "type": point.get("type")})
        if point["value"].startswith("{") and not key.endswith("range"):
            message = json.loads(point["value"])
            inner = [f"offers.{name}" for offer in message.get("offers", ()) for name in offer]
            facts |= {f"{key} {name}": True for name in (*message, *inner)}
        elif key.endswith("range"):
            facts |= {f"{key} {name}": True for name in json.loads(point["value"])}
    return facts


def _command_group():
    with patch.object(click.Command, "main", autospec=True) as main, ExitStack() as stack:
        stack.enter_context(patch.object(sys, "exit"))
        runpy.run_module("dss_flexbound", run_name="__main__")
    return main.call_args.args[0]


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


PARTS = {
    part.__name__: part
    for part in (python, records, commands, study, sweep, configs, federation, coupled_federation)
}

if __name__ == "__main__":
    seen, (kept,) = {}, map(Path, sys.argv[1:])
    for title, observe in PARTS.items():
        with tempfile.TemporaryDirectory() as scratch:
            seen[title] = observe(Path(scratch))
    (kept / "samples").mkdir(parents=True)
    (kept / "interface.json").write_text(json.dumps(seen, indent=1) + "\n")
    write_samples(samples := kept.resolve() / "samples")
    for path in (samples / "run" / "manifest.json", samples / "sweep" / "sweep.json"):
        path.write_text(path.read_text().replace(str(samples), "/studies"))
