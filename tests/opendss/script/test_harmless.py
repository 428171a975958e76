"""Lines that OpenDSS refuses, or that change more than they seem to."""

import subprocess
import sys
from contextlib import suppress

import opendssdirect
import pytest
from opendss import circuits
from opendss.circuits import script

import dss_flexbound
from dss_flexbound.core.errors import EngineError, InputError
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.engines.choice import new_engine
from dss_flexbound.opendss.script.vocabulary import EPRI_WORDS

LOAD = "new load.bakery bus1=b kv=12.47 kw=350 pf=0.95\n"
DAY = "new loadshape.d npts=1 mult=[1]\nload.bakery.daily=d\nset mode=daily number=2\nsolve\n"


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("new monitor.m line.feed\nnew monitor.m line.tail\n~ mode=1", "monitor.m (feeder.dss"),
        ("new monitor.m element=line.gone\n~ terminal=2\nedit monitor.m mode=1", "monitor.m"),
        ("new monitor.m element=line.feed terminal=5", "monitor.m"),
        ("new monitor.m element=line.feed mode=3", "monitor.m"),
        ("new monitor.m elment=line.feed", "monitor.m"),
        ("new energymeter.e line.gone", "energymeter.e"),
        ("new energymeter.e line.feed\nnew energymeter.e line.feed", "energymeter.e"),
        ("new sensor.s element=line.gone", "sensor.s"),
        ("setbusxy nowhere 1 2", "setbusxy"),
        ("interpolate nothing", "interpolate"),
        ("capacity", "capacity"),
        ("edit load.bakery spectrum=arc", "arc"),
        ("new spectrum.arc numharm=3 csvfile=gone.csv\nload.bakery.spectrum=arc", "gone.csv"),
    ],
)
def test_what_cannot_change_the_flow_gets_a_note(write_script, engine_name, lines, named):
    path = write_script(script(LOAD) + f"{lines}\nsolve\n{DAY}")
    result = dss_flexbound.solve(path, engine=engine_name)
    assert (result.dp_minus_kw, result.dp_plus_kw) == pytest.approx((-70, 70))
    assert any("skipped" in each and named in each for each in result.notes)


@pytest.mark.parametrize(
    "lines", ["new energymeter.e line.gone\nallocateloads", LOAD, "set markswitches=y loadmlt=2"]
)
def test_what_can_change_it_is_still_refused(write_script, engine_name, lines):
    with pytest.raises(InputError, match=r"line 9: OpenDSS reports"):
        Feeder.open(write_script(script(LOAD) + lines), engine_name)


@pytest.mark.parametrize(
    "line",
    [
        "new windgen.w bus1=b kv=12.47 kva=100",
        "edit line.tail epsrmed=1",
        "set ignoregenqlimits=yes",
    ],
)
def test_a_word_of_epris_engine_points_there(write_script, line):
    path = write_script(script(LOAD + line))
    with pytest.raises(InputError, match="--engine py-dss-interface"):
        Feeder.open(path)
    pytest.importorskip("py_dss_interface")
    assert dss_flexbound.solve(path, engine="py-dss-interface").dp_plus_kw == pytest.approx(70)


def test_a_word_that_no_engine_knows_points_nowhere(write_script, engine_name):
    for line in ("new windmill.w", "edit line.tail colour=red", "new loadshape.s zz=1"):
        with pytest.raises(InputError) as caught:
            Feeder.open(write_script(script(LOAD + line)), engine_name)
        assert "--engine" not in str(caught.value)


def test_the_words_of_epris_engine_are_all_listed():
    pytest.importorskip("py_dss_interface")
    words = []
    for name in ("opendssdirect", "py-dss-interface"):
        engine = new_engine(name)
        engine.commands(["new circuit.c", "new pvsystem.p bus1=sourcebus"])
        for kind in engine.classes().keys() - {"Solution"}:
            given = {"GrowthShape": "npts=1 year=[1] mult=[1]"}.get(kind, "")
            with suppress(EngineError):  # A control complains that it has nothing to control.
                engine.command(f"new {kind}.sample {given}")
        classes = {kind.lower(): set(names) for kind, names in engine.classes().items()}
        words.append(classes | {"set": set(engine.options()), "solution": set()})
    ours, epris = words
    more = {kind: epris[kind] - ours[kind] for kind in ours if epris[kind] - ours[kind]}
    more |= {kind: set() for kind in epris.keys() - ours.keys()}
    assert more == {kind: set(names) for kind, names in EPRI_WORDS.items()}


FUSES = """
new line.spur bus1=b bus2=c length=0.1
new load.far bus1=c kv=12.47 kw=80
new fuse.one line.feed 1 ratedcurrent=300 action=close
new fuse.two line.tail 1 ratedcurrent=300
fuse.two.act=c
new fuse.three line.spur 1 line.spur 1 tlink 300 0 open
"""


