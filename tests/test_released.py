"""The released interface still stands. Additions pass. Never edit the record: add a version."""

import json

import pytest
from released import FEEDER, PARTS, V1

import dss_flexbound

RECORD = json.loads((V1 / "interface.json").read_text())


def broken(then, now):
    """A call may come to require less than it did, and never more."""
    return {
        fact: f"was {old!r}, is {now.get(fact, 'gone')!r}"
        for fact, old in then.items()
        if fact not in now
        or not (set(now[fact]) <= set(old) if fact.endswith(" requires") else now[fact] == old)
    }


@pytest.mark.parametrize("part", RECORD)
def test_nothing_released_is_gone_or_changed(part, tmp_path):
    if part == "sweep":
        pytest.importorskip("distributed")
    assert broken(RECORD[part], PARTS[part](tmp_path)) == {}


@pytest.mark.parametrize("name", ["solve", "Solver", "inspect", "tradeoff", "duality_model"])
def test_each_released_option_is_still_a_keyword(name):
    options = {
        fact.removeprefix("Options()."): default
        for fact, default in RECORD["python"].items()
        if fact.startswith("Options().")
    }
    if name == "tradeoff":
        del options["up_weight"]  # It never took that.
    assert getattr(dss_flexbound, name)(FEEDER, **options) is not None


def test_each_released_key_of_a_study_is_still_a_keyword_of_run(tmp_path):
    keys = json.loads((V1 / "run" / "manifest.json").read_text())["study"] | {"intervals": 1}
    run = dss_flexbound.run(V1 / "study.toml", tmp_path, figures=False, **keys)
    assert (run.status, len(run.intervals)) == ("finished", 1)


def test_only_additions_pass():
    then = {"f() default a": "1", "f() requires": ["b"]}
    assert not broken(then, then | {"g": "function", "f() requires": []})
    for now in (then | {"f() default a": "2"}, then | {"f() requires": ["b", "c"]}, {}):
        assert broken(then, now)
