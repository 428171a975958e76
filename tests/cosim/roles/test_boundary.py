"""The parts of the coupling: the source's impedance and movement, and a feeder's reach."""

import numpy as np
import pytest
from small_feeders import two_bus
from tiny_feeders import draw

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.market.movement import source_movement
from dss_flexbound.cosim.market.system import System
from dss_flexbound.cosim.messages import Reach
from dss_flexbound.cosim.roles.reach import reach_of
from dss_flexbound.cosim.study_file import load_study
from dss_flexbound.cosim.transmission.thevenin import voltage_at_load, voltage_behind
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.source_impedance import add_source_impedance

BUNDLED = load_study().feeders[0].model.parent.with_name("wscc9") / "study.toml"


def test_a_resistive_load_behind_a_reactance():
    # The 3-4-5 triangle: 0.8 pu on the load and 0.6 pu on the reactance.
    assert voltage_behind(0.8, 0.48, 1j) == pytest.approx(1)
    assert voltage_at_load(1, 0.48, 1j) == pytest.approx(0.8)


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
@pytest.mark.parametrize(
    "source",
    [
        "Z1=[1 2] Z0=[3 4]",
        "basemva=50 puZ1=[0.5 1] puZ0=[1 1]",
        "MVAsc3=44.72136 MVAsc1=40 X1R1=2",
        "model=ideal puZideal=[1 2]",
    ],
)
def test_the_impedance_is_added_however_the_model_gives_its_own(write_script, engine, source):
    script = two_bus().replace("R1=0 X1=1e-6 R0=0 X0=1e-6", source).replace("kW=500", "kW=1500")
    feeder = Feeder.open(write_script(script), engine)
    assert add_source_impedance(feeder.engine, 0.03 + 0.05j) == pytest.approx(0.01 + 0.02j, 1e-5)
    with feeder.hold(Options()) as plant:
        flow = plant.flow(np.zeros(2), None)
    terminal_pu = abs(flow.volts[0]) * np.sqrt(3) / 1e4
    assert voltage_behind(terminal_pu, flow.load_va / 1e6, 0.04 + 0.07j) == pytest.approx(1, 1e-6)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("New Vsource.other bus1=end basekV=10", "no other"),
        ("New LoadShape.s npts=2 interval=1 mult=[1 1]\nEdit Vsource.source daily=s", "shape"),
    ],
)
def test_a_source_that_no_bus_can_drive_is_refused(write_script, more, cause):
    feeder = Feeder.open(write_script(f"{two_bus()}\n{more}"))
    with pytest.raises(InputError, match=cause):
        add_source_impedance(feeder.engine, 0.01j)


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
@pytest.mark.parametrize("seed", range(4))
def test_no_setpoints_or_split_leave_the_reach(write_script, mode, seed):
    script, rng = draw(seed)[0].script(), np.random.default_rng(seed)
    with Feeder.open(write_script(script)).hold(Options(mode=mode)) as plant:
        resources, law = plant.point.resources, plant.point.law
        start_va = plant.flow(0 * resources.p_kw, None).load_va
        reach = reach_of(plant, start_va)
        for room_kw in [resources.room_up_kw, -resources.room_down_kw] * 10:
            setpoints = np.where(rng.random(len(law.lower)) < 0.5, law.lower, law.upper)
            flow = plant.flow(room_kw * (rng.random(len(room_kw)) < 0.7), setpoints)
            change_kva = (flow.load_va - start_va) / 1e3
            for change, (low, high) in zip(
                (change_kva.real, change_kva.imag), dict(reach).values(), strict=True
            ):
                # The margin on the source's movement is a tenth.
                assert 1.1 * low - 1e-3 <= change <= 1.1 * high + 1e-3


def test_no_loads_or_awards_within_reach_move_a_source_past_its_bound():
    study, rng = load_study(BUNDLED), np.random.default_rng(0)
    system = System(study, study.read_case())
    load_mva, impedances = np.array([2 + 1j, 1 + 0.5j, -1 + 0j]), system.impedances()
    reach = Reach(p_kw=(-2000, 1500), q_kvar=(-500, 900))
    bound = source_movement(system, 48, load_mva, impedances, [reach] * 3)

    def behind_pu(p_mw, q_mvar, award_mw):
        moved_mva = load_mva + p_mw + 1j * q_mvar
        v_pu = system.voltages_pu(system.clear(48, load_mva.real + award_mw), moved_mva)
        return np.array(list(map(voltage_behind, v_pu, moved_mva, impedances)))

    ends, start_pu = np.array([reach.p_kw, reach.q_kvar, reach.p_kw]) / 1e3, behind_pu(0, 0, 0)
    shares = rng.random((60, 3, 3)).clip(0.4, 0.6) * 5 - 2  # Mostly corners.
    moves = ends[:, :1] + shares * np.diff(ends)
    moved = np.abs([behind_pu(*each) / start_pu - 1 for each in moves]).max(axis=0)
    assert (moved <= bound).all() and (moved > 0.6 * bound).all()
