"""A low voltage whose slope points away from its worst split."""

import numpy as np
import pytest
from scipy.optimize import brentq

from dss_flexbound import solve
from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.curvature import possible_sags

# At first, curtailing `roof` raises its voltage. `park` alone would end the range at 1,425 kW.
TWO_LINES = """
    New Circuit.bent basekV=10 pu=1 bus1=source R1=0 X1=1e-6 R0=0 X0=1e-6
    New Line.weak bus1=source bus2=house R1=5 R0=5 X1=20 X0=20 C1=0 C0=0 length=1
    New Line.other bus1=source bus2=park R1=3.3333 R0=3.3333 X1=0 X0=0 C1=0 C0=0 length=1
    New Load.house bus1=house kV=10 kW=900 kvar=0 Vminpu=0.5
    New Load.park bus1=park kV=10 kW=9000 kvar=0 Vminpu=0.5
    New PVSystem.roof bus1=house kV=10 Pmpp=1500 kVA=2000 pf=-0.98058068 Vminpu=0.5
    New PVSystem.park bus1=park kV=10 Pmpp=9000 kVA=9000 pf=1 Vminpu=0.5
    BatchEdit PVSystem..* %CutIn=0 %CutOut=0
    Set VoltageBases=[10]
    CalcVoltageBases
    Solve
"""


def house_pu(pv_mw):
    """The two-bus power flow, on a base of 1 MVA."""
    p, q = pv_mw - 0.9, -0.2 * pv_mw
    a, b = 0.05 * p + 0.2 * q, 0.2 * p - 0.05 * q
    return (0.5 + a + (0.25 + a - b * b) ** 0.5) ** 0.5


def test_the_range_ends_where_the_far_end_of_a_device_reaches_the_limit(write_script):
    assert house_pu(1.4) > house_pu(1.5) > 0.95 > house_pu(0)
    result = solve(write_script(TWO_LINES), setpoints="model", load_flex=0)
    least_mw = brentq(lambda mw: house_pu(mw) - 0.95, 0, 1)
    assert result.status == "secure"
    assert result.dp_minus_kw == pytest.approx(1000 * least_mw - 1500, abs=1)


@pytest.mark.parametrize("distance_rows", [1, 5])
def test_the_kernel_is_the_formula(distance_rows):
    rng = np.random.default_rng(0)
    r, x = rng.uniform(0, 1e-3, (2, 5, 37))
    gamma, dual = rng.uniform(-0.5, 0.5, 37), rng.uniform(0, 5e-4, 5)
    kw = rng.uniform(0, 200, (distance_rows, 37))
    curved = tuning.CURVATURE_FACTOR * (r**2 + x**2) * (1 + gamma**2) * kw**2
    expected = np.maximum(curved - np.abs(r + gamma * x - dual[:, None]) * kw, 0)
    assert 0 < np.count_nonzero(expected) < expected.size
    assert possible_sags(r + gamma * x, x, gamma, dual, kw) == pytest.approx(expected, abs=1e-6)
