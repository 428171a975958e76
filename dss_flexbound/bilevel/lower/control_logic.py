"""Where regulators and capacitors end up after a dispatch, in a model linear in their steps.

A control whose reading is outside its band takes a step towards it. Of several, those with the
shortest delay go first. A real regulator takes one step at a time. In OpenDSS's static mode it goes
70% of the way to the band's centre, and at least one step. Both are followed.
"""

from functools import cached_property

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.powerflow.model import AcModel

_STATIC_SHARE = 0.7
_MOST_ROUNDS = 64


class ControlLogic:
    """The controls of one operating point, and the bands that move them by steps."""

    def __init__(self, plant: Plant) -> None:
        point, self._plant = plant.point, plant
        bands = [(row, band) for row, band in point.monitored.bands() if band.is_step]
        self.rows = np.array([row for row, _ in bands], dtype=int)
        self.control = np.array([band.control for _, band in bands], dtype=int)
        self._centre = np.array([band.centre for _, band in bands])
        self.edges = np.c_[point.monitored.true_upper, -point.monitored.true_lower][self.rows]
        """(band, bound), signed as a follower's limit is."""
        self._lowest, self._highest, self._delay_s, self.tap_step = (
            np.array([getattr(each, name) for each in point.controls])
            for name in ("lowest", "highest", "delay_s", "tap_step")
        )

    @cached_property
    def _measured(self) -> Floats:
        """It takes a power flow for each control."""
        return np.array([self._plant.step_effect(k) for k in range(len(self._lowest))])

    def take_up(self, model: AcModel) -> None:
        """Work out `effect` for the model's present setpoints."""
        self.effect = effect_under(model, self._measured)
        """(control, monitored row): what one step up does."""
        self.own_effect = self.effect[self.control, self.rows]
        """On each band's reading, of its own control."""

    def first_step(self, band: Ints, bound: Ints) -> Floats:
        """±1: the step that answers a reading beyond that edge."""
        control, towards = self.control[band], -SIGN[bound] * np.sign(self.own_effect[band])
        # A capacitor with one step has no choice.
        single = (self.tap_step == 0) & (self._highest - self._lowest == 1)
        return np.where(single[control], (self._highest + self._lowest)[control], towards)

    def worst_shift(self, readings: Floats, effect: Floats) -> tuple[Floats, Floats]:
        """What the worse way of reacting adds to a value, and its steps, for each case.

        `effect` is that of a step on the value: (control,), or (case, control).
        """
        steps = np.array([self.settle(readings, static=static) for static in (False, True)])
        shift = np.nan_to_num((steps * effect).sum(axis=2), nan=tuning.HUNTING_PU)
        return shift.max(axis=0), np.where((shift[0] >= shift[1])[:, None], *steps)

    def settle(self, readings: Floats, *, static: bool) -> Floats:
        """(case, control): the final steps for (case, band) readings; NaN if the controls hunt."""
        steps, bands = np.zeros((len(readings), len(self._lowest))), np.arange(len(self.rows))
        down, up = (self.first_step(bands, np.full_like(bands, bound)) for bound in range(2))
        effect, is_tap = self.effect[:, self.rows], self.tap_step[self.control] > 0
        owner = self.control[:, None] == np.arange(len(self._lowest))
        active = np.arange(len(readings))
        for _ in range(_MOST_ROUNDS):
            now = readings[active] + steps[active] @ effect
            wish = down * (now > self.edges[:, 0]) + up * (-now > self.edges[:, 1])
            if static:
                error = np.round(
                    np.abs(now - self._centre) / self.tap_step[self.control].clip(1e-9)
                )
                wish *= np.where(is_tap, np.maximum(np.floor(_STATIC_SHARE * error), 1), 1)
            # Of a control's several bands, the one that asks for most.
            move = np.clip(
                wish @ owner, -abs(wish).max(1, keepdims=True), abs(wish).max(1, keepdims=True)
            )
            move = np.clip(steps[active] + move, self._lowest, self._highest) - steps[active]
            delay_s = np.where(move != 0, self._delay_s, np.inf)
            steps[active] += move * (delay_s == delay_s.min(axis=1, keepdims=True))
            if not len(active := active[move.any(axis=1)]):
                break
        steps[active] = np.nan
        return steps


def effect_under(model: AcModel, measured: Floats) -> Floats:
    """The plant's step effects on the monitored values, less what volt-var inverters take back."""
    direct, metered = np.split(measured, [len(model.point.monitored.names)], axis=1)
    return direct + model.droop_response(metered) if model.point.law.has_droop else direct
