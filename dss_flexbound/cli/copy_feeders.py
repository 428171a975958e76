"""`dss-flexbound copy-feeders`: the bundled feeders and studies, as files to work on."""

import shutil
from importlib.resources import as_file, files
from pathlib import Path

import click

from dss_flexbound.cli.flags import FILE
from dss_flexbound.core.errors import InputError


@click.command("copy-feeders")
@click.argument("folder", metavar="[DIR]", type=FILE, default="feeders")
def copy_feeders(folder: Path) -> None:
    """Copy the bundled feeders and studies to a new folder.

    DIR is `feeders` by default, which is where the manual's commands look for them.
    """
    try:
        with as_file(files("dss_flexbound.feeders")) as bundled:
            shutil.copytree(bundled, folder, ignore=shutil.ignore_patterns("__*"))
    except FileExistsError:
        raise InputError(f"{folder} is already there. Use it, or name a new folder.") from None
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror or error}") from error
    names = sorted(path.name for path in folder.iterdir() if path.is_dir())
    click.echo(f"Wrote {folder}, with {', '.join(names)}.")
