"""Five hundred loads of 0.1 W at the source take nothing from the search."""

import numpy as np
import pytest
from tiny_feeders import draw, draw_with_curves, padded

from dss_flexbound import Options, verify
from dss_flexbound.core.results.result import Result
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.verifier.box import Box


def by_hand(path, keywords, setpoints, **stated):
    options = Options(**keywords)
    with Feeder.open(path).hold(options) as plant:
        own = plant.point.resources
    columns = own.names, own.p_kw, own.p_min_kw, own.p_max_kw, [*setpoints, *[None] * 600]
    keys = "name", "p_kw", "p_min_kw", "p_max_kw", "setpoint"
    resources = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=False)]
    top = {key: getattr(options, key) for key in ("mode", "v_min_pu", "v_max_pu")}
    top |= {"method": "fast", "holds_after_controls": False, "binding": []}
    top |= dict.fromkeys(("available_plus_kw", "available_minus_kw", "solve_seconds"), 0.0)
    return Result.parse({"options": options, "resources": resources, **top, **stated}, "The claim")


def test_an_unbalance_between_two_positions_of_the_taps_is_found(write_script):
    """The brute-force judge has 1.110% there, with the PV on one phase pair 48 kW up."""
    feeder, options = padded(draw)(234)
    path = write_script(feeder.script())
    ends = {"dp_plus_kw": 57.354, "dp_minus_kw": 0.0}
    verdict = verify(path, by_hand(path, options, [231.7128, -10.326], status="secure", **ends))
    worst = verdict.after_controls[0]
    assert not verdict.passed and worst.limit == "unbalance"
    assert worst.worst == pytest.approx(0.0111, abs=5e-5)


def test_a_current_beside_a_jump_is_found(write_script):
    """That judge has it 3.8% of the rating past the promise."""
    feeder, options = padded(draw_with_curves)(64)
    path = write_script(feeder.script())
    taps = {"reg1": 1.01875, "reg2": 1.0, "reg3": 1.0}
    result = by_hand(
        path,
        options,
        [1.0],
        status="degraded",
        dp_plus_kw=0.0,
        dp_minus_kw=-12.485,
        control_positions=[
            {"name": f"Transformer.{name}", "winding": 2, "tap": tap} for name, tap in taps.items()
        ],
        at_risk=[
            {"name": "b3.1", "limit": "v_min", "promised": 0.94375},
            {"name": "Line.to_b1", "limit": "rating", "promised": 1.10847, "conductor": 1},
        ],
    )
    verdict = verify(path, result)
    assert not verdict.passed and verdict.findings[0].name == "Line.to_b1"
    assert verdict.findings[0].margin < -0.037


def test_slight_sites_leave_every_corner_and_flip_of_the_others():
    high_kw = np.r_[10.0, 20.0, 30.0, np.full(500, 1e-4)]
    box = Box(0 * high_kw, np.outer([0, 1], high_kw), np.arange(503), np.outer([1, 0], high_kw))
    ones = np.ones(503)
    corners = list(box.corners(100, ones, np.random.default_rng(0)))
    assert len({tuple(each[:3].round(6)) for each in corners}) == len(corners) == 8
    assert len(list(box.flips(high_kw, ones))) == 3
