"""The kinds of watched quantity. Each is attacked by itself, so that none hides another."""

from dataclasses import dataclass

from dss_flexbound.core.model.plant import OperatingPoint


@dataclass(frozen=True)
class Aim:
    """Some rows of the guarded plant's watch."""

    rows: range
    counts: bool
    """Whether passing a limit breaks the promise. Leaving a deadband only moves a control."""
    are_currents: bool = False


def aims_of(point: OperatingPoint) -> list[Aim]:
    return [
        Aim(range(rows.start, rows.stop), group.quantity.is_promised, group.quantity.can_reverse)
        for group, rows in point.monitored.spans()
        if group.names
    ]
