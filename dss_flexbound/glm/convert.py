"""A parsed model as an OpenDSS script, with an account of every object."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dss_flexbound.core.errors import EngineError, InputError
from dss_flexbound.glm.buses import NODES, find_buses, root
from dss_flexbound.glm.capacitors import add_capacitor
from dss_flexbound.glm.lines import LINES, SWITCHES, add_line, add_reactor, add_switch
from dss_flexbound.glm.loads import add_loads
from dss_flexbound.glm.model import GlmModel, Object, Unconvertible
from dss_flexbound.glm.regulators import add_regulator
from dss_flexbound.glm.script import Script, comment
from dss_flexbound.glm.settle import settle
from dss_flexbound.glm.sources import add_sources
from dss_flexbound.glm.tokens import Place
from dss_flexbound.glm.transformers import add_transformer, voltage_ratio

_Add = Callable[[Script, Object], None]
_LINKS: dict[str, _Add] = {
    "regulator": add_regulator,
    **dict.fromkeys(LINES, add_line),
    **dict.fromkeys(SWITCHES, add_switch),
    "series_reactor": add_reactor,
    "transformer": add_transformer,
}
_LIBRARY = (
    *(f"{kind}_configuration" for kind in ("line", "triplex_line", "transformer", "regulator")),
    *(f"{kind}_conductor" for kind in LINES),
    "line_spacing",
)
ONLY_OBSERVES = "it only observes the simulation"
_OBSERVERS = (
    *("recorder", "multi_recorder", "group_recorder", "collector", "histogram", "voltdump"),
    *("currdump", "billdump", "impedance_dump", "assert", "double_assert", "complex_assert"),
    *("enum_assert", "metrics_collector", "metrics_collector_writer", "violation_recorder"),
)


@dataclass(frozen=True)
class Conversion:
    text: str
    buses: dict[str, str]
    skipped: dict[str, tuple[str, ...]]
    warnings: tuple[str, ...]


def convert(model: GlmModel, path: Path) -> Conversion:
    swings = [n for n in model.of_kind(*NODES) if n.text("bustype", "").upper() == "SWING"]
    if not swings:
        raise InputError(f"{path} has no swing node. Give the feeder's head `bustype SWING;`.")
    for node in model.of_kind(*NODES):
        if len(twins := [n for n in model.index[node.name] if n.kind in NODES]) > 1:
            raise twins[1].place.error(f"{node} is also at {node.place}. Rename one of them.")
    links = model.of_kind(*_LINKS)
    skipped: dict[Object, str] = {}
    # A link that is left out can cut off buses, which must then be left out too.
    while True:
        before = len(skipped)
        links = [link for link in links if link not in skipped]
        script = _network(model, path, swings, links, skipped)
        if len(skipped) == before:
            break
    script.lines += ["", "! Capacitors"]
    for capacitor in model.of_kind("capacitor"):
        _attempt(add_capacitor, script, capacitor, skipped)
    script.lines += ["", "! Loads"]
    for node in model.of_kind(*NODES):
        _attempt(_add_node, script, node, skipped)
    for item in model.objects:
        if item.kind in _OBSERVERS:
            skipped[item] = ONLY_OBSERVES
        elif item.kind not in (*NODES, *_LINKS, *_LIBRARY):
            skipped[item] = "its class is not converted"
    try:
        settle(script)
    except EngineError as error:
        script.notes.append(f"The converted feeder does not solve. {error}")
    return _finish(model, path, script, skipped)


def _network(
    model: GlmModel,
    path: Path,
    swings: list[Object],
    links: list[Object],
    skipped: dict[Object, str],
) -> Script:
    ratios = {link: voltage_ratio(link) if link.kind == "transformer" else 1.0 for link in links}
    powerflow = Object("module", "powerflow", Place(path, 1), model, model.settings)
    script = Script(find_buses(model, swings, ratios), powerflow)
    script.lines += ["Clear", f"Set DefaultBaseFrequency={script.frequency_hz:g}"]
    add_sources(script, swings, path.stem)
    for kind, add in _LINKS.items():
        if chosen := [link for link in links if link.kind == kind]:
            script.lines += ["", f"! Class {kind}"]
        for link in chosen:
            _attempt(add, script, link, skipped)
    return script


def _add_node(script: Script, node: Object) -> None:
    bus = script.bus(node)
    if root(node) is node and bus.name != node.name and "name" in node:
        script.note(node, f"is bus {bus.name}, as OpenDSS cannot hold its name")
    add_loads(script, node)


def _attempt(add: _Add, script: Script, item: Object, skipped: dict[Object, str]) -> None:
    """Convert all of an object, or none of it."""
    count = len(script.lines)
    try:
        add(script, item)
    except Unconvertible as reason:
        del script.lines[count:]
        skipped[item] = str(reason)
    except InputError:
        raise
    except (ArithmeticError, ValueError):
        raise item.place.error(f"The numbers of {item} give no result. Check them.") from None


def _finish(model: GlmModel, path: Path, script: Script, skipped: dict[Object, str]) -> Conversion:
    groups: dict[str, list[str]] = {}
    for item, reason in skipped.items():
        label = str(item) if "name" in item else f"{item.kind} at line {item.place.line}"
        groups.setdefault(reason, []).append(label)
    warnings = (*model.notes, *script.notes)
    buses = dict.fromkeys(script.buses.values())
    levels = sorted({f"{bus.base_volts * math.sqrt(3) / 1e3:.7g}" for bus in buses}, key=float)
    aliases = [
        comment(f"{node.name} is bus {bus.name}")
        for node, bus in script.buses.items()
        if node.name != bus.name
    ]
    lines = [
        comment(f"Converted from {path.name} by dss-flexbound import-glm."),
        *(
            comment(f"Not converted: {item}: {reason}.")
            for reason in groups
            for item in groups[reason]
        ),
        *(comment(note.replace(str(path), path.name)) for note in warnings),
        "",
        *script.lines,
        "",
        "! Voltage bases. Each is stated, because taps and open switches mislead the estimate.",
        f"Set VoltageBases=[{' '.join(levels)}]",
        "CalcVoltageBases",
        *(f"SetkVBase bus={bus.name} kVLN={bus.base_volts / 1e3:.10g}" for bus in buses),
        "",
        "Set MaxIterations=100 MaxControlIter=200",
        *(["", "! Nodes that are on a bus of another name", *aliases] if aliases else []),
    ]
    return Conversion(
        text="\n".join([*lines, ""]),
        buses={node.name: bus.name for node, bus in script.buses.items()},
        skipped={reason: tuple(items) for reason, items in groups.items()},
        warnings=warnings,
    )
