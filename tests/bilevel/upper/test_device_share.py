import runpy
from itertools import pairwise
from pathlib import Path

import pytest
from small_feeders import two_bus

from dss_flexbound import solve, verify

# A shed on a weak lateral holds back a field beside the substation.
LATERAL = """
    New Circuit.lateral basekV=10 pu=1.0 bus1=source R1=0.05 X1=0.2 R0=0.05 X0=0.2
    New Transformer.reg buses=[source head] kVs=[10 10] kVAs=[9000 9000] XHL=0.01 %LoadLoss=0.001
    New Line.trunk bus1=head bus2=near R1=0.5 R0=0.5 X1=0.5 X0=0.5 C1=0 C0=0 length=1
    New Line.weak  bus1=near bus2=far  R1=40  R0=40  X1=5   X0=5   C1=0 C0=0 length=1
    New Load.town bus1=near kV=10 kW=1000 kvar=0
    New Load.farm bus1=far  kV=10 kW=300  kvar=0 Vminpu=0.5 Vmaxpu=1.5
    New PVSystem.field bus1=near kV=10 Pmpp=2000 kVA=2050 %Pmpp=50
    New PVSystem.shed  bus1=far  kV=10 Pmpp=600  kVA=605  %Pmpp=50 Vminpu=0.5 Vmaxpu=1.5
    BatchEdit PVSystem..* %CutIn=0 %CutOut=0
    New RegControl.reg transformer=reg winding=2 bus=near.1 ptratio=48.1125 vreg=120 band=1
    Set VoltageBases=[10]
    CalcVoltageBases
    Solve
"""


def assert_keeps_the_share(result, share):
    for each in result.resources:
        for limit_kw, own_kw in (
            (each.p_max_kw, each.own_p_max_kw),
            (each.p_min_kw, each.own_p_min_kw),
        ):
            assert share - 1e-6 <= (limit_kw - each.p_kw) / (own_kw - each.p_kw) <= 1 + 1e-6
    assert result.dp_plus_kw <= sum(each.p_max_kw - each.p_kw for each in result.resources) + 1e-6
    assert result.dp_minus_kw >= sum(each.p_min_kw - each.p_kw for each in result.resources) - 1e-6


def with_own_limits(result):
    resources = [
        each.model_copy(update={"p_min_kw": each.own_p_min_kw, "p_max_kw": each.own_p_max_kw})
        for each in result.resources
    ]
    return result.model_copy(update={"resources": tuple(resources)})


@pytest.mark.parametrize(
    ("mode", "controls"), [("pf", "live"), ("q", "frozen"), ("voltvar", "live")]
)
def test_narrowing_widens_the_range_and_stays_secure(write_script, mode, controls):
    feeder, shares = write_script(LATERAL), (1, 0)
    results = [solve(feeder, mode=mode, controls=controls, min_device_share=s) for s in shares]
    plain, free = results[0], results[-1]
    assert all(each.passed for each in results)
    for before, after in pairwise(results):
        assert after.width_kw >= 0.99 * before.width_kw
    for share, result in zip(shares[1:], results[1:], strict=True):
        assert_keeps_the_share(result, share)
        assert result.available_plus_kw == pytest.approx(plain.available_plus_kw)
        assert result.available_minus_kw == pytest.approx(plain.available_minus_kw)
    assert free.width_kw > 2 * plain.width_kw > 0
    assert verify(feeder, free).passed
    assert not verify(feeder, with_own_limits(free)).passed


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_nobody_is_narrowed_where_nothing_binds(write_script, mode):
    result = solve(write_script(LATERAL), mode=mode, min_device_share=0, v_min_pu=0.7, v_max_pu=1.3)
    assert result.width_kw == pytest.approx(result.available_plus_kw - result.available_minus_kw)
    assert_keeps_the_share(result, 1)


def test_the_example_draws_a_secure_range_for_each_share(write_script, monkeypatch, capsys):
    feeder = write_script(two_bus())
    plot = feeder.with_name("share.png")
    monkeypatch.setattr("sys.argv", ["device_share.py", str(feeder), "--plot", str(plot)])
    runpy.run_path(str(Path(__file__).parents[3] / "examples" / "device_share.py"))
    assert capsys.readouterr().out.count("  secure") == 10
    assert plot.read_bytes().startswith(b"\x89PNG")
