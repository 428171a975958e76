import pytest

from dss_flexbound import Options
from dss_flexbound.opendss.circuit.added_pv import added_pv, pv_at_penetration
from dss_flexbound.opendss.circuit.feeder import Feeder

MODEL = """
    New Circuit.c basekv=4.16
    New Line.l bus1=sourcebus bus2=b length=0.1
    New Load.one bus1=b.2 phases=1 kV=2.4 kW=10
    New Load.across bus1=b.1.3 phases=1 conn=delta kV=4.16 kW=30
    New Load.three bus1=b kV=4.16 kW=60
    New Load.idle bus1=b kV=4.16 kW=0
    Set VoltageBases=[4.16]
    CalcVoltageBases
"""


@pytest.fixture
def feeder(write_script):
    return Feeder.open(write_script(MODEL))


def output_kw(feeder, **sizes):
    engine = feeder.engine
    for command in added_pv(engine, **sizes):
        engine.command(command)
    with feeder.hold(Options()):
        return {name: -engine.drawn_kva(name).real for name in engine.elements("PVSystem")}


def test_penetration_follows_each_load_and_its_connection(feeder):
    expected = {"PVSystem.pv_one": 15, "PVSystem.pv_across": 45, "PVSystem.pv_three": 90}
    assert output_kw(feeder, penetration=2, curtailment=0.25) == pytest.approx(expected)
    for name in ("one", "across", "three"):
        assert feeder.engine.terminal(f"PVSystem.pv_{name}") == feeder.engine.terminal(
            f"Load.{name}"
        )


def test_penetration_on_some_loads_keeps_the_total(feeder):
    assert sum(output_kw(feeder, penetration=0.5, count=2).values()) == pytest.approx(50)


def test_more_inverters_than_loads(feeder):
    assert list(output_kw(feeder, count=7, kva=5).values()) == pytest.approx([5] * 7)


def test_the_seed_decides_the_places(feeder):
    def draw(seed):
        return tuple(added_pv(feeder.engine, count=1, kva=5, seed=seed))

    assert draw(3) == draw(3)
    assert len({draw(seed) for seed in range(20)}) == 3


def test_small_loads_do_not_get_the_pv_of_a_large_one(write_script):
    small = "".join(f"New Load.small{n} bus1=b kV=4.16 kW=1\n" for n in range(9))
    engine = Feeder.open(write_script(MODEL + small)).engine
    for seed in range(20):
        systems = pv_at_penetration(engine, 1.0, seed)[1:]
        kw = [float(system.partition(" Pmpp=")[2].split()[0]) for system in systems]
        assert sum(kw) == pytest.approx(109)
        assert len(systems) >= 6
        assert all(size <= 3 for size, text in zip(kw, systems, strict=True) if "small" in text)
