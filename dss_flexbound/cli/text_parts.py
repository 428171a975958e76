"""The parts of a text report. All text is wrapped in `Text`, so no name is taken for markup."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.table import Table
from rich.text import Text


def show(text: RenderableType) -> None:
    Console(markup=False, emoji=False, highlight=False).print(text, crop=False)


def stacked(*sections: Iterable[RenderableType]) -> Group:
    """The sections that hold anything, with an empty line between them."""
    parts: list[RenderableType] = []
    for section in map(list, sections):
        if section:
            parts += [*section, Text()]
    return Group(*parts[:-1])


def table(headers: Sequence[str], rows: Sequence[Sequence[str]], alignment: str) -> Table:
    """`alignment` aligns each column, with "l" or "r"."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header, side in zip(headers, alignment, strict=False):
        # Folded, because a name or a figure that is cut short misleads.
        grid.add_column(Text(header), justify="left" if side == "l" else "right", overflow="fold")
    for row in rows:
        grid.add_row(*map(Text, row))
    return grid


@dataclass(frozen=True)
class Bullet:
    """Its later lines are indented, and no line break parts a flag from its value."""

    text: str

    def __rich_console__(self, _: Console, options: ConsoleOptions) -> Iterator[Text]:
        glued = re.sub(r"(--[a-z-]+) (?=\S+[)=]|\S+ --)", "\\1\0", self.text)
        width = max(options.max_width - 2, 1)
        for place, line in enumerate(textwrap.wrap(glued, width, break_on_hyphens=False)):
            yield Text(("  " if place else "- ") + line.replace("\0", " "))


def bullets(title: str, lines: Sequence[str]) -> Iterator[RenderableType]:
    if lines:
        yield heading(title)
        yield from map(Bullet, lines)


def pasteable(command: str) -> Text:
    """Never wrapped, because a line break would cut the command in two."""
    return Text(f"  {command}", no_wrap=True, overflow="ignore")


def heading(title: str) -> Text:
    return Text(title, style="bold")
