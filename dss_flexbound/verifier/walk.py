"""Power flows that follow one another, each starting from a solution that was reached before.

Where a load's power jumps, a dispatch can have two solutions, and the way to it decides. So every
trial starts from another, and remembers the way: none is reached by a push from outside.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.model.plant import Flow, Plant
from dss_flexbound.opendss.circuit.jumps import EDGES, jumping
from dss_flexbound.opendss.network.layout import branch_pu
from dss_flexbound.verifier.tuning import MOST_REMEMBERED
from dss_flexbound.verifier.uncertainty_set import Errors


@dataclass(frozen=True, eq=False)
class Step:
    """A dispatch with its errors."""

    dp_kw: Floats
    errors: Errors

    @property
    def change_kw(self) -> Floats:
        """How far each resource truly is from the operating point."""
        return self.dp_kw + self.errors.effect_kw

    def toward(self, other: "Step", share: float) -> "Step":
        dp_kw = self.dp_kw + share * (other.dp_kw - self.dp_kw)
        return Step(dp_kw, self.errors.toward(other.errors, share))


@dataclass(frozen=True, eq=False)
class Trial(Step):
    """A step, and the power flow that OpenDSS found for it."""

    direction: Direction
    flow: Flow
    way: tuple[Step, ...] = ()
    """From the operating point to this step: those at which a load jumped or a control moved."""
    stepwise: bool = False
    """Whether regulators move one tap at a time when they react to it."""
    carried: bool = False
    """Whether the controls started where earlier steps left them, and not at the result's."""

    @property
    def move_kw(self) -> Floats:
        return np.abs(self.dp_kw)

    @property
    def key(self) -> bytes:
        return (np.r_[self.dp_kw, self.errors.kw, self.errors.source] + 0.0).tobytes()


class NoSolution(Exception):
    """A step has no power flow solution, which ends the search."""

    def __init__(self, step: Step, cause: str) -> None:
        self.step, self.cause, self.carried = step, cause, False
        self.way: tuple[Step, ...] = (step,)


def direction_of(step: Step) -> Direction:
    if isinstance(step, Trial):
        return step.direction
    return "up" if step.dp_kw.sum() > 0 else "down"


def flow_of(
    plant: Plant,
    setpoints: Floats | None,
    step: Step,
    guess_kvar: Floats | None = None,
    controls: bool = False,
    stepwise: bool = False,
) -> Flow:
    return plant.flow(
        step.dp_kw,
        setpoints,
        controls=controls,
        stepwise=stepwise,
        guess_kvar=guess_kvar,
        error_kw=step.errors.kw if step.errors.kw.any() else None,
        source_error=step.errors.source,
    )


class Walk:
    """Solves steps on a plant. Unless it `rewinds`, each starts from the one just before."""

    def __init__(self, plant: Plant, setpoints: Floats, *, rewinds: bool = True) -> None:
        self.plant, self.setpoints, self.rewinds = plant, setpoints, rewinds
        self._branches = branches = plant.point.network.branches
        self.branch, edge = np.nonzero(jumping(branches))
        """Of each jump: the branch, the edge of its band, and 1 for an upper edge or else −1."""
        self.edge_pu, self.outward = branches.band_pu[self.branch, edge], 2 * edge - 1
        self.cycling: dict[str, None] = {}
        """The devices at whose jump a step had no steady state."""
        self._last: Trial | None = None

    def beyond_pu(self, volts: Complexes) -> Floats:
        """How far each jump's branch is outside its band."""
        return self.outward * (branch_pu(self._branches, volts)[self.branch] - self.edge_pu)

    def sides(self, volts: Complexes) -> Bools:
        return self.beyond_pu(volts) > 0

    def jumped(self, volts: Complexes, devices: Sequence[str]) -> list[tuple[str, str, float]]:
        """Device, property and value of each edge that is passed here, and not at the start."""
        found = np.flatnonzero(self.sides(volts) & ~self.sides(self.plant.point.network.volts))
        names = (devices[k] for k in self._branches.device[self.branch[found]])
        keys = (EDGES[int(each > 0)] for each in self.outward[found])
        return list(dict.fromkeys(zip(names, keys, self.edge_pu[found].tolist(), strict=True)))

    def solve(self, step: Step, direction: Direction, near: Trial | None = None) -> Trial:
        """Start from `near`, or else from the last trial. Raises `NoSolution`."""
        start = near if near and self.rewinds else self._last
        volts = start.flow.volts if start else self.plant.point.network.volts
        flow = self._flow(step, volts, near.flow.q_kvar if near else None)
        self.cycling |= dict.fromkeys(flow.cycling)
        way, own = start.way if start else (), Step(step.dp_kw, step.errors)
        has_turned = flow.control_moves or (self.sides(flow.volts) != self.sides(volts)).any()
        # A trial's own step gives way to the next, unless it turned something and so stands twice.
        way = (*way, own, own) if has_turned else (*way[:-1], own)
        self._last = Trial(step.dp_kw, step.errors, direction, flow, way[-MOST_REMEMBERED:])
        return self._last

    def _flow(self, step: Step, volts: Complexes, guess_kvar: Floats | None) -> Flow:
        if self.rewinds:
            # A second attempt starts afresh, so that a poor start is not taken for a collapse.
            with suppress(ConvergenceError):
                self.plant.start_from(volts)
                return flow_of(self.plant, self.setpoints, step, guess_kvar)
        try:
            return flow_of(self.plant, self.setpoints, step)
        except ConvergenceError as error:
            raise NoSolution(step, str(error)) from error
