"""The compiled simulation of the controls, against the same rules in NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest

from dss_flexbound.bilevel.lower.control_logic import ControlLogic

TAP = 0.00625


def logic_of(controls, owners, effect, half_band):
    """Each band is centred on 1, and `effect` is (control, band)."""
    bands = [SimpleNamespace(control=k, centre=1.0, is_step=True) for k in owners]
    monitored = SimpleNamespace(
        bands=lambda: list(enumerate(bands)),
        names=owners,
        true_upper=1 + half_band,
        true_lower=1 - half_band,
    )
    controls = [
        SimpleNamespace(lowest=lowest, highest=highest, delay_s=delay_s, tap_step=tap_step)
        for lowest, highest, delay_s, tap_step in controls
    ]
    law = SimpleNamespace(has_droop=False)
    point = SimpleNamespace(monitored=monitored, controls=controls, law=law)
    logic = ControlLogic(SimpleNamespace(point=point, step_effect=effect.__getitem__))
    logic.take_up(SimpleNamespace(point=point))
    return logic


def in_numpy(controls, owners, effect, half_band, readings, static):
    lowest, highest, delay_s, tap_step = np.array(controls, dtype=float).T
    owned = np.array(owners)[:, None] == np.arange(len(controls))
    steps = np.zeros((len(readings), len(controls)))
    for _ in range(64):
        error = readings + steps @ effect - 1
        wish = -np.sign(error) * (abs(error) > half_band)
        if static:
            several = np.floor(0.7 * np.round(abs(error) / TAP)).clip(1)
            wish *= np.where(tap_step[owners] > 0, several, 1)
        most = (abs(wish)[:, :, None] * owned).max(axis=1)
        move = np.clip(steps + np.clip(wish @ owned, -most, most), lowest, highest) - steps
        waits_s = np.where(move != 0, delay_s, np.inf)
        steps += move * (waits_s == waits_s.min(axis=1, keepdims=True))
    return np.where(move.any(axis=1, keepdims=True), np.nan, steps)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_kernel_follows_the_rules(seed, static):
    rng = np.random.default_rng(seed)
    controls = [(-5, 9, 15, TAP), (-16, 16, 30, TAP), (-3, 3, 30, TAP), (-1, 2, 45, 0.0)]
    owners = [0, 1, 1, 2, 3]
    effect = rng.uniform(-0.001, 0.003, (4, 5))
    effect[owners, range(5)] = TAP, TAP, TAP, TAP, 0.011
    feeder = controls, owners, effect, rng.uniform(0.004, 0.012, 5)
    readings = rng.normal(1, 0.015, (200, 5))
    given = readings.copy()
    steps = logic_of(*feeder).settle(readings, static=static)
    np.testing.assert_array_equal(steps, in_numpy(*feeder, given, static))
    np.testing.assert_array_equal(readings, given)
    assert 0 < np.isnan(steps[:, 0]).sum() < 190


def test_a_step_wider_than_the_band_hunts_and_a_tap_stops_at_its_end():
    logic = logic_of([(-4, 16, 15, TAP)], [0], np.array([[TAP]]), np.array([0.002]))
    steps = logic.settle(np.c_[[1.001, 1.003, 1.012, 1.05, 0.988]], static=False)
    np.testing.assert_array_equal(steps[:, 0], [0, np.nan, -2, -4, 2])
