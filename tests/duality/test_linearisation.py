import numpy as np
import pytest
from small_feeders import MIXED, two_bus

from dss_flexbound.powerflow.linearisation import linearise


def test_two_buses_follow_the_textbook_drop(hold):
    """δv = (R·δP + X·δQ)/V², with 10 ohm, 4 ohm and 10 kV."""
    row = linearise(hold(two_bus(x_ohm=4)).point).watched_row(0)
    assert row.constant == pytest.approx(1, abs=1e-6)
    assert row.by_kw == pytest.approx([1e-4, 1e-4], rel=1e-4)
    assert row.by_kvar == pytest.approx([4e-5], rel=1e-4)


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_each_device_acts_as_in_opendss_on_an_idle_feeder(hold, mode):
    """The model leaves out how present currents change with voltage; here there are hardly any."""
    idle = MIXED + "BatchEdit PVSystem..* %Pmpp=0.5\nSet loadmult=0.01\nSolve"
    plant = hold(idle, mode=mode, load_flex=1)
    point, linear = plant.point, linearise(plant.point)
    rows = [linear.watched_row(row) for row in range(len(point.monitored.names))]
    for dp_kw in np.diag(np.minimum(point.resources.room_up_kw, 3)):
        setpoints = point.law.upper * (dp_kw[point.inverters.index] > 0)
        setpoints *= 1 if mode == "pf" else 0.02
        exact, v_pu = plant.flow(dp_kw, setpoints).values, linear.voltages(dp_kw, setpoints)
        assert np.abs(v_pu - exact).max() < 0.01 * np.abs(exact - point.monitored.present).max()
        q_kvar = linear.kvar(dp_kw, setpoints)
        by_rows = [row.constant + row.by_kw @ dp_kw + row.by_kvar @ q_kvar for row in rows]
        assert by_rows == pytest.approx(v_pu, abs=1e-9)
