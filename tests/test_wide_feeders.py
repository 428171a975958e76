"""The wide draw against the table of OpenDSS's classes, properties and options."""

import re
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache

from opendssdirect import DSSException
from plain_circuit import new_engine
from wide_feeders import draw_wide

from dss_flexbound.opendss.coverage.table import CLASSES, OPTIONS

SEEDS = range(1000)
INHERITED = ("basefreq", "enabled", "like")
"""They are drawn for an element of any class, and count once."""
EXEMPT = {
    "*.*file *.memorymapping set.datapath": "a draw is one script; the reader's tests have files",
    "*.usermodel *.userdata": "they need a compiled library",
    "xycurve.points": "the judge's engine crashes on it",
    "invcontrol.vv_refreactivepower": "the judge's engine refuses this older name",
    "set.cktmodel": "the judge watches three phases, and such a model has one",
    "set.numallociterations set.reduceoption set.keeplist set.keepload set.zmag": (
        "they steer only commands that rewrite the model, whose outcome is drawn"
    ),
    "upfc.* upfccontrol.*": "it comes to rest only within its own tolerance, far above the judge's",
    "vsconverter.*": "it needs a DC network, on which the judge has no limits",
    "espvlcontrol.*": "OpenDSS writes to other controls as if they were generators",
}


@cache
def known_to_the_judge():
    """What only EPRI's engine has cannot be judged in the other."""
    dss = new_engine()
    dss.Text.Command("New Circuit.words")
    found = {f"set.{dss.Executive.Option(k + 1)}" for k in range(dss.Executive.NumOptions())}
    for kind in dss.Basic.Classes():
        with suppress(DSSException):  # A control complains that it has nothing to control.
            dss.Text.Command(f"New {kind}.sample")
        dss.Basic.SetActiveClass(kind)
        dss.ActiveClass.First()
        found |= {f"{kind}.{name}" for name in dss.Element.AllPropertyNames()}
    return {name.lower() for name in found}


@cache
def drawn():
    found = set()
    for seed in SEEDS:
        script = draw_wide(seed)[0].script().lower().replace("new circuit.", "new vsource.")
        for kind, words in re.findall(r"^(?:(?:new|edit) )?(\w+)\S*(.*)", script, re.MULTILINE):
            for name in re.findall(r"([\w%-]+)=", words):
                found |= {f"{kind}.{name}", name if name in INHERITED else kind}
    return found


def undrawn():
    """What can affect a steady state and no seed has. A class that is held whole counts once."""
    return {
        key
        for kind, rows in (CLASSES | {"Set": OPTIONS}).items()
        for row in rows
        for name in map(str.lower, row.names)
        if row.treatment != "no effect"
        and (key := f"{kind.lower()}.{name}") in known_to_the_judge()
        and not drawn() & {key, name if name in INHERITED else key, row.whole and kind.lower()}
    }


def test_all_that_can_affect_a_steady_state_is_drawn_or_exempt():
    left = undrawn()
    for pattern in " ".join(EXEMPT).split():
        exempt = {key for key in left if fnmatchcase(key, pattern)}
        assert exempt, f"{pattern} is drawn, and needs no exemption"
        left -= exempt
    assert sorted(left) == []
