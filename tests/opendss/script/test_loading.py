import importlib.util
import struct
from pathlib import Path

import pytest
from opendss.circuits import HEAD, script

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.network.bases import work_out_bases
from dss_flexbound.opendss.script import model_files
from dss_flexbound.opendss.script.loading import load_script
from dss_flexbound.opendss.script.reader import read_commands

LOAD = "new load.l bus1=b kw=500\n"
NO_EPRI = importlib.util.find_spec("py_dss_interface") is None


@pytest.fixture(
    params=[
        "opendssdirect",
        pytest.param("py-dss-interface", marks=pytest.mark.skipif(NO_EPRI, reason="no epri extra")),
    ]
)
def load(request, tmp_path_factory):
    return lambda path: load_script(path, tmp_path_factory.mktemp("scratch"), request.param).engine


@pytest.fixture
def read(write_script, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("scratch")
    return lambda text: [command.text for command in read_commands(write_script(text), scratch)]


def resources(engine):
    with Feeder(engine, private=True).hold(Options()) as plant:
        return plant.point.resources


def kw(engine):
    return float(*engine.properties("Load.l", "kw"))


@pytest.mark.parametrize(
    "line",
    [
        *("Show voltages", "sh v", '"SHOW" taps', "(export) currents", "ex y", "  pl profile"),
        *("FileEdit a", "fi a", "DOScmd echo", "dos echo", "sa circuit", "dump", "he", "quit"),
        *("AlignFile a", "distribute kw=1", "di_plot", "var @c=show\n@c voltages", "show,voltages"),
        *("set demand=yes diverb=yes", "SET ed=notepad", "set tracec=y log=y rec=y query=y"),
        *("/* a\nnew load.x\n*/", "// new load.x", "buscoords gone.csv"),
    ],
)
def test_what_reaches_outside_is_left_out(read, line):
    assert read(line) == []


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("new generator.g kw=1 debug=yes userm=a.dll", 'new "generator.g" kw=1'),
        ("new regcontrol.r maxtapchange=2 no\n~debugtrace=y band=2", "more band=2"),
        ("new pvsystem.p\nnew load.l\npvsystem.p.debugt=y kva=2", 'edit "pvsystem.p" kva=2'),
        ("new load.l\nselect storage.s\nm debugtrace=y", 'edit "storage.s"'),
        ("batchedit regcontrol..* debugtrace=y", 'batchedit "regcontrol..*"'),
        ("new energymeter.m line.a 1 save", 'new "energymeter.m" element=line.a terminal=1'),
        ("new loadshape.s action=dblsave act=norm", 'new "loadshape.s" action=norm'),
        ("new swtcontrol.s action=open", "new swtcontrol.s action=open"),
        ("so mode=daily overloadr=yes ! go", "solve mode=daily"),
        ("var @b=x @k=(2 3 *)\nnew load.l bus1=@B.1 kw=@k", 'new "load.l" bus1=x.1 kw=(2 3 *)'),
    ],
)
def test_the_rest_of_a_line_is_kept(read, text, last):
    assert read(text)[-1] == last


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_model_from_windows_loads_and_nothing_is_written(load, tmp_path, encoding):
    home = tmp_path / "Zoë's réseau (2)"
    (home / "Données" / "Shapes").mkdir(parents=True)
    texts = {
        "run.txt": "Compile (C:\\Users\\zoë\\données\\MASTER)\ncd shapes\nRedirect ..\\more.dss\n"
        "new loadshape.c npts=2 csv=DAY.csv\nset demandinterval=yes mode=daily number=1\nsolve\n"
        "show voltages\nexport currents\nsave circuit\nclosedi\nDOScmd echo > ran.txt",
        "Données/Master.dss": f"! 20 °C\n{script(LOAD)}BusCoords XY.csv",
        "Données/More.dss": "new loadshape.a npts=2 mult=(file=shapes\\day.csv) action=dblsave\n"
        "new loadshape.b npts=2 mult=[sngfile='shapes/DAY.sng']\nedit load.l\n~ kw=7",
        "Données/xy.csv": "a,1,2\n",
        "Données/Shapes/Day.csv": "0.25\n0.5\n",
    }
    for name, text in texts.items():
        (home / name).write_text(text, encoding=encoding, newline="\r\n")
    (home / "Données/Shapes/day.sng").write_bytes(struct.pack("<2f", 0.25, 0.5))
    before, folder = set(tmp_path.rglob("*")), Path.cwd()
    engine = load(home / "run.txt")
    assert kw(engine) == 7
    for shape in "abc":
        values = engine.command(f"? loadshape.{shape}.mult").strip("[] ").replace(",", " ")
        assert list(map(float, values.split())) == [0.25, 0.5]
    assert (set(tmp_path.rglob("*")), Path.cwd()) == (before, folder)


def test_ieee13_saved_on_windows_is_the_same_model(load, corpus, tmp_path):
    home = tmp_path / "mes modèles"
    originals = [corpus / "cases/ieee13_pv.dss", corpus / "feeders/IEEELineCodes.DSS"]
    for original in [*originals, *(corpus / "feeders/ieee13").iterdir()]:
        copy = home / str(original.relative_to(corpus)).upper()
        copy.parent.mkdir(parents=True, exist_ok=True)
        text = original.read_text(encoding="cp1252").replace("../feeders/", "..\\feeders\\")
        copy.write_text(text, encoding="utf-16", newline="\r\n")
    clean = load(originals[0]).solve(controls=True)
    assert load(home / "CASES/IEEE13_PV.DSS").solve(controls=True) == pytest.approx(clean, rel=1e-9)


