import sys
from cmath import rect
from math import asin, cos, radians

import numpy as np
import pytest

from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.cosim.transmission.ac import AcNetwork, require_ac
from dss_flexbound.cosim.transmission.matpower import read_case


def line(ends="1 2", x=0.1, tap=0, shift=0):
    return f"{ends} 0 {x} 0 0 0 0 {tap} {shift} 1"


@pytest.fixture
def network(tmp_path):
    """Buses of the given types, and generators given as a bus and its setpoint."""

    def build(*branches, types=(3, 1), generators=((1, 1.0),)):
        buses = [f"{bus} {kind} 0 0 0" for bus, kind in enumerate(types, 1)]
        gens = [f"{bus} 0 0 0 0 {v_pu} 100 1 900 0" for bus, v_pu in generators]
        (tmp_path / "case.m").write_text(
            f"mpc.baseMVA = 100; mpc.bus = [{';'.join(buses)}]; mpc.gen = [{';'.join(gens)}];\n"
            f"mpc.branch = [{';'.join(branches)}]; mpc.gencost = [{'2 0 0 1 0;' * len(gens)}];"
        )
        return AcNetwork(read_case(tmp_path / "case.m"))

    return build


def behind_reactance(p_mw, source_pu=1.0, shift_deg=0):
    """At unity power factor behind 0.1 pu, V = E cos δ and P = E² sin 2δ / 2x."""
    angle = asin(2 * 0.1 * p_mw / 100 / source_pu**2) / 2
    return pytest.approx(rect(source_pu * cos(angle), -angle - radians(shift_deg)), abs=1e-9)


def test_a_load_behind_a_transformer(network):
    found = network(line(tap=1.05, shift=10), generators=[(1, 1.02)]).voltages([0], {2: 200})
    assert found == {1: 1.02, 2: behind_reactance(200, 1.02 / 1.05, 10)}


def test_earlier_calls_leave_no_trace_and_nothing_is_printed(network, capfd, recwarn):
    two_buses = network(line())
    # The nose of the curve is at 500 MW.
    for p_mw in [499.99, 10, 499.9, 499, -499, *np.random.default_rng(0).uniform(-499, 499, 20)]:
        assert two_buses.voltages([0], {2: p_mw})[2] == behind_reactance(p_mw)
    with pytest.raises(ConvergenceError, match=r"no solution .* 501\.0 MW"):
        two_buses.voltages([0], {2: 501})
    with pytest.raises(ConvergenceError, match="bus 2 is nan"):
        two_buses.voltages([0], {2: np.nan})
    assert two_buses.voltages([0], {2: 90})[2] == behind_reactance(90)
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


def test_a_generator_holds_its_voltage_and_sends_its_output(network):
    found = network(line(), types=(3, 2), generators=[(1, 1), (2, 1.04)]).voltages([0, 300], {})
    assert found[2] == pytest.approx(rect(1.04, asin(3 * 0.1 / 1.04)), abs=1e-9)


def test_each_island_has_its_own_reference_or_is_dead(network):
    islands = network(line(), line("3 4"), types=(3, 1, 2, 1, 1), generators=[(1, 1), (3, 1.03)])
    found = islands.voltages([0, 0], {2: 50, 4: 80, 5: 0})
    assert found == {1: 1, 2: behind_reactance(50), 3: 1.03, 4: behind_reactance(80, 1.03), 5: 0}
    with pytest.raises(ConvergenceError, match="bus 5 has load"):
        islands.voltages([0, 0], {5: 1j})


def test_one_bus_is_enough(network):
    assert network(types=[3], generators=[(1, 1.01)]).voltages([5], {1: 9}) == {1: 1.01}


def test_what_only_a_dc_power_flow_can_use_is_refused(network):
    with pytest.raises(InputError, match=r"Row 2 of the case's mpc\.branch"):
        network(line(), line(x=0))
    with pytest.raises(InputError, match="holds bus 1 at 0 pu"):
        network(line(), generators=[(1, 0)])


def test_the_missing_extra_is_named(monkeypatch):
    require_ac()
    monkeypatch.setitem(sys.modules, "pypower", None)
    with pytest.raises(InputError, match=r"dss-flexbound\[ac\]"):
        require_ac()
