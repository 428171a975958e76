"""Help that lists a command's flags under headings."""

from collections.abc import Callable
from typing import Any

import click

OWN = "Options"
"""The heading of the flags that have no other."""


class _Flag(click.Option):
    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


def flag_in(section: str, *names: str, **settings: Any) -> Callable[[Any], Any]:
    """`click.option`, for a flag that a `Sectioned` command lists under this heading."""
    return click.option(*names, cls=_Flag, section=section, **settings)


def sections_of(context: click.Context) -> dict[str, list[click.Option]]:
    """The flags that the command's help lists, by heading. Its own come first."""
    sections: dict[str, list[click.Option]] = {OWN: []}
    for flag in context.command.get_params(context):
        if isinstance(flag, click.Option) and not flag.hidden:
            sections.setdefault(flag.section if isinstance(flag, _Flag) else OWN, []).append(flag)
    return sections


class Sectioned(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, flags in sections_of(ctx).items():
            with formatter.section(title):
                formatter.write_dl([row for flag in flags if (row := flag.get_help_record(ctx))])
