import pytest
from cosim.samples import STUDY

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.study_file import load_study


def test_the_bundled_study_is_a_day_on_a_model_that_exists():
    study = load_study()
    assert study.intervals * study.interval_s == 24 * 3600
    assert study.feeders[0].model.is_file()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows_finds_its_model(tmp_path, encoding):
    text = STUDY.replace('"feeder.dss"', r"'Süd\feeder.dss'").replace("\n", "\r\n")
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    assert load_study(tmp_path / "study.toml").feeders[0].model == tmp_path / "Süd" / "feeder.dss"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("intervals", "intervalls", "intervalls: unknown key; did you mean 'intervals'"),
        ("strategy", "stratgy", "aggregators.0.stratgy: unknown key; did you mean 'strategy'"),
        ('.dss"', '.dss"\nsolver = {v_min_pu = 1.1}', "lower voltage limit .* must be below"),
        ("intervals = 4", "intervals = 0", "intervals: .* greater than or equal to 1"),
        ("intervals = 4", "format_version = 2", "format_version"),
        ("intervals = 4", "intervals = ", "not valid TOML.*line 2"),
        ('"town"', '"../town"', "must start with a letter"),
        ('"demand"', '"Solar"', "'solar' is taken"),
        ('strategy = "worst"', 'feeders = ["city"]', "names the feeder 'city'"),
        ("need_kw = [5000, -5000, 30, -30]", "", "nothing to clear"),
        ("need_kw = [5000", "need_kw = [nan", "need_kw.0"),
        ("[iso]", '[keys]\nlaod = "x"\n[iso]', "has no 'laod'"),
        ("[iso]", '[keys]\nbid = "{feeder}/bid"\n[iso]', "would stand for both"),
        ("[iso]", '[keys]\nload = "{aggregator}"\n[iso]', "no field but {feeder}"),
    ],
)
def test_a_bad_study_names_its_fault(write_script, old, new, message):
    with pytest.raises(InputError, match=message):
        load_study(write_script(STUDY.replace(old, new), "study.toml"))
