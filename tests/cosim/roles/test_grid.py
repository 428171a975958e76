import json
import math
from functools import partial

import numpy as np
import pytest
from cosim.samples import published, study
from small_feeders import two_bus

from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.roles import grid
from dss_flexbound.opendss.circuit.feeder import Feeder

OWNER = partial(study().owner, "town")


def message(dp_kw, interval=3):
    return json.dumps({"interval": interval, "dp_kw": dp_kw})


@pytest.mark.parametrize(
    ("status", "opt_in", "is_kept"),
    [
        ("secure", False, True),
        ("degraded", False, True),
        ("unverified", False, False),
        ("unverified", True, True),
        ("infeasible", True, False),
    ],
)
def test_an_unchecked_range_is_published_as_zero(status, opt_in, is_kept):
    result = Result.model_validate(published(status=status).model_dump())
    sent = grid.range_to_publish(result, 7, opt_in)
    assert (sent.interval, sent.status) == (7, status)
    if is_kept:
        assert (sent.dp_plus_kw, sent.dp_minus_kw) == (50, -80)
        assert grid.setpoints_of(sent).tolist() == [-0.2, 0.1]
    else:
        assert (sent.dp_plus_kw, sent.dp_minus_kw, sent.binding) == (0, 0, ())
        assert grid.setpoints_of(sent) is None


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        ("-1e49", "malformed"),
        (message({"PVSystem.a": math.nan}), "malformed"),
        (message({"PVSystem.a": 1}, interval=2), "wrong_interval"),
        (message({"PVSystem.a": 1, "PVSystem.z": 1}), "unknown_device"),
        (message({"PVSystem.a": 1, "Load.c": 1}), "foreign_device"),
    ],
)
def test_a_faulty_dispatch_is_flagged_and_the_others_apply(text, flag):
    texts = {"solar": text, "demand": message({"load.C": 4})}
    dp_kw, flags = grid.gather_dispatch(published(), texts, OWNER)
    assert dp_kw.tolist() == [0, 0, 4]
    assert flags == [f"{flag}:solar"]


@pytest.mark.parametrize(
    ("pv_kw", "load_kw", "flags"),
    [
        (50, 0, ()),
        (400, 0, ("outside_range",)),
        (-100, 0, ("outside_range",)),
        (60, -20, ("both_directions",)),
        (0, 150, ("outside_range", "beyond_device")),
    ],
)
def test_a_dispatch_that_breaks_the_terms_is_flagged_and_not_clipped(
    write_script, pv_kw, load_kw, flags
):
    with Feeder.open(write_script(two_bus())).hold(Options()) as plant:
        sent = published(resources=grid.no_range(plant.point, "").resources)
        texts = {
            "solar": message({"PVSystem.roof": pv_kw}),
            "demand": message({"Load.house": load_kw}),
        }
        dp_kw, _ = grid.gather_dispatch(sent, texts, OWNER)
        outcome = grid.apply_dispatch(plant, sent, dp_kw)
    assert tuple(grid.broken_terms(sent, dp_kw)) == flags
    # Behind a resistance, v·(v − 1) = p·R/V², and R/V² is 1e-4 per kW.
    expected_pu = (1 + math.sqrt(1 + 4e-4 * (pv_kw + load_kw))) / 2
    assert outcome.flow.values == pytest.approx(expected_pu, abs=1e-6)


def test_a_regulator_reacts_after_the_dispatch(write_script):
    regulator = """
        New Transformer.reg buses=[end out] kVs=[10 10] kVAs=[5000 5000] XHL=0.001 %LoadLoss=1e-4
        New RegControl.reg transformer=reg winding=2 vreg=100 band=1 ptratio=57.735
        CalcVoltageBases
    """
    with Feeder.open(write_script(two_bus() + regulator)).hold(Options()) as plant:
        bounds = {"p_kw": 0, "p_min_kw": 0, "p_max_kw": 0, "setpoint": None}
        sent = published(resources=[{"name": n} | bounds for n in plant.point.resources.names])
        outcome = grid.apply_dispatch(plant, sent, np.array([204.0, 0.0]))
        row = grid.make_row("town", 0, plant, sent, outcome.flow, None, outcome)
    # 204 kW give 1.02 pu, and it takes three taps of 0.625 % to get within 0.5 % of 1 pu.
    assert (row.v_max_pu, row.tap_operations) == (pytest.approx(1.02, abs=1e-4), 3)
    assert row.v_min_after_controls_pu == pytest.approx(1.02 * (1 - 3 * 0.00625), abs=1e-4)


def test_a_dispatch_beyond_a_narrowed_limit_is_flagged():
    device = {"name": "PVSystem.a", "p_kw": 40, "p_min_kw": 30, "p_max_kw": 45, "setpoint": None}
    sent = published(resources=[device | {"own_p_min_kw": 0, "own_p_max_kw": 100}])
    flags = [grid.broken_terms(sent, np.array([kw])) for kw in (5.0, -10.0, 6.0, -11.0)]
    assert flags == [[], [], ["beyond_device"], ["beyond_device"]]
