"""The flags that fill `Options`, for every command that solves."""

import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

import click

from dss_flexbound.core.errors import InputError

if TYPE_CHECKING:
    from dss_flexbound.core.options import Options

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
    "setpoints": (
        "--setpoints",
        None,
        "Optimise them, or hold the model's own settings or unity power factor.",
    ),
    "up_weight": (
        "--up-weight",
        "SHARE",
        "Worth of a kW up; a kW down is worth the rest of 1.",
    ),
    "symmetric": ("--symmetric", None, "Ask for the same range up and down."),
    "time_limit_s": (
        "--time-limit",
        "SECONDS",
        "Stop searching then, and give the best range that has passed the check.",
    ),
}


class SolvingCommand(click.Command):
    """A command with the flags, which reach it as keywords named after the fields.

    They are made on first use, because the list of commands should not wait for `Options`.
    """

    def __init__(self, *args: Any, without: Collection[str] = (), **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._pending = [name for name in _FLAGS if name not in without]

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        self.params[:0] = map(_option, self._pending)
        self._pending = []
        return super().get_params(ctx)


def _option(name: str) -> click.Option:
    from dss_flexbound.core.options import Options

    flag, metavar, help_text = _FLAGS[name]
    field = Options.model_fields[name]
    kind: Any = field.annotation
    if get_origin(kind) is Literal:
        kind = click.Choice(get_args(kind), case_sensitive=False)
    elif field.default is None:
        kind, _ = get_args(kind)
    return click.Option(
        [flag, name],
        type=kind,
        is_flag=kind is bool,
        default=field.default,
        show_default=True,
        metavar=metavar,
        help=help_text,
    )


def parse_flags(values: Mapping[str, Any]) -> "Options":
    """Validate those keywords. Faults are named by the flag that the user typed."""
    from dss_flexbound.core.options import Options

    try:
        return Options.parse(values, "Bad options")
    except InputError as error:
        fields = rf"\b({'|'.join(_FLAGS)})(?=:)"
        raise InputError(re.sub(fields, lambda match: _FLAGS[match[1]][0], str(error))) from None
