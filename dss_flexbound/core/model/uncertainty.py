"""How far the true feeder may differ from the one that is assumed."""

from dataclasses import dataclass, fields

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats


@dataclass(frozen=True)
class Extremes:
    """The errors at which a resource's response ends or turns. Arrays are (extreme, resource).

    A load has two: more and less. A PV system has more where its inverter starts, stops or
    reaches its kVA. An extreme that a resource lacks is all zeros.
    """

    error_kw: Floats
    """The error in the load, or in the power that the sun makes available."""
    effect_kva: Complexes
    """The change in injection: Δp, and j times any Δq beyond what follows from Δp."""
    cost: Floats
    """The error as a share of its bound, which is what it takes of the budget."""
    is_step: Bools
    """Whether an inverter starts or stops there, so that a part of the error does not do part."""

    @staticmethod
    def linear(error_kw: Floats, bound_kw: Floats) -> "Extremes":
        """For errors that pass straight into the injection."""
        cost = np.abs(error_kw) / np.maximum(bound_kw, 1e-300)
        return Extremes(error_kw, error_kw + 0j, cost, np.zeros(error_kw.shape, dtype=bool))

    @staticmethod
    def side_by_side(parts: "list[Extremes]") -> "Extremes":
        """Join those of several groups of resources, and leave out extremes that none has."""
        most = max(len(part.cost) for part in parts)
        columns = [
            np.hstack(
                [np.pad(getattr(p, f.name), ((0, most - len(p.cost)), (0, 0))) for p in parts]
            )
            for f in fields(Extremes)
        ]
        used = columns[0].any(axis=1) | (np.arange(most) == 0)
        return Extremes(*(column[used] for column in columns))


@dataclass(frozen=True)
class Uncertainty:
    """Errors add to whatever a resource is dispatched to, and its reactive power follows."""

    extremes: Extremes
    budget: float
    """The resources' errors, each as a share of its bound, add up to no more than this."""
    source: float
    """The share by which the voltage of all sources together may be higher or lower."""
    reach_kw: Floats
    """(up or down, resource): how far dispatch and error together can move it."""

    @property
    def budget_binds(self) -> bool:
        return bool(self.extremes.cost.max(axis=0).sum() > self.budget)

    @property
    def largest_kva(self) -> Floats:
        """By resource, the size of the largest effect."""
        return np.abs(self.extremes.effect_kva).max(axis=0)
