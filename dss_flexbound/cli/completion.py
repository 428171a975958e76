"""`dss-flexbound completion`: the script that makes a shell complete commands and flags."""

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

_SHELLS = {each.name: each for each in (BashComplete, ZshComplete, FishComplete)}


@click.command()
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that lets the Tab key complete commands.

    It also completes flags, their choices and paths. Add one line to your shell's start-up file,
    after dss-flexbound is on the PATH, and in zsh after compinit. Bash must be 4.4 or newer.

    \b
    ~/.bashrc                    eval "$(dss-flexbound completion bash)"
    ~/.zshrc                     eval "$(dss-flexbound completion zsh)"
    ~/.config/fish/config.fish   dss-flexbound completion fish | source
    """
    root = context.find_root().command
    click.echo(_SHELLS[shell](root, {}, "dss-flexbound", "_DSS_FLEXBOUND_COMPLETE").source())
