"""The released interface still stands. Additions pass. Never edit the record: add a version."""

import json
from itertools import product

import pytest
from released import FEEDER, PARTS, V1, layout, write_samples

import dss_flexbound

RECORDS = {path.parent.name: json.loads(path.read_text()) for path in V1.rglob("interface.json")}
LATEST = V1 / "83873f0" / "samples"


def broken(then, now):
    """A call may come to require less than it did, and never more."""
    return {
        fact: f"was {old!r}, is {now.get(fact, 'gone')!r}"
        for fact, old in then.items()
        if fact not in now
        or not (set(now[fact]) <= set(old) if fact.endswith(" requires") else now[fact] == old)
    }


@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_gone_or_changed(part, tmp_path):
    if part == "sweep":
        pytest.importorskip("distributed")
    now = PARTS[part](tmp_path)
    found = {name: broken(record[part], now) for name, record in RECORDS.items() if part in record}
    assert found
    assert found == {name: {} for name in found}


def test_each_released_file_is_still_written_with_all_its_keys_and_columns(tmp_path):
    pytest.importorskip("distributed")
    write_samples(tmp_path)
    assert {"result.json binding.dp_kw", "run/flows.csv load_kw"} <= layout(LATEST)
    assert layout(LATEST) - layout(tmp_path) == set()


@pytest.mark.parametrize(
    ("name", "release"),
    [
        *product(["solve", "Solver", "inspect", "tradeoff", "duality_model"], sorted(RECORDS)),
        *product(["envelopes", "levers"], ["83873f0"]),
    ],
)
def test_each_released_option_is_still_a_keyword(name, release):
    options = {
        fact.removeprefix("Options()."): default
        for fact, default in RECORDS[release]["python"].items()
        if fact.startswith("Options().")
    }
    if name == "tradeoff":
        del options["up_weight"]  # It never took that.
    assert getattr(dss_flexbound, name)(FEEDER, **options) is not None


@pytest.mark.parametrize("samples", [V1, LATEST], ids=["first", "latest"])
def test_each_released_key_of_a_study_is_still_a_keyword_of_run(samples, tmp_path):
    manifest = (samples / "run" / "manifest.json").read_text().replace("/studies/", "")
    keys = json.loads(manifest)["study"] | {"intervals": 1}
    run = dss_flexbound.run(samples / "study.toml", tmp_path, figures=False, **keys)
    assert (run.status, len(run.intervals)) == ("finished", 1)


def test_only_additions_pass():
    then = {"f() default a": "1", "f() requires": ["b"]}
    assert not broken(then, then | {"g": "function", "f() requires": []})
    for now in (then | {"f() default a": "2"}, then | {"f() requires": ["b", "c"]}, {}):
        assert broken(then, now)
