"""Which of a model's shapes apply, and at what time."""

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.engines.engine import Engine

SNAPSHOT = 0
SHAPE_MODES = {"daily": 1, "yearly": 2, "duty": 6}
TIME_SERIES = {number: name for name, number in SHAPE_MODES.items()} | {5: "peakday", 16: "time"}
_CONTROL_MODES = {-1: "off", 0: "static", 1: "event", 2: "time", 3: "multirate"}

Shapes = set[tuple[str, str, str]]
"""The daily, yearly and duty shape of each element that has any."""


def shapes_in_use(engine: Engine) -> Shapes:
    kinds = (*DEVICE_KINDS, "Vsource", "StorageController")
    names = (name for kind in kinds for name in engine.elements(kind))
    found = (engine.properties(name, *SHAPE_MODES) for name in names)
    return {(daily, yearly, duty) for daily, yearly, duty in found if daily or yearly or duty}


def present_hour(engine: Engine) -> float:
    return engine.setting("Hour") + engine.setting("Seconds") / 3600


def hour_commands(engine: Engine, hour: float) -> list[str]:
    """They put the clock at that hour. A change of mode alone would reset the control mode."""
    if not (shapes := shapes_in_use(engine)):
        raise InputError(
            "`hour` (--hour) picks a time on the model's shapes, and no element has one. "
            "Leave it out, or give the loads and PV a `daily` or `yearly` shape."
        )
    whole, seconds = divmod(round(3600 * hour, 6), 3600)
    return [
        f"Set Mode={_mode_for(shapes, TIME_SERIES.get(engine.setting('Mode')), hour)}",
        f"Set ControlMode={_CONTROL_MODES[engine.setting('ControlMode')]}",
        f"Set Hour={whole:.0f} Sec={seconds:.12g}",
    ]


def refuse_other_hour(engine: Engine, hour: float) -> None:
    """A live circuit's clock is its user's."""
    if engine.setting("Mode") == SNAPSHOT or abs(present_hour(engine) - hour) > 1e-6:
        raise InputError(
            "`hour` cannot move the clock of a live circuit. Set its mode and hour in your "
            "engine, or give the path of the script."
        )


def time_notes(engine: Engine, asked: float | None, private: bool, has_shapes: bool) -> list[str]:
    """What time the operating point is for, where it could be for another."""
    how = "--hour chooses" if private else "Your engine's clock, or --hour on a script, chooses"
    if (mode := TIME_SERIES.get(engine.setting("Mode"))) is None:
        unused = f"The model is in snapshot mode, which ignores its shapes. {how} a time on them."
        return [unused] if has_shapes else []
    hour = present_hour(engine)
    hours, minutes = divmod(round(60 * hour) % 1440, 60)
    time = f"This is for hour {hour:.6g} ({hours:02}:{minutes:02}) in {mode} mode"
    if asked is not None:
        return [f"{time}, as --hour asks."]
    return [f"{time}, where the model's clock stands. {how} another."]


def _mode_for(shapes: Shapes, own: str | None, hour: float) -> str:
    """Yearly mode repeats the daily shape of an element that has no other; daily mode does not."""
    daily, yearly, duty = (any(column) for column in zip(*shapes, strict=True))
    if duty and (own == "duty" or not (daily or yearly)):
        return "duty"
    if own == "yearly" or not daily or (hour > 24 and any(y and y != d for d, y, _ in shapes)):
        return "yearly"
    return "yearly" if own != "daily" and any(y and not d for d, y, _ in shapes) else "daily"
