"""The limits that envelopes promise."""

from collections.abc import Sequence
from dataclasses import replace

from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.results.entries import AtRisk
from dss_flexbound.core.results.promise import promising

_FAR_PU = 10.0


def envelope_promise(monitored: Monitored, at_risk: Sequence[AtRisk] = ()) -> Monitored:
    """The true limits, relaxed by these entries alone.

    A range may leave a node that is out of limits where it is. Envelopes may not, as the exports
    that took it there are theirs to limit. An allowance is part of the entries.
    Nor do they promise that any power is delivered.
    """
    groups = (
        replace(each, lower=each.lower - _FAR_PU, upper=each.upper + _FAR_PU)
        if each.quantity.is_delivery
        else each
        for each in monitored.groups
    )
    monitored = replace(monitored, groups=tuple(groups))
    middle = (monitored.true_lower + monitored.true_upper) / 2
    return promising(replace(monitored, own=middle, undispatched=None, allowance_pu=0.0), at_risk)
