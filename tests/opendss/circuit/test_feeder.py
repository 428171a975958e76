import subprocess
import sys
from pathlib import Path

import opendssdirect
import pytest
from opendss.circuits import HEAD, engine, script

from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

LOAD = "new load.l bus1=b kw=500\n"
HUNTING = """
new capacitor.c bus1=b kv=12.47 kvar=3000
new capcontrol.c capacitor=c element=line.tail terminal=2 type=voltage on=120 off=121 ptratio=60
"""


def point(feeder):
    with feeder.hold(Options()) as plant:
        return plant.point


@pytest.mark.parametrize(
    ("text", "error", "cause"),
    [
        ("", InputError, "no circuit"),
        (script(LOAD + "new lode.x"), InputError, "lode"),
        (script(LOAD + "redirect gone.dss"), InputError, "gone.dss"),
        (script(""), InputError, "no resource"),
        (script("new load.l bus1=nowhere"), InputError, "no resource"),
        (script("new load.l bus1=b kw=9e4 vminpu=0 vlowpu=0"), ConvergenceError, "converge"),
        (script(LOAD + HUNTING), ConvergenceError, "controls"),
        (script(LOAD + HUNTING) + "solve", ConvergenceError, "controls"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_bad_model_names_its_cause(tmp_path, text, error, cause):
    path = tmp_path / "bad.dss"
    path.write_text(text, encoding="cp1252")
    with pytest.raises(error, match=cause):
        point(Feeder.open(path))


def test_a_script_without_bases_gets_them_and_a_note(write_script):
    found = point(Feeder.open(write_script(HEAD.format(pu=1) + LOAD)))
    assert found.monitored.present == pytest.approx(
        point(Feeder.open(engine(LOAD))).monitored.present
    )
    assert any("12.47 kV" in note for note in found.notes)


def test_what_is_no_feeder_is_refused(tmp_path):
    sources = {
        "does not exist": tmp_path / "gone.dss",
        "is a folder": tmp_path,
        "from a int": 3,
        "no circuit": opendssdirect.NewContext(),
    }
    for cause, source in sources.items():
        with pytest.raises(InputError, match=cause):
            Feeder.open(source)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_are_read_as_people_save_them(tmp_path, encoding):
    path = tmp_path / "Zoë's feeder (2)" / "Master file.dss"
    path.parent.mkdir()
    path.write_text(f"! 20 °C\n{script(LOAD)}", encoding=encoding, newline="\r\n")
    assert point(Feeder.open(path)).resources.p_kw == [-500]


@pytest.mark.parametrize("include", ["redirect", "compile"])
def test_a_script_leaves_no_trace(tmp_path, monkeypatch, include):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "master.dss").write_text(script(LOAD))
    run = f"{include} master.dss\nsolve\nshow voltages\nexport currents\nplot profile\n"
    (tmp_path / "model" / "run.dss").write_text(run)
    monkeypatch.chdir(tmp_path)
    assert point(Feeder.open("model/run.dss")).circuit == "small"
    assert Path.cwd() == tmp_path
    assert {path.name for path in tmp_path.rglob("*")} == {"model", "master.dss", "run.dss"}


def test_compile_moves_to_the_models_folder_and_errors_keep_their_line(tmp_path):
    (tmp_path / "sub dir").mkdir()
    (tmp_path / "sub dir" / "master.dss").write_text(script("") + "solve\nexport voltages")
    (tmp_path / "sub dir" / "loads.dss").write_text(LOAD)
    (tmp_path / "sub dir" / "shape.csv").write_text("1\n2\n")
    run = tmp_path / "run.dss"
    run.write_text(
        "Compile (sub dir\\master.dss) ! the model\nRedirect loads.dss\n/*\nnonsense\n*/\n"
        "new loadshape.s npts=2 mult=(file=shape.csv)\nedit load.l\n~ kw=7\n"
    )
    assert point(Feeder.open(run)).resources.p_kw == [-7]
    assert len(list(tmp_path.rglob("*"))) == 5
    run.write_text(run.read_text() + "nonsense")
    with pytest.raises(InputError, match="line 9"):
        Feeder.open(run)


def test_a_script_prints_nothing(tmp_path):
    path = tmp_path / "chatty.dss"
    path.write_text(script(LOAD) + "help\nabout\nsolve\nsummary\nshow voltages\nplot profile")
    code = "import sys, dss_flexbound.opendss.circuit.feeder as f; f.Feeder.open(sys.argv[1])"
    assert subprocess.check_output([sys.executable, "-c", code, path]) == b""


def test_a_script_that_ends_in_a_fault_study_is_solved_as_a_power_flow(tmp_path):
    path = tmp_path / "fault.dss"
    path.write_text(script(LOAD) + "solve\nsolve mode=faultstudy")
    expected = point(Feeder.open(engine(LOAD))).monitored.present
    assert point(Feeder.open(path)).monitored.present == pytest.approx(expected)


def test_a_live_engine_keeps_its_options_and_its_edits_are_seen():
    dss = engine(LOAD + "set maxiterations=3 tolerance=0.001 controlmode=time")
    feeder = Feeder.open(dss)
    point(feeder)
    solution = dss.Solution
    assert (solution.MaxIterations(), solution.Convergence(), solution.ControlMode()) == (
        3,
        1e-3,
        2,
    )
    dss.Text.Command("new load.more bus1=a kw=7")
    assert point(feeder).resources.p_kw.tolist() == [-500, -7]


def test_a_live_engine_may_return_numpy_arrays():
    dss = engine(LOAD)
    expected = point(Feeder.open(dss)).monitored.present
    dss.Basic.AdvancedTypes(True)
    try:
        assert point(Feeder.open(dss)).monitored.present == pytest.approx(expected)
    finally:
        dss.Basic.AdvancedTypes(False)


def test_the_source_voltage_is_held():
    feeder = Feeder.open(engine("new load.l bus1=b kw=500 model=2"))
    before = point(feeder).monitored.present
    feeder.set_source_voltage(1.03)
    assert point(feeder).monitored.present == pytest.approx(1.03 * before)
    with pytest.raises(InputError, match="in pu"):
        feeder.set_source_voltage(7200)


def test_storage_runs_down_once_for_each_step():
    dss = engine(
        LOAD + "new storage.s bus1=b kwrated=100 kva=100 kwhrated=400 kw=100 "
        "%effdischarge=100 %idlingkw=0"
    )
    feeder = Feeder.open(dss)
    for step in range(3):
        feeder.step_to(900 * step, 900)
        point(feeder), point(feeder)
    dss.Storages.First()
    assert dss.Storages.puSOC() == pytest.approx(1 - 50 / 400)
