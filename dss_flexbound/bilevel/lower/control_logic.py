"""Where regulators and capacitors end up after a dispatch, in a model linear in their steps.

A control whose rule is met starts its delay, and the first whose delay ends takes its step. The
order of the steps decides where they end, so each `Manner` in which they may run is followed.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.compiled import kernel
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.powerflow.model import AcModel

_STATIC_SHARE = 0.7
_MOST_SPEEDUP = 10.0
"""Of a delay with inverse time."""
_ROUNDS, _ROUNDS_PER_CONTROL = 64, 8
"""Controls that still step after so many rounds hunt."""
_CONTROL, _STEP, _FIRST, _SEARCHED, _END, _MOST = range(6)
_FROM, _TO, _DELAY, _AGAIN, _DEAD, _STRIDE, _TARGET, _CENTRE, _HALF = range(9)


class Manner(NamedTuple):
    """One way in which the controls may run. With none of these, the delays are only ranks."""

    static: bool = False
    """A regulator goes 70% of the way to its target at once, as in OpenDSS's static mode."""
    timed: bool = False
    """The clock runs, so a regulator's further steps follow at its `TapDelay`."""
    dead: bool = False
    """The open banks have only just opened, so their `DeadTime` still runs."""
    eager: bool = False
    """A rule needs only the conditions that lead the search: a nearby split may meet the rest."""


class ControlLogic:
    """The controls of one operating point, and the bands that move them by steps."""

    def __init__(self, plant: Plant, earlier: Floats | None = None) -> None:
        self.measured: Floats | None = None
        """The plant's step effects, once they have been needed: each takes a power flow."""
        self.earlier = earlier
        """Those at a nearby operating point."""
        point, self._plant = plant.point, plant
        bands = [(row, band) for row, band in point.monitored.bands() if band.is_step]
        bands = bands if point.controls else []  # None is let act in a user's timed simulation.
        self.rows = np.array([row for row, _ in bands], dtype=int)
        self.control = np.array([band.control for _, band in bands], dtype=int)
        self._edges = np.c_[point.monitored.true_upper, -point.monitored.true_lower][self.rows]
        self.early = np.zeros(self._edges.shape)
        """(band, bound): by how much OpenDSS's reading is further out than the model's."""
        self.tap_step = np.array([each.tap_step for each in point.controls], dtype=float)
        self._travel = np.reshape([(c.lowest, c.highest) for c in point.controls], (-1, 2)) * 1.0
        self._first_steps = np.zeros(self._edges.shape)
        self._reactive = np.array([-1 if b.reactive is None else b.reactive for _, b in bands], int)
        self._zero = np.array([band.zero for _, band in bands], dtype=float)

        rules = [(band.control, rule) for _, band in bands for rule in band.rules]
        self._rules, self._figures = np.zeros((len(rules), 6), int), np.zeros((len(rules), 9))
        end = 0
        for k, (control, rule) in enumerate(rules):
            act, first, end = rule.action, end, end + len(rule.when)
            self._rules[k] = control, act.step, first, first + rule.searched, end, act.most_steps
            times_s, stride = (act.delay_s, act.again_s, act.dead_s), self.tap_step[control]
            self._figures[k] = *act.start, *times_s, stride, act.target, *act.inverse
            if rule.lead:
                self._first_steps[rule.lead.band, rule.lead.bound] = act.step
        when = np.reshape([each for _, rule in rules for each in rule.when], (-1, 3))
        self._when, self._values = when[:, :2].astype(int), when[:, 2].astype(float)

        several = len(set(self.control.tolist())) > 1
        is_dead = several and any(r.action.dead_s and r.action.step > 0 for _, r in rules if r.lead)
        is_eager = any(rule.searched < len(rule.when) for _, rule in rules)
        clocks = [(False, False), (True, False), *[(False, True)] * several]
        self.manners = [
            Manner(*clock, dead, eager)
            for clock, dead, eager in product(clocks, {False, is_dead}, {False, is_eager})
        ]

    @property
    def edges(self) -> Floats:
        """(band, bound), signed as a follower's limit is."""
        return self._edges - self.early

    def take_up(self, model: AcModel, *, roughly: bool = False) -> None:
        """Work out `effect` for the model's present setpoints; `roughly`, from `earlier`."""
        known = self.earlier if roughly and self.measured is None else self.measured
        if known is None:
            controls = range(len(self.tap_step))
            known = self.measured = np.array([self._plant.step_effect(k) for k in controls])
        self.effect = effect_under(model, known)
        """(control, monitored row): what one step up does."""
        self.own_effect = self.effect[self.control, self.rows]
        """On each band's reading, of its own control."""
        self._band_effect = np.ascontiguousarray(self.effect[:, self.rows], dtype=float)

    def first_step(self, band: Ints, bound: Ints) -> Floats:
        """The step that answers a reading beyond that edge: ±1, or 0 where it has no edge."""
        return self._first_steps[band, bound]

    def undoing(self, band: int, bound: int) -> tuple[Ints, Ints]:
        """The rows and bounds of the conditions on which a control takes that step back."""
        control, step = self._rules[:, [_CONTROL, _STEP]].T
        back = (control == self.control[band]) & (step == -self._first_steps[band, bound])
        when = self._when[back.repeat(self._rules[:, _END] - self._rules[:, _FIRST])]
        return self.rows[when[:, 0]], when[:, 1]

    def worst_shift(self, readings: Floats, effect: Floats) -> tuple[Floats, Floats]:
        """What the worst manner of reacting adds to a value, and its steps, for each case.

        `effect` is that of a step on the value: (control,), or (case, control).
        """
        steps = self.outcomes(readings)
        shift = (steps * effect).sum(axis=2)
        worst = shift.argmax(axis=0), np.arange(len(readings))  # A NaN counts as the largest.
        return np.nan_to_num(shift[worst], nan=tuning.HUNTING_PU), steps[worst]

    def outcomes(self, readings: Floats) -> Floats:
        """(manner, case, control): the final steps in each of `manners`."""
        return np.array([self.settle(readings, manner) for manner in self.manners])

    def settle(self, readings: Floats, manner: Manner) -> Floats:
        """(case, control): the final steps for (case, band) readings; NaN if the controls hunt."""
        steps, (band, bound) = np.zeros((len(readings), len(self.tap_step))), self._when.T
        _settle(
            np.array(readings, dtype=float, order="C"),
            self._band_effect,
            self._rules,
            self._figures,
            self._when,
            SIGN[bound] * self._values - self.early[band, bound],
            self._travel,
            self._reactive,
            self._zero,
            *manner,
            steps,
        )
        return steps


