"""The price and the load level, by which generators and storage switch themselves.

OpenDSS reads both from their curves only in the `Solve` of a time series, and not when the clock
is set. The load level is the default shape times the growth and, but in yearly mode, `loadmult`.
"""

import math

import numpy as np

from dss_flexbound.opendss.circuit.solution import CONTROL_MODES, Change
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import Settings, edit_command, numbers, quoted

_PRICED_MODES = ("daily", "yearly", "peakday")
_BEYOND_ANY_LEVEL = 1e30


def followers(engine: Engine) -> dict[str, str]:
    """The devices that follow a signal, each with "price" or "level"."""
    signals = {"p": "price", "l": "level"}
    names = (*engine.elements("Generator"), *engine.elements("Storage"))
    initials = {name: engine.properties(name, "DispMode")[0][:1].lower() for name in names}
    return {name: signals[initial] for name, initial in initials.items() if initial in signals}


def curves(engine: Engine, mode: str | None) -> dict[str, str]:
    """The full name of the curve of each signal that a device follows in this time series."""
    followed, found = set(followers(engine).values()) if mode else set(), {}
    if "price" in followed and mode in _PRICED_MODES and (name := engine.command("get pricecurve")):
        found["price"] = f"PriceShape.{name}"
    if "level" in followed:
        option = "defaultyearly" if mode == "yearly" else "defaultdaily"
        found["level"] = f"LoadShape.{engine.command(f'get {option}')}"
    return found


def refresh_commands(engine: Engine) -> list[str]:
    """A time step of no length and without controls, if any device follows a signal."""
    if not followers(engine):
        return []
    controls, setting = CONTROL_MODES[engine.setting("ControlMode")], engine.setting
    return [
        "Set ControlMode=off Number=1 StepSize=0",
        "Solve",
        f"Set ControlMode={controls} Number={setting('Number')} "
        f"StepSize={setting('StepSize'):.12g}",
    ]


def stand_in(engine: Engine, mode: str | None, hour: float) -> Change:
    """The same effect without a time step, which a user's monitors and meters would record.

    The load level cannot be written, so each threshold is moved to the side of it on which it lies.
    """
    followed = curves(engine, mode)
    commands, reverse, notes = list[str](), list[str](), list[str]()
    if curve := followed.get("price"):
        own, price = engine.command("get pricesignal"), _value_at(engine, curve, "price", hour)
        if math.isclose(float(own), price, rel_tol=1e-5):
            del followed["price"]
        else:
            commands.append(f"Set PriceSignal={price!r}")
            reverse.append(f"Set PriceSignal={own}")
            notes.append(f"The price is {price:g} on {curve}; the engine still has {float(own):g}.")
    level = _level(engine, followed["level"], mode, hour) if "level" in followed else 0.0
    for name, signal in followers(engine).items() if followed else ():
        if signal not in followed:
            continue
        is_storage = name.startswith("Storage.")
        keys = ("DischargeTrigger", "ChargeTrigger") if is_storage else ("DispValue",)
        own_values = dict(zip(keys, map(float, engine.properties(name, *keys)), strict=True))
        back: Settings = {**own_values} if signal == "level" else {}
        if back:
            moved = {key: _moved(key, value, level) for key, value in own_values.items()}
            commands.append(edit_command(name, {**moved}))
        if is_storage:
            back["State"] = engine.properties(name, "State")[0]
        reverse += [edit_command(name, back)] if back else []
    return Change(commands, reverse, notes)


def _moved(key: str, threshold: float, level: float) -> float:
    """A threshold that acts at any level as this one does at `level`. Zero switches one off."""
    is_above = threshold >= level if key == "DischargeTrigger" else threshold > level
    return threshold and (_BEYOND_ANY_LEVEL if is_above else -_BEYOND_ANY_LEVEL)


def _level(engine: Engine, shape: str, mode: str | None, hour: float) -> float:
    year, percent, load = (
        float(engine.command(f"get {k}")) for k in ("year", "%growth", "loadmult")
    )
    growth = (1 + percent / 100) ** (year - 1) if year else 1.0
    return (1.0 if mode == "yearly" else load) * growth * _value_at(engine, shape, "mult", hour)


def _value_at(engine: Engine, shape: str, member: str, hour: float) -> float:
    """The nearest of evenly spaced points, or between uneven ones. The curve repeats."""

    def ask(name: str) -> str:
        return engine.command(f"? {quoted(f'{shape}.{name}')}")

    values, interval = numbers(ask(member)), float(ask("interval"))
    if len(values) < 2:
        return values[0] if values else float(member == "mult")
    steps = member == "mult" and ask("interpolation").lower() == "edge"
    if interval > 0:
        point = math.floor(hour / interval) if steps else round(hour / interval)
        return values[(point - 1) % len(values)]
    hours = numbers(ask("hour"))
    hour = hour % hours[-1] if hour > hours[-1] else hour
    if steps:
        return values[max(int(np.searchsorted(hours, hour, side="right")) - 1, 0)]
    return float(np.interp(hour, hours, values))
