"""Setpoints as the inverters' own settings, in a script for plain OpenDSS."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.plant import OperatingPoint, Plant, plant_for
from dss_flexbound.core.modes import MODES, StandardMode
from dss_flexbound.opendss.controls.positions import (
    INVERTER_KINDS,
    OFF,
    OTHER_KINDS,
    STATIC,
    enabled_controls,
    followers_of,
)
from dss_flexbound.opendss.devices.setpoints import inverter_settings
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.invcontrol import curve_controls, settling
from dss_flexbound.opendss.export.opening import Opening, section
from dss_flexbound.opendss.positive_sequence import for_plain_opendss
from dss_flexbound.opendss.syntax import Settings, array, edit_command


def setpoint_commands(
    engine: Engine,
    edits: Edits,
    plant: Plant,
    additions: Sequence[str],
    setpoints: Floats,
    positions: Sequence[ControlPosition],
) -> list[str]:
    """The commands that follow the model. Call this before any power flow; it runs one."""
    script = SetpointScript(engine, edits, plant, additions)
    return script.commands(setpoints, positions)[plant.point.options.controls == "live"]


class SetpointScript:
    """Make it during the hold, before the first flow."""

    def __init__(
        self, engine: Engine, edits: Edits, plant: Plant, additions: Sequence[str]
    ) -> None:
        self._parts = engine, edits, plant, Opening(engine, edits, plant.point, additions)

    def commands(
        self, setpoints: Floats, positions: Sequence[ControlPosition]
    ) -> tuple[list[str], list[str]]:
        """With regulators and capacitors frozen, and live. Call it before any control reacts."""
        engine, edits, plant, opening = self._parts
        parts = _commands(engine, edits, plant, opening, setpoints, positions)
        first, last = (for_plain_opendss(engine, each) for each in parts)
        # They stay enabled: one with a remote bus helps to order the nodes that `MonBus` counts.
        regulators = enabled_controls(engine, ("RegControl",))
        freeze = [edit_command(name, {"MaxTapChange": 0}) for name in regulators]
        freeze += _disabled(enabled_controls(engine, ("CapControl",)))
        comment = "Regulators and capacitors are frozen. To free them, delete these lines."
        frozen = [*first, *section(comment, freeze), *last]
        # The script turns the controls on, for its curves. Those of this model must still rest.
        return frozen, frozen if engine.setting("ControlMode") == OFF else [*first, *last]


def _commands(
    engine: Engine,
    edits: Edits,
    plant: Plant,
    opening: Opening,
    setpoints: Floats,
    positions: Sequence[ControlPosition],
) -> tuple[list[str], list[str]]:
    """Those before and after the place where regulators and capacitors may be frozen."""
    point, setting = plant.point, engine.setting
    own_mode, others = setting("ControlMode"), enabled_controls(engine, OTHER_KINDS)
    inverter_controls = enabled_controls(engine, INVERTER_KINDS)
    plant = plant_for(plant, point.options, positions)
    inverters = opening.inverters
    is_kept = _keeps_own_control(point)
    kept = {name.lower() for name in compress(inverters, is_kept)}
    steps = settling(engine, plant.point, setpoints)
    curves = curve_controls(engine, plant.point, setpoints, ~is_kept, steps)
    inverter_edits = list(_restricted(engine, inverter_controls, kept, steps))
    plant.flow(np.zeros_like(point.resources.p_kw), setpoints)
    powers = dict.fromkeys(
        [*edits.fleet_commands(), *edits.commands(compress(inverters, ~is_kept))]
    )
    given = zip(inverters, inverter_settings(plant.point.inverters, setpoints), strict=True)
    settings = [
        edits.setpoint_command(name, each)
        for name, each in given
        if each and name.lower() not in kept
    ]
    return [
        *opening.preparation(),
        # What these controls do cannot all be written down, so they do it once more.
        *(opening.solves() if own_mode != OFF and (inverter_controls or others) else ()),
    ], [
        *section("The range holds with these controls at rest.", _disabled(others)),
        *section(
            "The setpoints replace these controls, except on any inverters listed.", inverter_edits
        ),
        *section(
            "Controls act at once, and on no clock. A solve empties their queue.",
            [] if own_mode == STATIC else ["Set ControlMode=static", "Solve"],
        ),
        *opening.positions(),
        *section("Active power as at the operating point.", list(powers)),
        *section("The setpoints.", settings),
        *section(
            "The curves. Volt-var is in shares of its inverter's kvarMax and kvarMaxAbs.\n"
            "MonBus counts a bus's nodes in the order in which the model first names them.",
            curves,
        ),
        *section(
            "The range was checked with these inverters, which take no part, held at their kvar.\n"
            "To hand them back to their own controls, remove the ! below.",
            list(_handing_back(engine, point, inverter_controls, inverters, kept)),
        ),
        *section(
            "Solve, and let the clock run again.",
            ["Solve", f"Set Number={setting('Number')} StepSize={setting('StepSize'):.12g}"],
        ),
    ]


def _disabled(controls: list[str]) -> list[str]:
    return [edit_command(name, {"Enabled": "no"}) for name in controls]


def _keeps_own_control(point: OperatingPoint) -> Bools:
    """The inverters that follow the model's own curves, and were given no setpoint."""
    inverters, takes_part = point.inverters, point.options.participation()
    keeps = np.zeros(len(inverters.index), dtype=bool)
    for k, _ in inverters.own_curves:
        is_own = point.options.setpoints == "model" or not takes_part(point.resources.names[k])
        keeps[k] = is_own and not isinstance(MODES[inverters.modes[k]], StandardMode)
    return keeps


def _restricted(
    engine: Engine, controls: list[str], kept: set[str], steps: Settings
) -> Iterator[str]:
    for control in controls:
        followers = followers_of(engine, control)
        if not (left := [name for name in followers if name.lower() in kept]):
            yield from _disabled([control])
        else:
            yield edit_command(control, {"DERList": array(left), **steps})


def _handing_back(
    engine: Engine, point: OperatingPoint, controls: list[str], inverters: list[str], kept: set[str]
) -> Iterator[str]:
    """As comments, because the voltages would then differ from those that were checked."""
    taken = {name.lower() for name in filter(point.options.participation(), inverters)}
    for control in controls:
        rest = [name for name in followers_of(engine, control) if name.lower() not in taken]
        if {name.lower() for name in rest} - kept:
            yield f"! {edit_command(control, {'Enabled': 'yes', 'DERList': array(rest)})}"
