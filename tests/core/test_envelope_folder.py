import json

import pandas as pd
import pytest

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.envelope_folder import (
    check_folder,
    is_envelope_path,
    read_envelopes,
    write_envelopes,
)
from dss_flexbound.core.results.envelopes import Envelopes


def made(names=("634.1", "1.10", "007"), kw=2.5):
    def each_way(scale):
        return {
            "export_kw": {name: scale * (k + 1) for k, name in enumerate(names)},
            "import_kw": dict.fromkeys(names, scale / 2),
        }

    common = {"limits": each_way(kw), "capacity": each_way(4.0), "setpoints": {"PVSystem.a": 0.1}}
    return Envelopes(
        circuit="c",
        fairness="equal",
        step_s=900,
        follows_shapes=True,
        sites=[{"name": name, "bus": "b", "devices": ["Load.a"]} for name in names],
        intervals=[
            {"time_s": 0, "status": "secure", **common},
            {"time_s": 900, "status": "infeasible", **common},
        ],
        options={"v_max_pu": 1.1},
    )


@pytest.fixture
def table(tmp_path):
    write_envelopes(made(), tmp_path)
    return tmp_path / "envelopes.csv"


def test_each_path_gives_the_record_back(table):
    for path in (table, table.parent, table.with_suffix(".json")):
        assert is_envelope_path(path)
        assert read_envelopes(path) == made()
    assert read_envelopes(made()) == made()
    assert not is_envelope_path(table.with_name("result.json"))
    assert not is_envelope_path(table.parent.parent)


def test_the_table_alone_holds_limits_and_statuses(table):
    first = "0,634.1,2.5000,1.2500,secure,b,4.0000,2.0000,1,network,network"
    assert table.read_text().splitlines()[1] == first
    interval = json.loads(table.with_suffix(".json").read_text())["intervals"][0]
    assert not {"limits", "status"} & interval.keys()
    frame = pd.read_csv(table, dtype={"site": str}).drop(columns="format_version")
    pd.testing.assert_frame_equal(frame, made().to_pandas())


def test_limits_are_rounded_down(tmp_path):
    write_envelopes(made(["a"], 1.99999), tmp_path)
    assert read_envelopes(tmp_path).intervals[0].limits.export_kw == {"a": 1.9999}


def test_names_stay_text(tmp_path):
    envelopes = made(["=1+1", 'a,"b"', "Müller & <Co>", "#3", "1.1", "1.10"])
    write_envelopes(envelopes, tmp_path)
    assert "'=1+1" in (tmp_path / "envelopes.csv").read_text()
    assert read_envelopes(tmp_path) == envelopes


def test_a_name_is_matched_however_its_letters_are_encoded(tmp_path):
    write_envelopes(made(["M\u00fcller 7"]), tmp_path)
    table = tmp_path / "envelopes.csv"
    table.write_text(table.read_text("utf-8").replace("\u00fcller ", "U\u0308LLER\u00a0"), "utf-8")
    assert read_envelopes(table) == made(["M\u00fcller 7"])


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_a_copy_edited_with_pandas_is_read(table, style):
    frame = pd.read_csv(table)  # This makes numbers of the names.
    frame[["export_limit_kw", "import_limit_kw"]] *= 2
    frame[::-1].to_csv(table.with_name("wider.csv"), **style)
    assert read_envelopes(table.with_name("wider.csv")) == made(kw=5.0)


def test_names_that_became_the_same_number_are_refused(tmp_path):
    write_envelopes(made(["1.10", "1.100"]), tmp_path)
    pd.read_csv(tmp_path / "envelopes.csv").to_csv(tmp_path / "envelopes.csv")
    with pytest.raises(InputError, match=r"may mean 1\.10 or 1\.100"):
        read_envelopes(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("900,007", "900,1.10", "row 7: site 1.10 at 900 s is in row 6 too"),
        ("900,007", "900,1.10", "at 900 s there is no row for site 007"),
        ("900,007", "900,x", "row 7: envelopes.json has no site 'x'"),
        ("900,007", "901,007", "no interval at 901 s"),
        ("2.5000", "-2.5", "row 2: export_limit_kw: '-2.5' is negative"),
        ("2.5000", "", "row 2: export_limit_kw: the cell is empty"),
        ("2.5000", "nan", "not a number"),
        ("2.5000", "2,5", "more cells than headings"),
        ("secure", "fine", "'fine' is none of"),
        ("secure", "infeasible", "infeasible and secure"),
        ("import_limit_kw", "import", "no column import_limit_kw"),
        ("bus", "site", "site twice"),
        ("2.0000,1", "2.0000,2", "format version 2"),
    ],
)
def test_a_fault_is_named(table, old, new, cause):
    table.write_text(table.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=cause):
        read_envelopes(table)


def test_another_tools_table_gets_default_terms(tmp_path):
    path = tmp_path / "theirs.csv"
    path.write_text("Site,Time (s),Export limit (kW),Import limit (kW)\na,0,1,2\na,300,3,4\n")
    envelopes = read_envelopes(path)
    assert [tuple(row)[:4] for row in envelopes.rows()] == [(0, "a", 1, 2), (300, "a", 3, 4)]
    assert (envelopes.step_s, envelopes.options.setpoints) == (300, "model")
    assert envelopes.passed and "default options" in envelopes.notes[0]


def test_only_our_own_unedited_files_are_replaced(table):
    write_envelopes(made(kw=1.0), table.parent)
    assert read_envelopes(table) == made(kw=1.0)
    table.write_text(edited := table.read_text().replace("1.0000", "0.9"))
    with pytest.raises(InputError, match="has been edited"):
        write_envelopes(made(), table.parent)
    assert table.read_text() == edited


@pytest.mark.parametrize("name", ["envelopes.csv", "envelopes.json"])
def test_a_place_that_is_taken_is_refused(tmp_path, name):
    check_folder(tmp_path / "new" / "deep")
    assert not any(tmp_path.iterdir())
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="would be lost"):
        check_folder(tmp_path)
    with pytest.raises(InputError, match="is a file"):
        check_folder(tmp_path / name / "below")
