"""A feeder held at one interval after another, with no dispatch in between."""

from collections.abc import Iterator, Sequence

from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.plant import HeldCircuit


def held_in_turn(
    feeder: Feeder, options: Options, times_s: Sequence[int], step_s: int, *, follows_shapes: bool
) -> Iterator[HeldCircuit]:
    """Each plant holds until the next is asked for. Without shapes, the clock stays as it is."""
    feeder.prepare(options)
    for time_s in times_s:
        if follows_shapes:
            feeder.step_to(time_s, step_s)
        with feeder.hold(options) as plant:
            yield plant
