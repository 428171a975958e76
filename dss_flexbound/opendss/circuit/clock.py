"""Which of a model's shapes apply, and at what time."""

from collections.abc import Iterator

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.circuit import signals
from dss_flexbound.opendss.circuit.solution import CONTROL_MODES
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.syntax import numbers, quoted

SNAPSHOT = 0
SHAPE_MODES = {"daily": 1, "yearly": 2, "duty": 6}
TIME_SERIES = {number: name for name, number in SHAPE_MODES.items()} | {5: "peakday", 16: "time"}
_SHAPED_KINDS = (*DEVICE_KINDS, "Vsource", "Isource", "IndMach012", "WindGen", "StorageController")

Shapes = set[tuple[str, str, str]]
"""The full names of the daily, yearly and duty shape of each element that has any, or ""."""


class Clock:
    """Moves a circuit along its shapes, and says what its time means."""

    def __init__(self, engine: Engine, *, private: bool) -> None:
        self._engine, self._private = engine, private
        self.shapes: Shapes = set()
        self.faults: dict[str, str] = {}
        """Why a shape, named in full and in lower case, cannot be followed."""
        self._hours: dict[str | None, dict[str, float]] = {}
        """By mode, the length of each shape that it follows."""

    def mode_commands(self, hour: float) -> list[str]:
        """They choose the mode that follows the shapes, and keep the control mode."""
        engine, shapes = self._engine, self.shapes
        return [
            f"Set Mode={_mode_for(shapes, _followed(engine), hour) if shapes else 'daily'}",
            f"Set ControlMode={CONTROL_MODES[engine.setting('ControlMode')]}",
        ]

    def hour_commands(self, hour: float) -> list[str]:
        """They put the clock at that hour."""
        engine = self._engine
        self.shapes = shapes_in_use(engine)  # PV may have been added.
        if not self.shapes:
            raise InputError(
                "`hour` (--hour) picks a time on the model's shapes, and no element has one. "
                "Leave it out, or give the loads and PV a `daily` or `yearly` shape."
            )
        whole, seconds = divmod(round(3600 * hour, 6), 3600)
        # Storage starts to charge within one step of its `TimeChargeTrig`.
        step = f" StepSize={engine.setting('StepSize'):.12g}" if time_series(engine) else ""
        return [*self.mode_commands(hour), f"Set Hour={whole:.0f} Sec={seconds:.12g}{step}"]

    def move_to(self, time_s: float) -> None:
        """The price and the load level follow."""
        hour, seconds = divmod(time_s, 3600)
        self._engine.configure(Hour=int(hour), Seconds=seconds)
        if commands := signals.refresh_commands(self._engine):
            self._engine.commands(commands)

    def notes(self, asked: float | None, *, is_stepped: bool) -> list[str]:
        """On the present time, and on shapes that have ended. A faulty shape is refused."""
        engine, private = self._engine, self._private
        notes = [] if is_stepped else _time_notes(engine, asked, private, bool(self.shapes))
        if not private and asked is None:
            return notes
        if (mode := time_series(engine)) not in self._hours or not private:
            self._hours[mode] = _shape_hours(engine, self.shapes)
        hours, now = self._hours[mode], present_hour(engine) * (1 - 1e-6)
        for name in hours:
            if fault := self.faults.get(name.lower()):
                raise InputError(fault)
        ended = [f"{name} ({own:.6g} h)" for name, own in hours.items() if 0 < own < now]
        return notes + note("The clock is past the end of these shapes, so they start again", ended)


def shapes_in_use(engine: Engine) -> Shapes:
    """Where no element has a shape, the curves of the price and the load level that any follows."""
    if found := {each for each in _shapes_of_elements(engine) if any(each)}:
        return found
    daily, yearly = signals.curves(engine, "daily"), signals.curves(engine, "yearly")
    # A yearly load level beside OpenDSS's built-in day shows that a year is meant.
    if daily.get("level", "").lower() == "loadshape.default" and daily != yearly:
        return {("", each, "") for each in yearly.values()}
    return {(each, yearly[signal], "") for signal, each in daily.items()}


