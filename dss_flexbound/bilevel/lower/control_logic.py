"""Where regulators and capacitors end up after a dispatch, in a model linear in their steps.

A control whose reading is outside its band takes a step towards it. Of several, those with the
shortest delay go first. A real regulator takes one step at a time. In OpenDSS's static mode it goes
70% of the way to the band's centre, and at least one step. Both are followed.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.compiled import kernel
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.powerflow.model import AcModel

_STATIC_SHARE = 0.7
_MOST_ROUNDS = 64


class ControlLogic:
    """The controls of one operating point, and the bands that move them by steps."""

    def __init__(self, plant: Plant, earlier: Floats | None = None) -> None:
        self.measured: Floats | None = None
        """The plant's step effects, once they have been needed: each takes a power flow."""
        self.earlier = earlier
        """Those at a nearby operating point."""
        point, self._plant = plant.point, plant
        bands = [(row, band) for row, band in point.monitored.bands() if band.is_step]
        self.rows = np.array([row for row, _ in bands], dtype=int)
        self.control = np.array([band.control for _, band in bands], dtype=int)
        self._centre = np.array([band.centre for _, band in bands])
        self.edges = np.c_[point.monitored.true_upper, -point.monitored.true_lower][self.rows]
        """(band, bound), signed as a follower's limit is."""
        self._lowest, self._highest, self._delay_s, self.tap_step = (
            np.array([getattr(each, name) for each in point.controls], dtype=float)
            for name in ("lowest", "highest", "delay_s", "tap_step")
        )
        self._travel = np.c_[self._lowest, self._highest]

    def take_up(self, model: AcModel, *, roughly: bool = False) -> None:
        """Work out `effect` for the model's present setpoints; `roughly`, from `earlier`."""
        known = self.earlier if roughly and self.measured is None else self.measured
        if known is None:
            controls = range(len(self._lowest))
            known = self.measured = np.array([self._plant.step_effect(k) for k in controls])
        self.effect = effect_under(model, known)
        """(control, monitored row): what one step up does."""
        self.own_effect = self.effect[self.control, self.rows]
        """On each band's reading, of its own control."""
        self._band_effect = np.ascontiguousarray(self.effect[:, self.rows], dtype=float)
        bands = np.arange(len(self.rows))
        self._first_steps = np.column_stack(
            [self.first_step(bands, np.full_like(bands, bound)) for bound in range(2)]
        )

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
        steps = np.zeros((len(readings), len(self._lowest)))
        _settle(
            np.array(readings, dtype=float, order="C"),
            self._band_effect,
            self.edges,
            self._first_steps,
            self._centre,
            self.tap_step[self.control] * static,
            self.control,
            self._travel,
            self._delay_s,
            steps,
        )
        return steps


@kernel
def _settle(
    readings: Floats,
    effect: Floats,
    edges: Floats,
    first_steps: Floats,
    centre: Floats,
    stride: Floats,
    control: Ints,
    travel: Floats,
    delay_s: Floats,
    steps: Floats,
) -> None:
    """Adds to `steps` and `readings`. A band with a `stride` asks for several steps at once."""
    controls, bands = effect.shape
    move, most = np.empty(controls), np.empty(controls)
    for case in range(len(readings)):
        soonest_s = 0.0
        for _ in range(_MOST_ROUNDS):
            for k in range(controls):
                move[k] = most[k] = 0.0
            for band in range(bands):
                now, wish = readings[case, band], 0.0
                if now > edges[band, 0]:
                    wish += first_steps[band, 0]
                if -now > edges[band, 1]:
                    wish += first_steps[band, 1]
                if wish != 0 and stride[band] > 0:
                    error = np.rint(abs(now - centre[band]) / stride[band])
                    wish *= max(np.floor(_STATIC_SHARE * error), 1.0)
                move[control[band]] += wish
                most[control[band]] = max(most[control[band]], abs(wish))
            soonest_s = np.inf
            for k in range(controls):
                # Of a control's several bands, the one that asks for most.
                end = steps[case, k] + min(max(move[k], -most[k]), most[k])
                move[k] = min(max(end, travel[k, 0]), travel[k, 1]) - steps[case, k]
                if move[k] != 0:
                    soonest_s = min(soonest_s, delay_s[k])
            if soonest_s == np.inf:
                break
            for k in range(controls):
                if move[k] != 0 and delay_s[k] == soonest_s:
                    steps[case, k] += move[k]
                    for band in range(bands):
                        readings[case, band] += move[k] * effect[k, band]
        if soonest_s < np.inf:
            for k in range(controls):
                steps[case, k] = np.nan


def effect_under(model: AcModel, measured: Floats) -> Floats:
    """The plant's step effects on the monitored values, less what volt-var inverters take back."""
    direct, metered = np.split(measured, [len(model.point.monitored.names)], axis=1)
    return direct + model.droop_response(metered) if model.point.law.has_droop else direct
