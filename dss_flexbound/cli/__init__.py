"""The command line: arguments in, one call, text out."""

import io
import sys
from importlib import import_module
from typing import Any

import click

from dss_flexbound.core.errors import FlexboundError

_COMMANDS = (
    *("solve", "inspect", "levers", "tradeoff", "envelopes", "verify", "export"),
    *("run", "federate", "sweep", "report", "import-glm", "copy-feeders", "completion"),
)
"""In the order of the help. Each lives under its own name in the module of that name."""

_INTERRUPTED = 130


class _Commands(click.Group):
    """Loads only the command that is asked for, and turns expected errors into messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        name = cmd_name.replace("-", "_")
        return getattr(import_module(f"{__name__}.{name}"), name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except FlexboundError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(error.exit_status)
        except KeyboardInterrupt:
            # Click would exit with 1, which here means that a range failed its check.
            click.echo("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="dss-flexbound", message="%(package)s %(version)s")
def main() -> None:
    """Secure flexibility ranges for OpenDSS feeders, in HELICS co-simulation.

    Start with `dss-flexbound solve FEEDER.dss`. Each command has its own --help.

    Exit status: 0 done, 1 no secure range found, 2 bad input, 3 a solver, engine or federate
    failed.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user the result.
        sys.stdout.reconfigure(errors="backslashreplace")
