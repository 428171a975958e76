"""Settings and states under which a solve at a standing clock is not the feeder's steady state."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.controls.positions import INVERTER_KINDS, OTHER_KINDS, enabled_controls
from dss_flexbound.opendss.coverage.table import OTHER_DEVICES
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.devices.generator import out_of_fuel
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import listed, note
from dss_flexbound.opendss.syntax import Settings, edit_command

CONTROL_MODES = {-1: "off", 0: "static", 1: "event", 2: "time", 3: "multirate"}
_POWER_FLOW_LOADS = 1
_STOPPED_KW = 1e-6
_IMPEDANCE_MODEL, _VOLTAGE_MODEL = 2, 3


@dataclass(frozen=True)
class Change:
    """Commands, those that take them back, and what the user should know of them."""

    commands: Sequence[str] = ()
    reverse: Sequence[str] = ()
    notes: Sequence[str] = ()

    def apply(self, engine: Engine, undo: ExitStack) -> None:
        """Until `undo` closes."""
        if self.commands:
            undo.callback(engine.commands, self.reverse)
            engine.commands(self.commands)


def normal_algorithm(engine: Engine) -> Change:
    """Newton's method has the same solutions, but sees new powers only in control iteration 1."""
    own = engine.command("get algorithm").strip().lower()
    if own == "normal":
        return Change()
    other = [f"Solved with OpenDSS's normal algorithm, in place of algorithm={own}."]
    return Change(["Set Algorithm=normal"], [f"Set Algorithm={own}"], other * (own != "newton"))


def impedance_devices(engine: Engine) -> Change:
    """`loadmodel=admittance` as `model=2` on each device.

    The circuit is the same, but a direct solution would miss every power that a setter writes.
    """
    if engine.setting("LoadModel") == _POWER_FLOW_LOADS:
        return Change()
    kinds = filter(engine.classes().get, ("Storage", *OTHER_DEVICES))
    others = [name for kind in kinds for name in engine.elements(kind)]
    if others := others + _voltage_holders(engine):
        raise InputError(
            f"With loadmodel=admittance, OpenDSS does not give {listed(others)} the power that "
            "is set. `Set loadmodel=powerflow`, and give the loads `model=2`."
        )
    names = [name for kind in DEVICE_KINDS for name in engine.elements(kind)]
    models = {name: engine.properties(name, "model")[0] for name in names}
    return Change(
        [
            "Set LoadModel=powerflow",
            *(edit_command(name, {"model": _IMPEDANCE_MODEL}) for name in models),
        ],
        [
            *(edit_command(name, {"model": own}) for name, own in models.items()),
            "Set LoadModel=admittance",
        ],
        [
            "The model sets loadmodel=admittance, so its loads, PV and generators are "
            "constant impedances (model=2). Their powers are those at their rated voltage."
        ],
    )


def fresh_admittance(engine: Engine) -> Change:
    """Y is built anew at the next solve, if a generator holds its voltage.

    For such a generator, the first solve in a mode renews the devices' own admittances and not Y.
    All solutions are then wrong by the difference, until something else has Y built.
    """
    return Change(["BuildY"] if _voltage_holders(engine) else [])


def stopped_generators(engine: Engine, options: Options) -> Change:
    """OpenDSS runs a generator with an empty tank until the end of the next time step."""
    names, keys = (
        out_of_fuel(engine, options),
        ("Status", "model", "kW", "kvar", "maxkvar", "minkvar"),
    )
    stopped: Settings = {"Status": "fixed", "model": 1, "kW": _STOPPED_KW, "kvar": 0}
    own = {name: dict(zip(keys, engine.properties(name, *keys), strict=True)) for name in names}
    return Change(
        [edit_command(name, stopped) for name in names],
        [edit_command(name, {**own[name]}) for name in names],
        note("Gives nothing, because it has run out of fuel", names, "left_out"),
    )


def static_controls(engine: Engine) -> Change:
    """Controls that wait for the clock act at once, in the order of their delays.

    While the clock stands, `time` never acts, `multirate` acts in part, and `event` moves it.
    """
    own = CONTROL_MODES[engine.setting("ControlMode")]
    if own in ("off", "static"):
        return Change()
    waiting = enabled_controls(engine, ("RegControl", "CapControl", *INVERTER_KINDS, *OTHER_KINDS))
    remark = f"Taken as settled after their delays, though controlmode={own} waits for the clock"
    notes = note(remark, waiting, "held_controls")
    return Change(["Set ControlMode=static"], [f"Set ControlMode={own}"], notes)


def _voltage_holders(engine: Engine) -> list[str]:
    generators = engine.elements("Generator")
    models = engine.numbers("Generator", generators, "model")[0]
    return [name for name, own in zip(generators, models, strict=True) if own == _VOLTAGE_MODEL]
