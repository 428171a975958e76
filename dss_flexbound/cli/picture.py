"""The `--plot` flag, and the picture that it asks for."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import replace_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICTURES = (".png", ".svg", ".pdf")


def _check(_context: click.Context, _flag: click.Parameter, path: Path | None) -> Path | None:
    """Before the solves, which can take minutes."""
    if path and path.suffix.lower() not in _PICTURES:
        raise InputError(f"Cannot draw in {path}. End its name with {' or '.join(_PICTURES)}.")
    if path and not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or change --plot.")
    return path


plot_flag = click.option(
    "--plot",
    metavar="FILE",
    type=click.Path(path_type=Path, dir_okay=False, writable=True),
    callback=_check,
    help=f"Draw the ranges in this file ({', '.join(_PICTURES)}).",
)


def draw(plot: Callable[["Axes"], None], path: Path, inches: tuple[float, float]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(inches, layout="constrained")
    plot(figure.add_subplot())
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    replace_file(path, picture.getvalue())
    click.echo(f"Wrote {path}.", err=True)
