"""The flags that fill `Options`, for every command that solves."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import click
from click.shell_completion import CompletionItem

from dss_flexbound.cli.sections import flag_in
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.keywords import GROUPS, KEYWORDS

_Command = TypeVar("_Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path, readable=False)
"""Unchecked here, because our own errors say more."""
feeder_argument = click.argument("feeder", metavar="FEEDER.dss", type=FILE)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else.")


def offering(*words: str) -> Callable[..., list[str]]:
    """Completes a flag's value with these words."""
    return lambda _context, _flag, typed: [word for word in words if word.startswith(typed)]


_COMPLETIONS = {
    "resources": lambda _context, _flag, typed: [CompletionItem(typed, type="file")],
    "watch": offering("customers"),
}


def option_flags(
    without: Collection[str] = (), refused: Collection[str] = (), **changes: Mapping[str, Any]
) -> Callable[[_Command], _Command]:
    """Give a command the flags, which reach it as keywords named after the fields.

    The help leaves out those that are `refused`. They still parse, so that the command can say
    why it refuses them. `changes` are arguments of `click.option`, by keyword.
    """

    def decorate(command: _Command) -> _Command:
        for section, names in reversed(GROUPS.items()):
            for name in reversed([name for name in names if name not in without]):
                hint, (usage, default, help_text, _) = KEYWORDS[name]
                flag, _, metavar = usage.partition(" ")
                settings = {
                    "type": click_type(hint),
                    "is_flag": hint is bool,
                    "multiple": default == (),
                    "default": default,
                    "show_default": True,
                    "metavar": metavar or None,
                    "help": help_text,
                    "hidden": name in refused,
                    "shell_complete": _COMPLETIONS.get(name),
                    **changes.get(name, {}),
                }
                command = flag_in(section, flag, name, **settings)(command)
        return command

    return decorate


def click_type(hint: Any) -> Any:
    """What a flag's text is converted to. Text that is no choice or number is left to `Options`."""
    if get_origin(hint) is Literal:
        return click.Choice(get_args(hint), case_sensitive=False)
    return next((kind for kind in (bool, int, float) if kind in (hint, *get_args(hint))), str)


def parse_flags(values: Mapping[str, Any]) -> dict[str, Any]:
    """Validate those keywords. Faults are named by the flag that the user typed."""
    from dss_flexbound.core.settings.options import Options

    try:
        options = Options.parse(values, "Bad options")
    except InputError as error:
        flags = {name: flag.usage.split()[0] for name, (_, flag) in KEYWORDS.items()}
        fields = rf"(?<![.\w])({'|'.join(flags)})(?:\.\d+)?(?=:|\.v_m)"
        raise InputError(re.sub(fields, lambda match: flags[match[1]], str(error))) from None
    return {name: getattr(options, name) for name in values}
