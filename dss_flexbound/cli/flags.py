"""The flags that fill `Options`, for every command that solves."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from dss_flexbound.core.errors import InputError

if TYPE_CHECKING:
    from dss_flexbound.core.settings.options import Options

_Command = TypeVar("_Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path, readable=False)
"""Unchecked here, because our own errors say more."""

_PLACES = "PLACE is `customers`, a level such as 0.48kV, or a bus or node, with * for any text."

# Field of `Options`: flag, name of its value, default (or choices, the default first), help.
# Importing `Options` would double the time of `--help`, so a test keeps the two in step.
_FLAGS: dict[str, tuple[str, str | None, Any, str]] = {
    "mode": (
        "--mode",
        None,
        ("pf", "q", "voltvar"),
        "What inverters hold: a power factor, kvar or a volt-var curve.",
    ),
    "v_min_pu": ("--vmin", "PU", 0.95, "Lower voltage limit."),
    "v_max_pu": ("--vmax", "PU", 1.05, "Upper voltage limit."),
    "load_flex": ("--load-flex", "SHARE", 0.2, "How far each load may move, either way."),
    "method": ("--method", None, ("fast", "duality"), "Ours, or the published method."),
    "global_solver": ("--global-solver", None, ("scip", "gurobi"), "For --method duality."),
    "engine": (
        "--engine",
        None,
        ("opendssdirect", "py-dss-interface"),
        "The OpenDSS that runs the model; the second is EPRI's.",
    ),
    "linear": (
        "--linear",
        None,
        False,
        "Solve the linear problem that both methods share, with no AC correction.",
    ),
    "strict": (
        "--strict",
        None,
        False,
        "Apply the limits also to nodes that are already outside them.",
    ),
    "reactive_reserve": (
        "--reactive-reserve",
        "SHARE",
        0.0,
        "Share of each inverter's kVA that is kept for reactive power; may curtail.",
    ),
    "min_power_factor": ("--min-power-factor", "PF", 0.9, "Lowest power factor in pf mode."),
    "max_reactive_share": (
        "--max-reactive-share",
        "SHARE",
        0.44,
        "Most kvar per kVA in q and voltvar modes.",
    ),
    "setpoints": (
        "--setpoints",
        None,
        ("optimal", "model", "unity"),
        "Optimise them, or hold the model's own settings or unity power factor.",
    ),
    "controls": (
        "--controls",
        None,
        ("frozen", "live"),
        "With live, the range also holds once regulators and capacitors have reacted.",
    ),
    "min_device_share": (
        "--min-device-share",
        "SHARE",
        1.0,
        "Each device's own range may be narrowed down to this share of it.",
    ),
    "thermal": ("--thermal", None, False, "Also keep lines and transformers within their ratings."),
    "max_unbalance": (
        "--max-unbalance",
        "SHARE",
        None,
        "Also keep |V2|/|V1| below this at every three-phase bus.",
    ),
    "ratings": ("--ratings", None, ("normal", "emergency"), "Which ratings --thermal keeps."),
    "load_uncertainty": (
        "--load-uncertainty",
        "SHARE",
        0.0,
        "The range holds when each load is off by up to this share.",
    ),
    "sun_uncertainty": ("--sun-uncertainty", "SHARE", 0.0, "The same for each PV system's sun."),
    "source_uncertainty": (
        "--source-uncertainty",
        "SHARE",
        0.0,
        "The same for the source voltage.",
    ),
    "uncertainty_budget": (
        "--uncertainty-budget",
        "N",
        None,
        "How many devices may be off at once.  [default: all]",
    ),
    "duration_s": (
        "--duration",
        "SECONDS",
        None,
        "How long storage must hold any point of its range.  [default: the interval]",
    ),
    "up_weight": (
        "--up-weight",
        "SHARE",
        0.5,
        "Worth of a kW up; a kW down is worth the rest of 1.",
    ),
    "symmetric": ("--symmetric", None, False, "Ask for the same range up and down."),
    "time_limit_s": (
        "--time-limit",
        "SECONDS",
        None,
        "Stop searching then, and give the best range that has passed the check.",
    ),
    "resources": (
        "--resources",
        "TABLE.csv",
        None,
        "Which devices take part, with their bounds and modes.  [default: all loads and PV]",
    ),
    "generators": (
        "--generators",
        "PATTERN",
        (),
        "Generators of this name take part; * stands for any text.",
    ),
    "limits": ("--limit", "PLACE=LOW:HIGH", (), f"Voltage limits of one place. {_PLACES}"),
    "watch": ("--watch", "PLACE", (), "Watch only such places.  [default: all]"),
    "ignore": ("--ignore", "PLACE", (), "Do not watch this place."),
    "add_pv": ("--add-pv", "RATIO", None, "Add this many kW of PV per kW of load."),
    "pv_seed": ("--pv-seed", "N", 0, "Decides which loads get the added PV."),
    "hour": (
        "--hour",
        "H",
        None,
        "Time on the model's daily or yearly shapes.  [default: where the script ends]",
    ),
}
_KINDS = {
    "resources": str,
    "generators": str,
    "limits": str,
    "watch": str,
    "ignore": str,
    "pv_seed": int,
}


def option_flags(without: Collection[str] = ()) -> Callable[[_Command], _Command]:
    """Give a command the flags, which reach it as keywords named after the fields."""

    def decorate(command: _Command) -> _Command:
        for name, (flag, metavar, default, help_text) in reversed(_FLAGS.items()):
            if name in without:
                continue
            kind: Any = bool if default is False else _KINDS.get(name, float)
            if default and isinstance(default, tuple):
                kind, default = click.Choice(default, case_sensitive=False), default[0]
            command = click.option(
                flag,
                name,
                type=kind,
                is_flag=kind is bool,
                multiple=default == (),
                default=default,
                show_default=True,
                metavar=metavar,
                help=help_text,
            )(command)
        return command

    return decorate


def parse_flags(values: Mapping[str, Any]) -> "Options":
    """Validate those keywords. Faults are named by the flag that the user typed."""
    from dss_flexbound.core.settings.options import Options

    try:
        return Options.parse(values, "Bad options")
    except InputError as error:
        fields = rf"(?<![.\w])({'|'.join(_FLAGS)})(?:\.\d+)?(?=:|\.v_m)"
        raise InputError(re.sub(fields, lambda match: _FLAGS[match[1]][0], str(error))) from None