def time_series(engine: Engine) -> str | None:
    """The engine's mode, if it follows the clock."""
    return TIME_SERIES.get(engine.setting("Mode"))


def present_hour(engine: Engine) -> float:
    return engine.setting("Hour") + engine.setting("Seconds") / 3600


def refuse_other_hour(engine: Engine, hour: float) -> None:
    """A live circuit's clock is its user's."""
    if engine.setting("Mode") == SNAPSHOT or abs(present_hour(engine) - hour) > 1e-6:
        raise InputError(
            "`hour` cannot move the clock of a live circuit. Set its mode and hour in your "
            "engine, or give the path of the script."
        )


def _time_notes(engine: Engine, asked: float | None, private: bool, has_shapes: bool) -> list[str]:
    """What time the operating point is for, where it could be for another."""
    how = "--hour chooses" if private else "Your engine's clock, or --hour on a script, chooses"
    if (mode := time_series(engine)) is None:
        unused = f"The model is in snapshot mode, which ignores its shapes. {how} a time on them."
        return [unused] if has_shapes else []
    hour = present_hour(engine)
    hours, minutes = divmod(round(60 * hour) % 1440, 60)
    time = f"This is for hour {hour:.6g} ({hours:02}:{minutes:02}) in {mode} mode"
    if asked is not None:
        return [f"{time}, as --hour asks."]
    return [f"{time}, where the model's clock stands. {how} another."]


def _shape_hours(engine: Engine, shapes: Shapes) -> dict[str, float]:
    """How long each shape lasts that the present mode follows; 0 for a single point."""
    mode = time_series(engine)
    followed = _followed(engine)
    column = list(SHAPE_MODES).index(followed) if followed in SHAPE_MODES else 0
    names = {each[column] or each[0] for each in shapes if followed} - {""}
    found = {}
    for name in sorted(names | {*signals.curves(engine, mode).values()}):
        points, interval = (float(*_asked(engine, name, key)) for key in ("npts", "interval"))
        is_uneven = points > 1 and not interval
        ends = _asked(engine, name, "hour") if is_uneven else [points * interval * (points > 1)]
        found[name] = max(ends, default=0.0)
    return found


def _followed(engine: Engine) -> str | None:
    """The mode, or in `time` mode the class of shapes that it is set to follow."""
    if (mode := time_series(engine)) == "time":
        mode = engine.command("get loadshapeclass").lower()
        return mode if mode in SHAPE_MODES else None
    return mode


def _asked(engine: Engine, shape: str, key: str) -> list[float]:
    return numbers(engine.command(f"? {quoted(f'{shape}.{key}')}"))


def _shapes_of_elements(engine: Engine) -> Iterator[tuple[str, str, str]]:
    known = engine.classes()
    for kind in filter(known.get, _SHAPED_KINDS):
        families = {"LoadShape": ""} | ({"TShape": "T"} if kind == "PVSystem" else {})
        for family, initial in families.items():
            keys = [initial + mode for mode in SHAPE_MODES]
            for own in {tuple(engine.properties(name, *keys)) for name in engine.elements(kind)}:
                daily, yearly, duty = (each and f"{family}.{each}" for each in own)
                yield daily, yearly, duty


def _mode_for(shapes: Shapes, own: str | None, hour: float) -> str:
    """Yearly mode repeats the daily shape of an element that has no other; daily mode does not."""
    daily, yearly, duty = (any(column) for column in zip(*shapes, strict=True))
    if duty and (own == "duty" or not (daily or yearly)):
        return "duty"
    if own == "yearly" or not daily or (hour > 24 and any(y and y != d for d, y, _ in shapes)):
        return "yearly"
    return "yearly" if own != "daily" and any(y and not d for d, y, _ in shapes) else "daily"
