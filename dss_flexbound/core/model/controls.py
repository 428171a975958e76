"""Regulators and switched capacitors: their positions, and the bands in which they rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pydantic import model_serializer

from dss_flexbound.core.arrays import Ints
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.validation import OpenRecord

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class ControlPosition(OpenRecord):
    """A transformer's `winding` and `tap`, or the `states` of a capacitor's steps."""

    name: str
    winding: int | None = None
    tap: float | None = None
    states: tuple[int, ...] | None = None
    steps: int | None = None
    """From where it stood before; a capacitor closes with a positive step."""

    @model_serializer(mode="wrap")
    def _without_blanks(self, handler: Any) -> dict[str, Any]:
        return {key: value for key, value in handler(self).items() if value is not None}


@dataclass(frozen=True)
class Control:
    """A tap changer or a capacitor bank. Its steps are counted from the operating point."""

    present: ControlPosition
    tap_step: float
    lowest: int
    highest: int
    held: int = 0
    """Where the interval before held it, if its own control has moved it since."""
    is_readable: bool = True
    """Whether its bands say when it acts."""

    def position(self, steps: int) -> ControlPosition:
        tap, states = self.present.tap, self.present.states
        if tap is not None:
            tap = round(tap + steps * self.tap_step, 10)
        elif states is not None and steps:
            states = tuple(int(k < steps - self.lowest) for k in range(len(states)))
        return self.present.model_copy(
            update={"tap": tap, "states": states, "steps": steps - self.held}
        )

    def steps_to(self, position: ControlPosition) -> int:
        """Raises `InputError` for a position that it does not have."""
        for steps in range(self.lowest, self.highest + 1):
            own = self.position(steps)
            if own.states == position.states and abs((own.tap or 0) - (position.tap or 0)) < 1e-5:
                return steps
        wanted = (
            f"tap {position.tap}" if position.states is None else f"states {list(position.states)}"
        )
        raise InputError(f"{position.name} has no {wanted}. Give one of its real positions.")


@dataclass(frozen=True)
class Action:
    """A step of a control, and its timing."""

    step: int
    """1 raises a tap or closes a step of a bank; −1 does the opposite."""
    delay_s: float
    again_s: float
    """The delay of each further step in a row, where the clock runs."""
    dead_s: float = 0.0
    """What it waits longer once it has opened its bank."""
    start: tuple[float, float] = (-math.inf, math.inf)
    """The lowest and the highest position, in steps from the operating point, that it is for."""
    most_steps: int = 1
    """At once, in OpenDSS's static mode."""
    target: float = math.nan
    """What a regulator aims at, in the unit of its first condition's reading."""
    inverse: tuple[float, float] = (math.nan, math.nan)
    """With inverse time, the centre and the half width of the band that the delay is scaled by."""


class Passed(NamedTuple):
    """That a reading is above (bound 0) or below (1) a value."""

    band: int
    """Its place among the rows of deadbands that move controls by steps."""
    bound: int
    value: float


@dataclass(frozen=True)
class Rule:
    """A control takes the action of its first rule whose conditions are all met."""

    action: Action
    when: tuple[Passed, ...]
    searched: int
    """How many of the conditions, from the first, a search for splits is led by."""
    lead: Passed | None = None
    """The one that is an edge of its row, if the rule applies at the operating point."""


@dataclass(frozen=True)
class BandRow:
    """What is known of one monitored row of deadbands."""

    control: int
    """Its place among the operating point's controls."""
    sensed: "csr_array | None"
    """A regulator's voltage before line-drop compensation, whose row no tap changes."""
    is_step: bool
    """Whether the control answers with a step, and not with a change of its rules."""
    is_approximate: bool = False
    """Whether the solver's model has only a linearisation of the reading."""
    reactive: int | None = None
    """For a current, the band that has its reactive part: all that a bank's step changes."""
    zero: float = 0.0
    """The row's value for a reading of zero."""
    rules: tuple[Rule, ...] = ()
    """All those of a RegControl or CapControl are on one of its rows."""


def steps_of(controls: Sequence[Control], positions: Sequence[ControlPosition]) -> Ints:
    """For each control. One that `positions` leaves out stays where it is."""
    place = {(c.present.name.lower(), c.present.winding): k for k, c in enumerate(controls)}
    steps = np.zeros(len(controls), dtype=int)
    for position in positions:
        if (k := place.get((position.name.lower(), position.winding))) is None:
            raise InputError(
                f"The result has a position for {position.name}, which no control of this feeder "
                "moves. Give the feeder that was solved, or solve this one."
            )
        steps[k] = controls[k].steps_to(position)
    return steps