def test_a_fuse_with_an_action_leaves_the_heap_whole(write_script, engine_name):
    """In a process of its own, since the C library aborts the one whose heap is damaged."""
    path = write_script(script(LOAD + FUSES) + "solve")
    program = f"""if True:
        import gc
        from dss_flexbound.opendss.circuit.feeder import Feeder
        Feeder.open({str(path)!r})
        gc.freeze()
        for _ in range(60):
            engine = Feeder.open({str(path)!r}, {engine_name!r}).engine
            assert engine.closed("Line.tail") == [True] * 3
            assert engine.closed("Line.spur") == [False] * 3
            del engine
            gc.collect()
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert done.returncode == 0, done.stderr


def test_a_fuse_blows_by_its_rating_in_both_engines(write_script, engine_name):
    for amps, closed in ((40, True), (4, False)):
        body = f"{LOAD}new load.near bus1=a\nnew fuse.f line.tail 1 fusecurve=klink rated={amps}"
        engine = Feeder.open(write_script(script(body) + "solve"), engine_name).engine
        assert engine.closed("Line.tail") == [closed] * 3


def test_a_fuse_on_many_phases_is_refused(write_script):
    wide = "new line.twin phases=6 bus1=b.1.2.3.1.2.3 bus2=c\nnew fuse.f line.twin 1"
    with pytest.raises(InputError, match=r"Fuse\.f watches more than 4 phases"):
        Feeder.open(write_script(script(LOAD + wide) + "solve"))


TWINS = """set allowduplicates=yes
new load.bakery bus1=a kv=12.47 kw=100
~ kw=120
new "Load.BAKERY" bus1=a kv=12.47 kw=30
edit load.bakery kw=400
"""


def test_loads_of_one_name_all_take_part(write_script, engine, engine_name):
    result = dss_flexbound.solve(write_script(script(LOAD + TWINS)), engine=engine_name)
    plain = circuits.engine(LOAD + TWINS)
    assert [each.p_kw for each in result.resources] == pytest.approx([-x.kW() for x in plain.Loads])
    assert result.dp_plus_kw == pytest.approx(0.2 * 550)
    assert any("bakery_duplicate2" in each for each in result.notes)
    with pytest.raises(InputError, match=r"share a name.*Load\.bakery"):
        Feeder.open(engine(LOAD + TWINS))


def test_an_export_for_a_duplicate_is_not_lost_without_a_word(write_script, tmp_path):
    twins = "set allowduplicates=y\n" + "new pvsystem.p bus1=b kv=12.47 pmpp=50 kva=70\n" * 2
    path, exported = write_script(script(LOAD + twins)), tmp_path / "setpoints.dss"
    result = dss_flexbound.solve(path)
    assert dss_flexbound.verify(path, result).passed
    dss_flexbound.export_setpoints(path, result, exported)
    with pytest.raises(opendssdirect.DSSException, match="p_duplicate2"):
        circuits.send(opendssdirect.NewContext(), path.read_text() + exported.read_text())


def test_capacity_leaves_its_load_multiplier(write_script, engine_name):
    body = LOAD + "line.feed.normamps=8 emergamps=10\nnew energymeter.e line.feed"
    search = "capacity start=0.3 increment=0.05"
    plain = circuits.engine(body)
    circuits.send(plain, search)
    assert 0.3 < (expected := plain.Solution.LoadMult()) < 0.9
    found = dss_flexbound.inspect(write_script(script(body) + search), engine=engine_name)
    assert found.resources[0].p_kw == pytest.approx(-350 * expected)
    assert any("Capacity" in each and f"{expected:g}" in each for each in found.notes)
    with pytest.raises(InputError, match="never end"):
        Feeder.open(write_script(script(body) + "capacity 0.5 0"))


def test_a_question_makes_its_element_the_active_one(write_script):
    text = script(LOAD + "new load.other bus1=a kv=12.47 kw=5\n? load.bakery.kw\n~ kw=90")
    circuits.send(plain := opendssdirect.NewContext(), text)
    found = dss_flexbound.inspect(write_script(text))
    assert [-each.p_kw for each in found.resources] == pytest.approx([x.kW() for x in plain.Loads])
    assert found.resources[0].p_kw == pytest.approx(-90)


def test_a_command_that_is_not_run_is_named_if_it_may_change_the_model(write_script):
    found = dss_flexbound.inspect(write_script(script(LOAD) + "distribute kw=90\nshow taps"))
    [note] = [each for each in found.notes if "Not run" in each]
    assert note.endswith(": distribute (feeder.dss, line 9).")


def test_a_transformer_code_may_list_its_reactances(write_script, engine_name):
    code = "new xfmrcode.c windings=3 kvs=[12.47 4.16 0.48] xscarray=[4 6.5 3]"
    path = write_script(script(f"{LOAD}{code}\nnew transformer.t xfmrcode=c buses=[b m n]"))
    found = Feeder.open(path, engine_name).engine.properties("Transformer.t", "xhl", "xht", "xlt")
    assert list(map(float, found)) == pytest.approx([4, 6.5, 3])
