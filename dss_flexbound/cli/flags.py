"""The flags that fill `Options`, for every command that solves."""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin

import click

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.options import Options

_Command = TypeVar("_Command", bound=Callable[..., Any])

# Field of `Options`: flag, name of its value, help. Types and defaults come from the field.
_FLAGS: dict[str, tuple[str, str | None, str]] = {
    "mode": ("--mode", None, "What inverters hold: a power factor, kvar or a volt-var curve."),
    "v_min_pu": ("--vmin", "PU", "Lower voltage limit."),
    "v_max_pu": ("--vmax", "PU", "Upper voltage limit."),
    "load_flex": ("--load-flex", "SHARE", "How far each load may move, either way."),
    "method": ("--method", None, "Solution method."),
    "strict": ("--strict", None, "Apply the limits also to nodes that are already outside them."),
    "reactive_reserve": (
        "--reactive-reserve",
        "SHARE",
        "Share of each inverter's kVA that is kept for reactive power; may curtail.",
    ),
    "min_power_factor": ("--min-power-factor", "PF", "Lowest power factor in pf mode."),
    "max_reactive_share": (
        "--max-reactive-share",
        "SHARE",
        "Most kvar per kVA in q and voltvar modes.",
    ),
}


def option_flags(command: _Command) -> _Command:
    """Give a command the flags, which reach it as keywords named after the fields."""
    for name, (flag, metavar, help_text) in reversed(_FLAGS.items()):
        field = Options.model_fields[name]
        is_choice = get_origin(field.annotation) is Literal
        command = click.option(
            flag,
            name,
            type=click.Choice(get_args(field.annotation), False) if is_choice else field.annotation,
            is_flag=field.annotation is bool,
            default=field.default,
            show_default=True,
            metavar=metavar,
            help=help_text,
        )(command)
    return command


def parse_flags(values: Mapping[str, Any]) -> Options:
    """Validate those keywords. Faults are named by the flag that the user typed."""
    try:
        return Options.parse(values, "Bad options")
    except InputError as error:
        fields = rf"\b({'|'.join(_FLAGS)})(?=:)"
        raise InputError(re.sub(fields, lambda match: _FLAGS[match[1]][0], str(error))) from None
