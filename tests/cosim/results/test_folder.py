import json

import pytest
from cosim.samples import study

from dss_flexbound.core.errors import FederateError, InputError
from dss_flexbound.cosim.results.folder import recording
from dss_flexbound.cosim.results.rows import Row

ROW = Row(
    **dict.fromkeys(Row.model_fields, 0)
    | dict.fromkeys(["flags", "up_limited_by", "down_limited_by"], "")
    | {"flows": (), "terms": ()}
    | {"feeder": "town", "status": "secure", "setpoints": {}, "energy_kwh": {}, "controls": ()}
)


def test_each_default_folder_is_new(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for expected in ("flexbound-run", "flexbound-run-2", "flexbound-run-3"):
        with recording(study(), None) as folder:
            assert folder.path.name == expected


def test_earlier_rows_are_replaced_only_on_request(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with recording(study(), tmp_path) as folder:
        folder.add(ROW)
    (tmp_path / "prices.csv").write_text("earlier")
    with pytest.raises(InputError, match="--overwrite"), recording(study(), tmp_path):
        pass
    assert "town" in (tmp_path / "intervals.csv").read_text()
    assert (tmp_path / "prices.csv").exists()
    with recording(study(), tmp_path, overwrite=True):
        assert not (tmp_path / "prices.csv").exists()
        assert "town" not in (tmp_path / "intervals.csv").read_text()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_energy_has_its_own_file_only_where_there_is_any(tmp_path):
    with recording(study(), tmp_path) as folder:
        folder.add(ROW.model_copy(update={"energy_kwh": {"Storage.a": 1.5, "Storage.b": 2.0}}))
    assert (tmp_path / "energy.csv").read_text().splitlines() == [
        "feeder,interval,end_s,resource,energy_kwh",
        "town,0,900,Storage.a,1.5",
        "town,0,900,Storage.b,2.0",
    ]
    assert "energy" not in (tmp_path / "intervals.csv").read_text()
    with recording(study(), tmp_path, overwrite=True) as folder:
        folder.add(ROW)
    assert not (tmp_path / "energy.csv").exists()


def test_a_run_that_failed_without_a_row_can_be_retried(tmp_path):
    with pytest.raises(FederateError), recording(study(), tmp_path):
        raise FederateError("no model")
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["status"], manifest["error"]) == ("failed", "no model")
    with recording(study(), tmp_path):
        pass
    assert json.loads((tmp_path / "manifest.json").read_text())["status"] == "finished"


def test_a_file_in_place_of_the_folder_is_bad_input(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="Cannot write"), recording(study(), tmp_path / "out"):
        pass