def test_names_outside_ascii_work(load, tmp_path):
    body = "new line.Étang bus1=b bus2=Zürich\nnew load.Café bus1=Zürich kw=40\n"
    (tmp_path / "m.dss").write_text(script(body), encoding="cp1252")
    (tmp_path / "ascii.dss").write_text(script(body).translate(str.maketrans("Ééü", "Eeu")))
    accented, plain = (resources(load(tmp_path / name)) for name in ("m.dss", "ascii.dss"))
    assert [name.lower() for name in accented.names] == ["load.café"]
    assert accented.p_kw == pytest.approx(plain.p_kw, rel=1e-12)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("new load.m kww=1", "kww"),
        ("nonsense", "no command 'nonsense'"),
        ("redirect gone.dss", "gone.dss"),
        ("new loadshape.s mult=(file=gone.csv)", "gone.csv"),
        ("redirect ..\\FEEDER.dss", "includes itself"),
    ],
)
def test_an_error_names_its_file_and_line(load, write_script, line, cause):
    write_script(f"/*\n*/\n{line}\n", "parts/part.dss")
    with pytest.raises(InputError, match=rf"part\.dss, line 3: .*{cause}"):
        load(write_script(script(LOAD) + "redirect parts/part.dss"))


def test_includes_go_to_any_depth(read, write_script):
    for level in range(1200):
        write_script(f"redirect {level + 1}.dss", f"{level}.dss")
    write_script("clear", "1200.dss")
    assert read("redirect 0.dss") == ["clear"]


def test_input_beyond_the_limits_is_refused(read, write_script, tmp_path, monkeypatch):
    with (tmp_path / "huge.dss").open("wb") as file:
        file.truncate(model_files.MOST_SCRIPT_BYTES + 1)
    with pytest.raises(InputError, match="200,000,000 bytes"):
        read("redirect huge.dss")
    with pytest.raises(InputError, match="grow without end"):
        read("var @a=1\n" + "var @a=[@a @a]\n" * 60)
    monkeypatch.setattr(model_files, "MOST_INCLUDES", 500)
    for level in range(41):
        write_script(f"redirect {level + 1}.dss\n" * 2 if level < 40 else "", f"{level}.dss")
    with pytest.raises(InputError, match="500 included scripts"):
        read("redirect 0.dss")


def test_a_solve_that_runs_out_of_iterations_does_not_stop_the_script(load, write_script):
    regulator = """
new transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new regcontrol.r transformer=r winding=2 vreg=126 band=1 ptratio=60 maxtapchange=1
"""
    text = script(LOAD + regulator) + "set maxcontroliter=2\nsolve\nload.l.kw=9"
    engine = load(write_script(text))
    assert (kw(engine), engine.setting("MaxControlIterations")) == (9, 2)


def test_missing_bases_come_from_sources_and_windings(load, write_script):
    body = """
new transformer.t buses=[b c] kvs=[12.47 4.16] conns=[delta wye]
new transformer.pole phases=1 windings=3 buses=[c.1 s.1.0 s.0.2] kvs=[2.4 0.12 0.12]
new transformer.one phases=1 buses=[a.1.2 u.1] kvs=[12.47 0.277]
"""
    engine = load(write_script(HEAD.format(pu=1.04) + body + LOAD))
    assert "12.47 4.16 0.47978 0.20785 kV" in work_out_bases(engine)[0]
    expected = {"sourcebus": 7200, "a": 7200, "b": 7200, "c": 2402, "s": 120, "u": 277}
    assert engine.base_volts() == pytest.approx(expected, rel=1e-3)


def test_a_winding_rated_above_nominal_is_no_level(load, write_script):
    body = """
new transformer.sub buses=[b c] kvs=[12.47 4.37]
new transformer.x phases=1 buses=[c.1 x.1] kvs=[2.4 0.12]
new transformer.y phases=1 buses=[c.2 y.2] kvs=[2.4 0.12]
"""
    engine = load(write_script(HEAD.format(pu=1) + body + LOAD))
    work_out_bases(engine)
    assert engine.base_volts()["c"] == pytest.approx(2400, rel=1e-3)


def test_levels_that_are_listed_but_not_applied_are_used(load, write_script):
    engine = load(write_script(HEAD.format(pu=1) + LOAD + "set voltageb=[12]"))
    assert engine.base_volts()["b"] == pytest.approx(12e3 / 3**0.5)


def test_a_library_that_is_left_out_is_noted_or_refused(write_script):
    body = LOAD + "new generator.g bus1=a kw=50 model={}\n~ usermodel=governor\n"
    with Feeder.open(write_script(script(body.format(1)))).hold(Options()) as plant:
        note, left_out = plant.point.notes
    assert left_out.startswith("Left as in the model; --generators")
    assert note.startswith("Studied without the library")
    assert note.endswith(": generator.g.")
    for ending in ("", "solve"):
        with pytest.raises(InputError, match=r"line 7: Generator\.g needs its UserModel"):
            Feeder.open(write_script(script(body.format(6)) + ending))


def test_a_model_in_a_read_only_folder_loads(engine_name, write_script):
    reports = "new energymeter.m line.feed\nsolve\nexport voltages\nshow powers\nsave circuit"
    master = write_script(script(LOAD + "~ kv=12.47") + reports, "model/master.dss")
    folder = master.parent
    master.chmod(0o444)
    folder.chmod(0o555)
    touched_ns = folder.stat().st_mtime_ns  # Root may write anyway, and would leave this mark.
    try:
        with Feeder.open(master, engine_name).hold(Options()) as plant:
            assert plant.point.resources.p_kw.tolist() == [-500]
    finally:
        folder.chmod(0o755)
    assert (list(folder.iterdir()), folder.stat().st_mtime_ns) == ([master], touched_ns)
