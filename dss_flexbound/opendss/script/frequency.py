"""Elements that were made for another frequency than the model is solved at."""

import math
from collections.abc import Sequence

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import listed, note
from dss_flexbound.opendss.script.reader import Command, located
from dss_flexbound.opendss.syntax import fields

_OPTIONS = ("defaultbasefrequency", "basefrequency", "frequency")
_BRANCH_KINDS = ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor")


def check_frequency(engine: Engine, commands: Sequence[Command] | None) -> list[str]:
    """Refuse a frequency that leaves a source dead or is in doubt; and notes on the rest.

    `commands` built the model, and are None for a live circuit.
    """
    if commands is not None and not any("freq" in each.text.lower() for each in commands):
        return []
    hertz = float(engine.command("get frequency"))
    late, made_before = _late_setting(commands or ())

    def others(kinds: Sequence[str], member: str = "basefreq") -> dict[str, float]:
        found: dict[str, float] = {}
        for kind in kinds:
            elements = engine.elements(kind)
            found |= zip(elements, engine.numbers(kind, elements, member)[0].tolist(), strict=True)
        return {name: own for name, own in found.items() if not math.isclose(own, hertz)}

    branches, devices = others(_BRANCH_KINDS), others(DEVICE_KINDS)
    doubtful = others(["Vsource"], "frequency")
    doubtful |= {name: own for name, own in branches.items() if name.lower() in made_before}
    for name, own in doubtful.items():
        problem = f"The model is solved at {hertz:g} Hz, but {name} was made for {own:g} Hz."
        if late:
            remedy = f"Move this line above `New Circuit`, as `Set DefaultBaseFrequency={hertz:g}`."
            raise InputError(located(late.path, late.line, f"{problem} {remedy}"))
        raise InputError(
            f"{problem} Put `Set DefaultBaseFrequency` with the right one above `New Circuit`, "
            "and give the source no other."
        )
    # Their power does not depend on it, but the admittance from which that is read does.
    if devices and commands is None:
        raise InputError(
            f"The model is solved at {hertz:g} Hz. Give {listed(list(devices))} that `basefreq`."
        )
    for name in devices:
        engine.edit(name, "basefreq", hertz)
    return [
        *note(f"Given the model's {hertz:g} Hz as `basefreq`, at the same power", list(devices)),
        *note(
            f"OpenDSS scales their reactances to the model's {hertz:g} Hz",
            [f"{name} (basefreq={own:g})" for name, own in branches.items()],
        ),
    ]


def _late_setting(commands: Sequence[Command]) -> tuple[Command | None, set[str]]:
    """The line that changes the circuit's frequency last, and the elements made before it."""
    late, values, made, made_before = None, set[str](), list[str](), set[str]()
    for command in commands:
        if command.text.startswith("clear"):
            late, made, made_before = None, [], set()
        elif command.text.startswith("new"):
            made.append(fields(command.text[:200])[1].value.lower())
        elif command.text.startswith(("set ", "solve ")):
            given = {field.value for field in fields(command.text) if field.name in _OPTIONS}
            if given - values and any(name.startswith("circuit.") for name in made):
                late, made_before = command, set(made)
            values = given or values
    return late, made_before
