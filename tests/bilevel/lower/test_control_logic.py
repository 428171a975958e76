"""The compiled simulation of the controls, against the same rules in NumPy and by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from dss_flexbound.bilevel.lower.control_logic import ControlLogic, Manner
from dss_flexbound.core.model.controls import Action, BandRow, Passed, Rule

TAP = 0.00625


def rule(action, *when, searched=None):
    when = tuple(Passed(*each) for each in when)
    return Rule(action, when, searched or len(when), when[0])


def logic_with(controls, owners, effect, rules):
    """`controls` are (lowest, highest, tap step), `effect` is (control, band), `rules` by band."""
    bands = [BandRow(k, None, True, rules=own) for k, own in zip(owners, rules, strict=True)]
    far = np.full(len(owners), 3.0)
    monitored = SimpleNamespace(
        bands=lambda: list(enumerate(bands)), names=owners, true_upper=far, true_lower=-far
    )
    controls = [SimpleNamespace(lowest=a, highest=b, tap_step=step) for a, b, step in controls]
    law = SimpleNamespace(has_droop=False)
    point = SimpleNamespace(monitored=monitored, controls=controls, law=law)
    logic = ControlLogic(SimpleNamespace(point=point, step_effect=np.array(effect).__getitem__))
    logic.take_up(SimpleNamespace(point=point))
    return logic


def band(k, half, delay_s, again_s=2.0, **more):
    """The rules of a band that is centred on 1."""
    more = {"most_steps": 16, "target": 1.0} | more
    down, up = (Action(step, delay_s, again_s, **more) for step in (-1, 1))
    return rule(down, (k, 0, 1 + half)), rule(up, (k, 1, 1 - half))


def in_numpy(controls, delay_s, effect, half_band, readings, static):
    lowest, highest, tap_step = np.array(controls, dtype=float).T
    steps = np.zeros((len(readings), len(controls)))
    for _ in range(96):
        error = readings + steps @ effect - 1
        wish = -np.sign(error) * (abs(error) > half_band)
        if static:
            wish *= np.where(tap_step > 0, np.floor(0.7 * np.round(abs(error) / TAP)).clip(1), 1)
        move = np.clip(steps + wish, lowest, highest) - steps
        waits_s = np.where(move != 0, delay_s, np.inf)
        steps += move * (waits_s == waits_s.min(axis=1, keepdims=True))
    return np.where(move.any(axis=1, keepdims=True), np.nan, steps)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_kernel_follows_the_rules(seed, static):
    rng = np.random.default_rng(seed)
    controls, delay_s = [(-5, 9, TAP), (-16, 16, TAP), (-3, 3, TAP), (-1, 2, 0.0)], [15, 30, 30, 45]
    effect, half_band = rng.uniform(-0.001, 0.003, (4, 4)), rng.uniform(0.004, 0.012, 4)
    np.fill_diagonal(effect, [TAP, TAP, TAP, 0.03])
    rules = [band(k, half_band[k], delay_s[k]) for k in range(4)]
    readings = rng.normal(1, 0.015, (200, 4))
    given = readings.copy()
    steps = logic_with(controls, range(4), effect, rules).settle(readings, Manner(static))
    expected = in_numpy(controls, delay_s, effect, half_band, given, static)
    np.testing.assert_array_equal(steps, expected)
    np.testing.assert_array_equal(readings, given)
    assert 0 < np.isnan(steps[:, 0]).sum() < 190


def test_a_step_wider_than_the_band_hunts_and_a_tap_stops_at_its_end():
    logic = logic_with([(-4, 16, TAP)], [0], [[TAP]], [band(0, 0.002, 15)])
    steps = logic.settle(np.c_[[1.001, 1.003, 1.012, 1.05, 0.988]], Manner())
    np.testing.assert_array_equal(steps[:, 0], [0, np.nan, -2, -4, 2])


def race(regulator, close):
    """Both see 0.97 pu. Four taps would bring both into their bands; the bank gives two taps."""
    rules = [regulator, (rule(close, (1, 1, 0.985)),)]
    return logic_with([(-16, 16, TAP), (0, 1, 0.0)], [0, 1], [[TAP] * 2, [2 * TAP] * 2], rules)


@pytest.mark.parametrize(
    ("regulator", "close", "manner", "steps"),
    [
        (band(0, 0.008, 30), Action(1, 40, 40), Manner(), [4, 0]),
        (band(0, 0.008, 30), Action(1, 20, 20), Manner(), [2, 1]),
        # The bank's 40 s end between the second tap, at 36 s, and the third.
        (band(0, 0.008, 30, 6), Action(1, 40, 40), Manner(timed=True), [2, 1]),
        (band(0, 0.008, 30, 2), Action(1, 40, 40), Manner(timed=True), [4, 0]),
        (band(0, 0.008, 30), Action(1, 20, 20, 300), Manner(dead=True), [4, 0]),
        # It is 3.75, 3 and 2.2 half bands off, so it waits 8, 10 and 14 s.
        (band(0, 0.008, 30, inverse=(1, 0.008)), Action(1, 20, 20), Manner(), [4, 0]),
        (band(0, 0.008, 30, inverse=(1, 0.008)), Action(1, 9, 9), Manner(), [2, 1]),
    ],
)
def test_the_delays_decide_who_steps(regulator, close, manner, steps):
    logic = race(regulator, close)
    assert manner in logic.manners
    np.testing.assert_array_equal(logic.settle(np.array([[0.97, 0.97]]), manner), [steps])


def test_a_rule_needs_all_its_conditions_but_the_worst_case_takes_either():
    rules = [(rule(Action(1, 15, 15), (0, 0, 1.01), (1, 0, 1.01), searched=1),), ()]
    logic = logic_with([(0, 1, 0.0)], [0, 0], [[0.0, 0.0]], rules)
    readings = np.array([[1.02, 1.02], [1.02, 1.0], [1.0, 1.02]])
    np.testing.assert_array_equal(logic.settle(readings, Manner())[:, 0], [1, 0, 0])
    np.testing.assert_array_equal(logic.worst_shift(readings, np.ones(1))[0], [1, 1, 0])
    np.testing.assert_array_equal(logic.worst_shift(readings, -np.ones(1))[0], [-1, 0, 0])
