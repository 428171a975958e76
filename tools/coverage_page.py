"""Write the lists of `docs/coverage.md` from the table of classes, properties and options."""

from collections.abc import Iterator
from pathlib import Path

from dss_flexbound.opendss.coverage.rows import Row, Treatment
from dss_flexbound.opendss.coverage.table import CLASSES, OPTIONS

PAGE = Path(__file__).resolve().parent.parent / "docs" / "coverage.md"
_MARK = "<!-- `python tools/coverage_page.py` writes the rest of this page. -->\n"


def page() -> str:
    """The page's own introduction, and then the lists."""
    introduction = PAGE.read_text(encoding="utf-8").partition(_MARK)[0]
    lines = [*_section("Held as it is", "held"), *_section("Refused", "refused")]
    return introduction + _MARK + "\n".join(lines) + "\n"


def _section(title: str, treatment: Treatment) -> Iterator[str]:
    yield from ("", f"## {title}", "", "| class | property | unless it is | note |")
    yield "|---|---|---|---|"
    kinds: dict[tuple[str, str, str], list[str]] = {}
    for kind, rows in (CLASSES | {"Set": OPTIONS}).items():
        for row in rows:
            if row.treatment == treatment:
                kinds.setdefault(_cells(row), []).append(f"`{kind}`")
    for cells, alike in kinds.items():
        yield f"| {' | '.join([', '.join(alike), *cells])} |"


def _cells(row: Row) -> tuple[str, str, str]:
    names = "all" if row.whole else ", ".join(f"`{name}`" for name in row.names)
    values = ", ".join("not set" if each == "none" else f"`{each}`" for each in row.unless)
    return names, values, f"{row.reason[0].upper()}{row.reason[1:]}."


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
