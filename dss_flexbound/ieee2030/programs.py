"""DERPrograms with their DERControls and DERCurves, as XML."""

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from dss_flexbound.ieee2030.settings import Fields

CSIP_AUS = {"1.2": "https://csipaus.org/ns", "1.3": "https://csipaus.org/ns/v1.3"}
"""The namespace of each version. A reader passes over the limits of another."""
PROGRAMS = "/derp"

_NAMESPACE = "urn:ieee:std:2030.5:ns"
_CONTRACTED_PROVIDER = 1
_SCHEDULED, _ACTIVE = 0, 1
_DESCRIPTION_BYTES = 32
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass
class Program:
    """All that one site or inverter is asked to do."""

    kind: str
    name: str
    facts: dict[str, Any]
    """What the index says of it."""
    controls: dict[int, Fields] = field(default_factory=dict)
    """By their start, in seconds since 1970 in UTC."""


@dataclass(frozen=True)
class Issue:
    """What the documents of one export share."""

    circuit: str
    created: int
    duration_s: int
    pen: int
    csip_aus: str

    def mrid(self, program: Program, *content: Any) -> str:
        """96 bits of a hash, then the PEN. An event may not change, so new content is a new one."""
        identity = json.dumps([self.circuit.lower(), program.kind, program.name.lower(), *content])
        return f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}{self.pen:08x}".upper()


def documents(programs: list[Program], issue: Issue) -> Iterator[tuple[str, bytes]]:
    """Each list with its href. A program's own is its number, from 1, under `PROGRAMS`."""
    entries = []
    for number, program in enumerate(programs, 1):
        href = f"{PROGRAMS}/{number}"
        entry = _identified(href, issue.mrid(program), program)
        for tag, (place, items) in _lists(program, href, issue).items():
            if items:
                entry[f"{tag}ListLink"] = {"@href": place, "@all": len(items)}
                yield place, _document(tag, place, items, issue)
        entries.append(entry | {"primacy": _CONTRACTED_PROVIDER})
    yield PROGRAMS, _document("DERProgram", PROGRAMS, entries, issue)


def _lists(program: Program, href: str, issue: Issue) -> dict[str, tuple[str, list[Fields]]]:
    curves: dict[str, Fields] = {}

    def link(curve: Fields) -> Fields:
        mrid = issue.mrid(program, curve)
        head = _identified(f"{href}/dc/{len(curves) + 1}", mrid, program)
        known = curves.setdefault(mrid, head | {"creationTime": issue.created} | curve)
        return {"@href": known["@href"]}

    controls = []
    for number, (start, asked) in enumerate(program.controls.items(), 1):
        mrid = issue.mrid(program, start, issue.duration_s, asked)
        event = {
            "creationTime": issue.created,
            "EventStatus": {
                "currentStatus": _SCHEDULED if start > issue.created else _ACTIVE,
                "dateTime": issue.created,
                "potentiallySuperseded": False,
            },
            "interval": {"duration": issue.duration_s, "start": start},
            "DERControlBase": {
                tag: link(value) if "curveType" in value else value for tag, value in asked.items()
            },
        }
        controls.append(_identified(f"{href}/derc/{number}", mrid, program) | event)
    return {
        "DERControl": (f"{href}/derc", controls),
        "DERCurve": (f"{href}/dc", [*curves.values()]),
    }


def _identified(href: str, mrid: str, program: Program) -> Fields:
    """The description is as much of the name as fits. The index has all of it."""
    name = _NOT_XML.sub("\ufffd", program.name).encode()[:_DESCRIPTION_BYTES]
    return {"@href": href, "mRID": mrid, "description": name.decode(errors="ignore")}


def _document(tag: str, href: str, items: list[Fields], issue: Issue) -> bytes:
    root = ElementTree.Element(f"{tag}List", xmlns=_NAMESPACE)
    _fill(root, {"@href": href, "@all": len(items), "@results": len(items), tag: items})
    if any(each.tag.startswith("csipaus:") for each in root.iter()):
        root.set("xmlns:csipaus", CSIP_AUS[issue.csip_aus])
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _fill(element: ElementTree.Element, content: Any) -> None:
    """A key that starts with @ is an attribute."""
    if not isinstance(content, dict):
        element.text = str(content).lower() if isinstance(content, bool) else str(content)
        return
    for key, value in content.items():
        if key.startswith("@"):
            element.set(key[1:], str(value))
            continue
        for each in value if isinstance(value, list) else [value]:
            _fill(ElementTree.SubElement(element, key), each)
