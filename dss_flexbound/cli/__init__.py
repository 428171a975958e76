"""The command line: arguments in, one call, text out."""

import io
import sys
from importlib import import_module
from typing import Any

import click

from dss_flexbound.cli.errors import exiting_on_errors

_COMMANDS = (
    *("solve", "inspect", "levers", "tradeoff", "envelopes", "verify", "export"),
    *("run", "federate", "sweep", "report", "import-glm", "copy-feeders", "completion"),
)
"""In the order of the help. Each lives under its own name in the module of that name."""


class _Commands(click.Group):
    """Loads only the command that is asked for, and turns errors into messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        name = cmd_name.replace("-", "_")
        return getattr(import_module(f"{__name__}.{name}"), name)

    def make_context(self, *args: Any, **keywords: Any) -> click.Context:
        with exiting_on_errors():
            return super().make_context(*args, **keywords)

    def invoke(self, ctx: click.Context) -> Any:
        with exiting_on_errors():
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="dss-flexbound", message="%(package)s %(version)s")
def main() -> None:
    """Secure flexibility ranges for OpenDSS feeders, in HELICS co-simulation.

    Start with `dss-flexbound solve FEEDER.dss`. Each command has its own --help.

    Exit status: 0 done, 1 no secure range found, 2 bad input, 3 a solver, engine or federate
    failed, or an unexpected error.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user the result.
        sys.stdout.reconfigure(errors="backslashreplace")
