from importlib.resources import files

import pytest
from click.testing import CliRunner

from dss_flexbound.cli import main


def test_the_copy_has_the_models_and_none_of_the_package(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(main, ["copy-feeders"]).exit_code == 0
    for name in ("ieee13/Network.dss", "ieee13/sun_shape.csv", "village/study.toml"):
        bundled = files("dss_flexbound.feeders") / name
        assert (tmp_path / "feeders" / name).read_bytes() == bundled.read_bytes()
    assert not list(tmp_path.rglob("__*"))


@pytest.mark.parametrize(
    ("target", "cause"),
    [(".", "already there"), ("mine.dss", "already there"), ("mine.dss/below", "Cannot write")],
)
def test_nothing_of_the_users_is_replaced(tmp_path, target, cause):
    mine = tmp_path / "mine.dss"
    mine.write_text("Clear")
    outcome = CliRunner().invoke(main, ["copy-feeders", str(tmp_path / target)])
    assert outcome.exit_code == 2
    assert cause in outcome.stderr
    assert list(tmp_path.iterdir()) == [mine]
    assert mine.read_text() == "Clear"
