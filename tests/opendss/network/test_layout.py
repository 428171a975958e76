"""The network's arrays must reproduce the engine, for every device model."""

import numpy as np
import pytest
from opendss.circuits import model_error_pu

from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

CONNECTIONS = [
    "bus1=b phases=3 kv=12.47",
    "bus1=b phases=3 kv=12.47 conn=delta",
    "bus1=b.1 phases=1 kv=7.2",
    "bus1=b.1.3 phases=1 kv=12.47",
    "bus1=b.2.3 phases=1 kv=12.47 conn=delta",
    "bus1=b.1.2 phases=2 kv=12.47",
    "bus1=b.1.2.3 phases=2 kv=12.47 conn=delta",
]
MODELS = [
    *(f"load.x{{}} {{}} kw=200 kvar=90 model={model}" for model in (1, 2, 3, 5, 6, 7)),
    "load.x{} {} kw=200 kvar=90 model=4 cvrwatts=0.8 cvrvars=3",
    "load.x{} {} kw=200 pf=0.9 model=8 zipv=[0.2 0.3 0.5 0.6 -0.1 0.5 0.4]",
    "load.x{} {} kw=-100 kvar=40",
    "load.x{} {} kw=-100 kvar=-40 status=exempt",
    "load.x{} {} kw=0 kvar=40",
    "load.x{} {} xfkva=200 pf=-0.9",
    *(f"pvsystem.x{{}} {{}} kva=150 pmpp=100 %pmpp=60 pf=0.9 {more}"
      for more in ("", "model=2", "limitcurrent=yes")),
    *(f"generator.x{{}} {{}} kw=100 kvar=30 model={model}" for model in (1, 2)),
    "storage.x{} {} kwrated=100 kva=120 kwhrated=400 kw=80",
    "storage.x{} {} kwrated=100 kva=120 kwhrated=400 %stored=50 kw=-80",
]  # fmt: skip
BASE = "new load.base bus1=a kv=12.47 kw=300\nset loadmult=0.7\n"


def worst_error_pu(dss):
    with Feeder.open(dss).hold(Options(load_flex=0.5, mode="q")) as plant:
        point = plant.point
        room = point.resources
        trials = [(0 * room.p_kw, None), (room.room_up_kw, point.law.upper)]
        trials.append((-room.room_down_kw, point.law.lower))
        return max(model_error_pu(point, dp, plant.flow(dp, q)) for dp, q in trials)


@pytest.mark.parametrize("pu", [0.85, 1.0, 1.15])
@pytest.mark.parametrize("model", MODELS)
def test_currents_balance_below_within_and_above_the_band(engine, engine_name, model, pu):
    if (engine_name, pu) == ("py-dss-interface", 1.15) and "zipv" in model:
        pytest.skip("EPRI's own `solve` gives NaN voltages on this circuit")
    body = "".join(f"new {model.format(*entry)}\n" for entry in enumerate(CONNECTIONS))
    assert worst_error_pu(engine(BASE + body, pu)) < (1e-6 if "model=4" in model else 3e-8)


@pytest.mark.parametrize(
    "body",
    [
        "new load.wrong bus1=b.1 phases=1 kv=24 kw=900",
        "new reactor.n bus1=b.4 phases=1 r=5 x=0\nnew load.n bus1=b.1.4 phases=1 kv=7.2 kw=500",
        "new reactor.n bus1=b.4 phases=1 r=5 x=0\n"
        "new load.n bus1=b.1.2.3.4 kv=12.47 kw=500 rneut=9",
        "new load.half bus1=c kw=500\nnew line.one bus1=b.1 bus2=c.1 phases=1",
        "new load.open bus1=b kw=500\nopen load.open 1",
    ],
)
def test_currents_balance_on_odd_connections(engine, engine_name, body):
    if engine_name == "py-dss-interface" and "open load" in body:
        pytest.skip("EPRI's own `solve` reads uninitialised memory at an opened load")
    assert worst_error_pu(engine(BASE + body)) < 3e-8


def test_disabled_and_dead_elements_are_no_resources(engine):
    dss = engine(
        BASE + "new load.off bus1=b kw=5 enabled=no\nnew line.spur bus1=b bus2=c\n"
        "new load.dead bus1=c kw=5\nnew pvsystem.dead bus1=c\nopen line.spur 1"
    )
    with Feeder.open(dss).hold(Options()) as plant:
        assert plant.point.resources.names == ("Load.base",)
        assert len(plant.point.network.volts) == 9
        assert "Load.dead" in plant.point.notes[0]


@pytest.mark.parametrize("case", ["ieee13_pv", "ieee123_pv", "european_lv_pv", "ieee8500_pv"])
def test_currents_balance_on_real_feeders(corpus, case):
    with Feeder.open(corpus / "cases" / f"{case}.dss").hold(Options()) as plant:
        point = plant.point
        dp = point.resources.room_up_kw * np.random.default_rng(1).random(len(point.resources.p_kw))
        assert model_error_pu(point, dp, plant.flow(dp, point.law.lower / 2)) < 1e-7
