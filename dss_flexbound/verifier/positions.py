"""The taps and capacitor states at which a result is to be judged."""

from collections import Counter

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.controls import steps_of
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.matching import some
from dss_flexbound.core.results.result import Result


def at_positions(plant: Plant, result: Result) -> Plant:
    """The feeder at the result's `control_positions`, if its options allow those."""
    controls, options = plant.point.controls, plant.point.options
    positions = result.control_positions or ()
    if options.controls != "optimal":
        if positions:
            raise InputError(
                f"The result has control_positions, which controls={options.controls} does not "
                "take. Set its controls to optimal, or remove the positions."
            )
        return plant
    if controls and not positions:
        raise InputError(
            "The result has controls=optimal but no control_positions, so its taps and capacitor "
            "states are unknown. Give the whole output of `solve --json`."
        )
    counts = Counter((each.name.lower(), each.winding) for each in positions)
    if repeated := [name for (name, _), count in counts.items() if count > 1]:
        raise InputError(f"The result has several positions for {some(repeated)}. Keep one.")
    steps, most = steps_of(controls, positions), options.max_tap_steps
    for control, moved in zip(controls, abs(steps).tolist(), strict=True):
        if control.tap_step and most is not None and moved > most:
            raise InputError(
                f"The result moves {control.present.name} by {moved} steps, and its max_tap_steps "
                f"is {most}. Give a nearer tap, or raise max_tap_steps."
            )
    return plant.with_steps(steps) if steps.any() else plant
