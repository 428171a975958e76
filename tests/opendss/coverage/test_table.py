"""The table against the engines' own lists, and against what plain OpenDSS does."""

import runpy
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from opendss import circuits

from dss_flexbound.core.errors import EngineError
from dss_flexbound.opendss.coverage.table import CLASSES, OPTIONS
from dss_flexbound.opendss.engines.choice import new_engine

CHECKOUT = Path(__file__).resolve().parents[3]
ENGINES = ("opendssdirect", "py-dss-interface")


@cache
def listed_by(engine_name):
    """The properties of each class, and the options as those of a class `Set`."""
    engine = new_engine(engine_name)
    # EPRI's engine crashes on an inverter control without an inverter.
    engine.commands(["new circuit.words", "new pvsystem.sample bus1=sourcebus"])
    for kind, properties in engine.classes().items():
        if not properties:
            with suppress(EngineError):  # A control complains that it has nothing to control.
                engine.command(f"new {kind}.sample")
    found = engine.classes() | {"Set": engine.options()}
    return {kind: {name.partition(":")[0] for name in names} for kind, names in found.items()}


def tabled():
    return {
        kind: [name.lower() for row in rows for name in row.names]
        for kind, rows in (CLASSES | {"Set": OPTIONS}).items()
    }


def pairs(names_by_kind):
    return {(kind, name) for kind, names in names_by_kind.items() for name in names}


def test_all_that_an_engine_lists_has_a_row(engine_name):
    found = listed_by(engine_name)
    assert [kind for kind, names in found.items() if not names] == []
    assert pairs(found) - pairs(tabled()) == set()


def test_each_row_is_of_something_that_an_engine_lists():
    pytest.importorskip("py_dss_interface")
    assert pairs(tabled()) - set().union(*(pairs(listed_by(each)) for each in ENGINES)) == set()


def test_nothing_has_two_rows():
    counts = Counter((kind, name) for kind, names in tabled().items() for name in names)
    assert [each for each, count in counts.items() if count > 1] == []


def test_the_manual_lists_what_is_held_and_refused():
    tool = runpy.run_path(str(CHECKOUT / "tools/coverage_page.py"))
    text = tool["PAGE"].read_text(encoding="utf-8")
    assert text == tool["page"](), "Run `python tools/coverage_page.py`."
    assert "`StorageController`" in text.partition("## Held as it is")[2].partition("## Refused")[0]


EVERYTHING = """
new loadshape.x npts=2 interval=12 mult=[0.7 0.9]
new xycurve.x npts=2 xarray=[0 2] yarray=[0.8 1]
new transformer.x buses=[b c] kvs=[12.47 4.16] kvas=[900 900] %imag=1
new autotrans.x buses=[b d] kvs=[12.47 4.16] kvas=[900 900]
new reactor.x bus1=c bus2=e r=0.2 x=0.5
new reactor.neutral bus1=e.4 phases=1 r=9 x=0
new capacitor.x bus1=c kv=4.16 kvar=90
new fault.x bus1=d phases=3 r=900
new isource.x bus1=d amps=2
new load.x bus1=e.1.4 phases=1 kv=2.4 kw=110 daily=x
new pvsystem.x bus1=e kv=4.16 pmpp=170 kva=200 effcurve=x
new storage.x bus1=e kv=4.16 kwrated=60 kwhrated=900 %stored=50 state=discharging
new generator.x bus1=e.2.4 phases=1 kv=2.4 kw=40
new monitor.x element=line.feed
new energymeter.x element=line.feed
new sensor.x element=line.feed
"""
EDITED = {
    **{"Line": "Line.tail", "Vsource": "Vsource.source"},
    **{kind: f"{kind}.x" for kind in CLASSES if f"new {kind.lower()}.x" in EVERYTHING},
}
NO_NUMBERS = {
    *("like", "enabled", "element", "terminal", "action", "option", "zonelist", "debugtrace"),
    *("shaftmodel", "shaftdata", "dynadll", "dynadata", "dynamiceq", "dynout", "wdgcurrents"),
}
WORDS = {
    "spectrum": "defaultgen",
    "linetype": "ug",
    "core": "5-leg",
    "scantype": "zero",
    "mode": "1",
    "conn": "delta",
}


def volts_after(edits):
    dss = circuits.engine(EVERYTHING)
    circuits.send(dss, "set mode=daily hour=12")
    for edit in edits:
        circuits.send(dss, edit)
    return circuits.solved_pu(dss, ["b.1", "d.2", "e.1", "e.2", "e.4"])


@pytest.mark.parametrize("kind", EDITED)
def test_what_has_no_effect_leaves_plain_opendss_s_voltages(kind):
    names = {n.lower() for row in CLASSES[kind] if row.treatment == "no effect" for n in row.names}
    names = sorted((names & listed_by("opendssdirect")[kind]) - NO_NUMBERS)
    edits = [f"edit {EDITED[kind]} {name}={WORDS.get(name, 3)}" for name in names]
    assert edits
    assert np.abs(volts_after(edits) - volts_after([])).max() < 1e-8


def test_a_modelled_property_fails_that_test():
    assert np.abs(volts_after(["edit load.x kvar=3"]) - volts_after([])).max() > 1e-4
