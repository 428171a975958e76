"""The kinds of watched quantity. Each is attacked by itself, so that none hides another."""

from dataclasses import dataclass

from dss_flexbound.core.plant import OperatingPoint


@dataclass(frozen=True)
class Aim:
    """Some rows of the guarded plant's watch."""

    rows: range
    counts: bool
    """Whether passing a limit breaks the promise. Leaving a deadband only moves a control."""
    are_currents: bool = False


def aims_of(point: OperatingPoint) -> list[Aim]:
    """The voltages first, then each kind of guard."""
    aims = [Aim(range(len(point.watch.names)), counts=True)]
    for guards in point.guards:
        if guards.names:
            start = aims[-1].rows.stop
            rows = range(start, start + len(guards.names))
            aims.append(Aim(rows, not guards.are_deadbands, guards.are_currents))
    return aims