@kernel
def _add_steps(
    readings: Floats, effect: Floats, count: float, reactive: Ints, zero: Floats
) -> None:
    """Steps change the reactive part q of a current by Δq, so |I|² rises by (q + Δq)² − q²."""
    for band in range(len(readings)):
        part = reactive[band]
        if part >= 0:
            before = readings[part] - zero[part]
            after = before + count * effect[part]
            readings[band] = np.sqrt(max(readings[band] ** 2 - before**2, 0.0) + after**2)
    for band in range(len(readings)):
        if reactive[band] < 0:
            readings[band] += count * effect[band]


@kernel
def _settle(
    readings: Floats,
    effect: Floats,
    rules: Ints,
    figures: Floats,
    when: Ints,
    edges: Floats,
    travel: Floats,
    reactive: Ints,
    zero: Floats,
    static: bool,
    timed: bool,
    dead: bool,
    eager: bool,
    steps: Floats,
) -> None:
    """Adds to `steps` and `readings`. `when` has each condition's band and bound.

    A step that only an eager control takes is never undone, and undoes none: that is no hunting.
    """
    controls = len(effect)
    move, due_s, opened_s = np.empty(controls), np.empty(controls), np.empty(controls)
    last, doubtful, again = np.empty(controls), np.empty(controls), np.empty(controls)
    is_sure = np.empty(controls)
    for case in range(len(readings)):
        now_s = soonest_s = 0.0
        for k in range(controls):
            due_s[k], opened_s[k] = np.inf, 0.0 if dead else -np.inf
            last[k] = doubtful[k] = again[k] = 0.0
        for _ in range(_ROUNDS + _ROUNDS_PER_CONTROL * controls):
            for k in range(controls):
                move[k] = 0.0
            for r in range(len(rules)):
                k, step, met = rules[r, _CONTROL], rules[r, _STEP], rules[r, _FIRST]
                at = steps[case, k]
                if move[k] != 0 or doubtful[k] == -step:
                    continue
                if at < figures[r, _FROM] or at > figures[r, _TO]:
                    continue
                while met < rules[r, _END]:
                    if (1 - 2 * when[met, 1]) * readings[case, when[met, 0]] <= edges[met]:
                        break
                    met += 1
                if met < rules[r, _END] and (
                    not eager or met < rules[r, _SEARCHED] or last[k] == -step
                ):
                    continue
                count, wait_s = 1.0, figures[r, _DELAY]
                if figures[r, _STRIDE] > 0:
                    sensed = readings[case, when[rules[r, _FIRST], 0]]
                    if static:
                        error = np.rint(abs(sensed - figures[r, _TARGET]) / figures[r, _STRIDE])
                        count = min(max(np.floor(_STATIC_SHARE * error), 1.0), rules[r, _MOST])
                    if figures[r, _HALF] > 0:
                        speedup = abs(sensed - figures[r, _CENTRE]) / figures[r, _HALF]
                        wait_s /= min(max(speedup, 1e-9), _MOST_SPEEDUP)
                move[k] = min(max(at + step * count, travel[k, 0]), travel[k, 1]) - at
                is_sure[k] = met == rules[r, _END]
                if move[k] != 0 and due_s[k] == np.inf:
                    if timed and again[k] == step:
                        wait_s = figures[r, _AGAIN]
                    due_s[k] = max(now_s, opened_s[k] + figures[r, _DEAD]) + wait_s
            soonest_s = np.inf
            for k in range(controls):
                again[k] = 0.0
                if move[k] == 0:
                    due_s[k] = np.inf
                soonest_s = min(soonest_s, due_s[k])
            if soonest_s == np.inf:
                break
            if timed:
                now_s = soonest_s
            for k in range(controls):
                if due_s[k] == soonest_s:
                    steps[case, k] += move[k]
                    due_s[k] = np.inf
                    last[k] = again[k] = 1.0 if move[k] > 0 else -1.0
                    if not is_sure[k]:
                        doubtful[k] = last[k]
                    if move[k] < 0:
                        opened_s[k] = now_s
                    _add_steps(readings[case], effect[k], move[k], reactive, zero)
        if soonest_s < np.inf:
            for k in range(controls):
                steps[case, k] = np.nan


def effect_under(model: AcModel, measured: Floats) -> Floats:
    """The plant's step effects on the monitored values, less what volt-var inverters take back."""
    direct, metered = np.split(measured, [len(model.point.monitored.names)], axis=1)
    return direct + model.droop_response(metered) if model.point.law.has_droop else direct
