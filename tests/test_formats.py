"""Files of every format version open, whole. Never edit those in `formats/`: add a version."""

import csv
import json
import math
import shutil
from pathlib import Path

import pandas as pd
import pytest

from dss_flexbound import InputError, Options, Result, Run, run, run_sweep, verify
from dss_flexbound.core.results.envelope_folder import read_envelopes

V1 = Path(__file__).parent / "formats" / "v1"
LATER = V1 / "83873f0" / "samples"
each_release = pytest.mark.parametrize("samples", [V1, LATER], ids=["first", "83873f0"])


def holds(new, old):
    """Later releases may add keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(V1 / "run", tmp_path / "run")


@pytest.mark.parametrize(
    "path",
    [V1 / "result.json", *(LATER / f"{name}.json" for name in ("result", "chosen", "proved"))],
    ids=["first", "uncertain", "chosen", "proved"],
)
def test_a_result_opens_whole_and_still_verifies(path):
    result = Result.read(path)
    assert holds(json.loads(result.to_json()), json.loads(path.read_text()))
    assert verify(path.parent / "feeder.dss", result).passed


def test_a_resource_table_opens_as_it_did():
    then = Result.read(LATER / "result.json").options.resources
    assert Options(resources=LATER / "resources.csv").resources == then
    assert len(then) == 3


@each_release
def test_envelopes_open_whole_and_still_verify(samples):
    envelopes = read_envelopes(samples / "envelopes")
    terms = json.loads((samples / "envelopes" / "envelopes.json").read_text())
    del terms["csv_sha256"]
    assert holds(envelopes.model_dump(mode="json"), terms)
    rows = pd.read_csv(samples / "envelopes" / "envelopes.csv").drop(columns="format_version")
    pd.testing.assert_frame_equal(envelopes.to_pandas()[rows.columns], rows, atol=1e-4)
    assert verify(samples / "feeder.dss", samples / "envelopes").passed


@pytest.mark.parametrize(
    "path", sorted([*V1.rglob("run/*.csv"), *V1.glob("market/*.csv")]), ids=lambda path: path.stem
)
def test_a_run_folder_opens_whole(path):
    expected, found = pd.read_csv(path), getattr(Run(path.parent), path.stem)
    found = found[expected.columns].replace("", math.nan)
    pd.testing.assert_frame_equal(found.astype(object), expected.astype(object))


def test_a_study_gives_the_rows_that_it_gave(tmp_path):
    before, now = Run(V1 / "run"), run(V1 / "study.toml", tmp_path, intervals=2)
    assert now.status == "finished"
    figures = ["dp_plus_kw", "dp_minus_kw", "dispatched_kw", "violations"]
    assert now.intervals[figures].to_numpy() == pytest.approx(
        before.intervals[figures][:2].to_numpy(), rel=1e-3
    )
    assert list(now.setpoints.resource) == ["PVSystem.roof"] * 2
    assert now.tightest["town"].snapshot.time_s in (0, 900)
    assert now.market.empty
    assert "<figure>" in (tmp_path / "report.html").read_text(encoding="utf-8")


@each_release
def test_a_sweep_keeps_every_row_of_its_folder(samples, tmp_path):
    pytest.importorskip("distributed")
    out = shutil.copytree(samples / "sweep", tmp_path / "sweep")
    expected = pd.read_csv(samples / "sweep" / "sweep.csv")
    assert len(run_sweep(samples / "sweep.toml", out, workers=1)) == len(expected) > 0
    pd.testing.assert_frame_equal(pd.read_csv(out / "sweep.csv")[expected.columns], expected)


def test_rows_that_a_spreadsheet_has_saved_are_the_same(folder):
    path = folder / "intervals.csv"
    rows = list(csv.reader(path.read_text().splitlines()))
    cells = [[cell if " " in cell else cell.replace(".", ",") for cell in row] for row in rows]
    path.write_text("\r\n".join(";".join(row) for row in cells), encoding="utf-16")
    pd.testing.assert_frame_equal(Run(folder).intervals, Run(V1 / "run").intervals)


def test_half_a_last_row_is_left_out(folder):
    with (folder / "intervals.csv").open("a") as file:
        file.write("town,4,3600,secure,52")
    assert list(Run(folder).intervals.interval) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("manifest.json", '"format_version": 1', '"format_version": 2', "Upgrade"),
        ("manifest.json", "{", "", "is not JSON"),
        ("intervals.csv", "violations", "faults", "no column violations"),
        ("intervals.csv", "600.0", "lots", "column available_plus_kw: 'lots' is not a number"),
        ("intervals.csv", ",900,", ",,", "column time_s: every row needs a whole number"),
        ("intervals.csv", "town,", "Total,", "'Total', which is no feeder"),
    ],
)
def test_a_damaged_folder_is_refused(folder, name, old, new, message):
    (folder / name).write_text((folder / name).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        Run(folder).intervals  # noqa: B018
