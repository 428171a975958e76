"""How much of a range is proved, and whether OpenDSS bears the proof's model out."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.proof import Proof
from dss_flexbound.proof import tuning
from dss_flexbound.proof.choices import SOURCE, Choices
from dss_flexbound.proof.powers import TooWide
from dss_flexbound.proof.prover import Prover
from dss_flexbound.proof.rectangles import Rectangles
from dss_flexbound.proof.region import Region, entries_at
from dss_flexbound.proof.scope import obstacles


class NotCovered(Exception):
    """Its arguments say why nothing can be proved."""

    def as_proof(self) -> Proof:
        return Proof(dp_plus_kw=0.0, dp_minus_kw=0.0, share=0.0, obstacles=self.args)


def proved_part(
    plant: Plant, monitored: Monitored, setpoints: Floats, headroom_kw: Floats, range_kw: Floats
) -> Proof:
    """`range_kw` is Δp+ and −Δp−, and `monitored` has the promised limits."""
    try:
        claim = Claim(plant, monitored, setpoints, headroom_kw)
        ends_kw = [
            kw if claim.holds(direction, kw) else claim.widest_below(direction, kw)
            for direction, kw in enumerate(range_kw)
        ]
        return claim.proof(np.array(ends_kw), range_kw)
    except NotCovered as reasons:
        return reasons.as_proof()


class Claim:
    """Ranges under one set of setpoints and device limits. `pause` is called between steps."""

    def __init__(
        self,
        plant: Plant,
        monitored: Monitored,
        setpoints: Floats,
        headroom_kw: Floats,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        if found := tuple(obstacles(plant.point, setpoints, headroom_kw)):
            raise NotCovered(*found)
        self._plant, self._monitored = plant, monitored
        self._setpoints, self._headroom_kw = setpoints, headroom_kw
        try:
            idle = plant.flow(0 * headroom_kw[0], setpoints)
            self.prover = Prover(plant.point, monitored, setpoints, idle.volts, pause)
        except (ConvergenceError, TooWide):
            raise NotCovered("The power flow has no regular solution at these setpoints.") from None
        self._closeness = tuning.CLOSE_SHARE * (1 if self.prover.recentres else 8)
        if not self.prover.expansion.is_accurate:
            raise NotCovered(
                "Rounding errors in this network exceed the proof's margin for them. Look for a "
                "part without a ground, or a switch of almost no impedance."
            )

    def choices(self, direction: int, total_kw: float) -> Choices:
        return Choices.of(self._plant.point, direction, self._headroom_kw[direction], total_kw)

    def holds(self, direction: int, total_kw: float) -> bool:
        return not self.prover.excess(self.choices(direction, total_kw)).any()

    def widest_below(self, direction: int, failed_kw: float) -> float:
        """An end that is proved, by ever longer steps down and then by bisection."""
        low, high, step = failed_kw, failed_kw, 2 * self._closeness * failed_kw
        while not self.holds(direction, low := max(low - step, 0.0)):
            if not low:
                raise NotCovered(
                    "No range is proved, not even an empty one: with no dispatch, the bounds "
                    "already reach a limit."
                )
            high, step = low, 2.5 * step
        return self.widest_between(direction, low, high)

    def widest_between(self, direction: int, low: float, high: float) -> float:
        """`low` has been proved."""
        close = self._closeness * high
        while high - low > close:
            middle = (low + high) / 2
            low, high = (middle, high) if self.holds(direction, middle) else (low, middle)
        return low

    def proof(self, ends_kw: Floats, of_kw: Floats) -> Proof:
        """The record for ends that have been proved, once OpenDSS has replayed some splits."""
        difference = max(self._differences(ends_kw))
        if not difference <= tuning.AGREEMENT_PU:
            raise NotCovered(
                f"OpenDSS differs from the proof's model by {difference:.1e} pu, so the model "
                "does not describe this circuit."
            )
        return Proof(
            dp_plus_kw=ends_kw[0],
            dp_minus_kw=0.0 - ends_kw[1],
            share=ends_kw.sum() / of_kw.sum() if of_kw.sum() else 1.0,
            largest_difference_pu=difference,
        )

    def _differences(self, ends_kw: Floats) -> Iterator[float]:
        """How far the fixed point moves OpenDSS's solution, for each of a few splits."""
        base, matrix = self.prover.expansion, self.prover.matrix
        for direction, total_kw in enumerate(ends_kw):
            choices = self.choices(direction, total_kw)
            for x in self._splits(choices):
                is_set = (choices.counted > 0) | (choices.resource == SOURCE)
                dp_kw, source = choices.change(x * is_set, len(base.dp_kw))
                difference = np.inf
                with suppress(ConvergenceError, TooWide):
                    volts = self._plant.flow(dp_kw, self._setpoints, source_error=source).volts
                    epsilon = base.pairs.incidence @ volts / base.volts - 1
                    ours = base.watched.at(entries_at(base, epsilon, dp_kw, source))
                    difference = np.abs(np.abs(ours) - np.abs(matrix @ volts)).max()
                yield float(difference)

    def _splits(self, choices: Choices) -> Iterator[Floats]:
        """An even one, and the worst for the highest and for the lowest voltage."""
        base, count = self.prover.expansion, self._monitored.voltage_count
        room_kw = choices.high * choices.counted
        yield room_kw * min(1.0, choices.total_kw / max(room_kw.sum(), 1e-12))
        region = Region(base, choices, 0 * room_kw, Rectangles.of(base.epsilon.offset))
        idle = base.watched.offset.real[:count]
        for row, sign in ((idle.argmax(), 1), (idle.argmin(), -1)):
            yield region.knapsack.best(region.upper(base.watched.rows[row, :1], (sign,))[0][1][0])
