"""The typed keywords: in step with what is validated, and checked by mypy."""

import re
from pathlib import Path

import pytest

import dss_flexbound
from dss_flexbound.api.run import StudyKeywords
from dss_flexbound.core.settings.keywords import OptionKeywords
from dss_flexbound.cosim.study import Study

CALLS = """from pathlib import Path
from dss_flexbound import Solver, duality_model, inspect, run, solve, tradeoff
solve("a.dss", mode="q", v_min_pu=0.9, watch="customers", resources=Path("t.csv")).width_kw
solve("a.dss", limits=["b=0.9:"], resources=[{"name": "Load.a"}], hour=None)
run(intervals=2, feeders={"solver": {"mode": "q"}})
solve("a.dss", v_min=0.9)  # wrong
solve("a.dss", mode="droop")  # wrong
Solver("a.dss", strict="yes")  # wrong
tradeoff("a.dss", load_flex="0.1")  # wrong
inspect("a.dss", thermall=True)  # wrong
duality_model("a.dss", pv_seed=0.5)  # wrong
run(interval=2)  # wrong
run(intervals="2")  # wrong
"""


def test_the_keywords_are_the_options():
    fields = dss_flexbound.Options.model_fields
    assert OptionKeywords.__annotations__.keys() == fields.keys()
    for name, hint in OptionKeywords.__annotations__.items():
        assert hint.__metadata__[0].default == fields[name].default
        # Lists and tables may be given in more forms than they are kept in.
        if name == "temporary_limits":  # So may a pair, as LOW:HIGH.
            assert hint.__origin__ == str | fields[name].annotation
        elif fields[name].default != () and not name.endswith(("resources", "_points")):
            assert hint.__origin__ == fields[name].annotation


def test_the_keywords_of_run_are_the_keys_of_a_study():
    assert StudyKeywords.__annotations__.keys() == Study.model_fields.keys()


def test_a_type_checker_sees_every_public_name():
    source = Path(dss_flexbound.__file__).with_suffix(".pyi").read_text()
    assert set(re.findall(r"import (\w+) as \1", source)) == set(dss_flexbound.__all__)


def test_mypy_rejects_misspelt_keywords_and_wrong_types(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    (tmp_path / "calls.py").write_text(CALLS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYPYPATH", str(Path(dss_flexbound.__file__).parents[1]))
    # Other libraries have no say in the keywords, and reading them takes long.
    said = mypy.run(["calls.py", "--no-site-packages", "--follow-imports=silent"])[0]
    wrong = {k for k, line in enumerate(CALLS.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"calls.py:(\d+): error", said))) == wrong, said
