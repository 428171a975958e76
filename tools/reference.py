"""Write the reference pages from the code: `python tools/reference.py`.

Only the part of a page between its two marks is replaced.
"""

import inspect
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

import dss_flexbound
from dss_flexbound.cli import main
from dss_flexbound.cli.sections import sections_of
from dss_flexbound.core.settings.keywords import GROUPS, KEYWORDS

DOCS = Path(__file__).resolve().parent.parent / "docs"
START, END = "<!-- Written by tools/reference.py, from here -->", "<!-- to here. -->"
PARTS = {
    "One feeder": "solve Solver Options Result inspect levers tradeoff verify export_setpoints "
    "duality_model import_glm",
    "Limits for each site": "envelopes Envelopes write_envelopes read_envelopes",
    "Studies and sweeps": "run Run run_sweep",
    "Errors": "FlexboundError InputError",
    "Reports and figures": "write_report",
}
"""The public names by heading. The `plot_` functions follow the last."""
_CODE = re.compile(r"`.*?`|(--[a-z-]+(?: (?:live|optimal|duality|ieee2030\.5))?|\*)")
"""A flag, with a choice that the help gives it, or a wildcard, unless it is marked already."""


def commands() -> Iterator[str]:
    root = click.Context(main, **main.context_settings)
    first_with: dict[tuple[str, ...], str] = {}
    for name in main.list_commands(root):
        context = click.Context(command := main.get_command(root, name), root)
        yield f"## {name}"
        yield f"`{' '.join(['dss-flexbound', name, *command.collect_usage_pieces(context)])}`"
        yield _prose(command.help)
        sections = sections_of(context)
        shared = {flag.name for title in GROUPS for flag in sections.pop(title, ())}
        if shared:
            lacking = [f.usage.split()[0] for key, (_, f) in KEYWORDS.items() if key not in shared]
            yield f"It takes all [options](options.md){' but ' * bool(lacking)}{_listed(lacking)}."
        rows, as_in = [], defaultdict(list)
        for flag in chain(*sections.values()):
            if "--help" not in flag.opts:
                row = _flag_row(flag, context)
                if (first := first_with.setdefault(tuple(row), name)) == name:
                    rows.append(row)
                else:
                    as_in[first].append(flag.opts[0])
        for first, flags in as_in.items():
            yield f"It takes {_listed(flags)} as [`{first}`](#{first}) does."
        if rows:
            yield _table(["flag", "meaning"], rows)


def _listed(flags: Sequence[str]) -> str:
    return " and ".join(", ".join(f"`{flag}`" for flag in flags).rsplit(", ", 1))


def _flag_row(flag: click.Option, context: click.Context) -> list[str]:
    usage, text = flag.get_help_record(context)
    usage = re.sub(r"\[(\S+\|\S+)\]", lambda match: match[1].replace("|", "`, `"), usage)
    text = re.sub(r"(  \[|; )[\d<=]*x[<>]=\d+\]", lambda match: "]" * (match[1] == "; "), text)
    text = re.sub(r" *\[default: (.*)\]", r" Default: \1.", text).replace("[required]", "Required.")
    return [f"`{usage}`", _prose(text)]


def options() -> Iterator[str]:
    for title, names in GROUPS.items():
        yield f"## {title}"
        yield _table(["flag and keyword", "default", "meaning"], map(_option_row, names))


def _option_row(name: str) -> list[str]:
    hint, flag = KEYWORDS[name]
    text, _, default = flag.help.removesuffix("]").partition("  [default: ")
    text = _prose(text)
    if get_origin(hint) is Literal:
        default = f"`{flag.default}`"
        if name != "mode":  # Its help names the choices.
            text += f" The choices are {_listed(get_args(hint))}."
    elif not default:
        default = "off" if hint is bool else "none" if flag.default in (None, ()) else flag.default
    return [f"`{flag.usage}`<br>`{name}`", str(default).removesuffix(".0"), text]


def api() -> Iterator[str]:
    for title, names in PARTS.items():
        yield f"## {title}"
        for name in names.split():
            thing = getattr(dss_flexbound, name)
            yield f"### {name}"
            if inspect.isfunction(thing) or inspect.isfunction(vars(thing).get("__init__")):
                yield _signature(name, thing)
            yield _prose(thing.__doc__)
            # The methods of `Options` serve the solvers, not its users.
            if inspect.isclass(thing) and name != "Options" and (rows := list(_members(thing))):
                yield _table(["member", "meaning"], rows)
    yield "### Figures"
    yield "Each draws on the Matplotlib axes `ax`. `feeder` names one of a run's feeders."
    plots = {name: getattr(dss_flexbound, name) for name in dir(dss_flexbound) if "plot_" in name}
    rows = ([_signature(name, plot), _prose(plot.__doc__)] for name, plot in plots.items())
    yield _table(["function", "what it draws"], rows)


def _members(kind: type) -> Iterator[list[str]]:
    """The public methods and properties that have a docstring."""
    for name in vars(kind):
        member = getattr(kind, name)
        if name.startswith(("_", "model_")) or not getattr(member, "__doc__", None):
            continue
        if isinstance(member, property | cached_property):
            yield [f"`{name}`", _prose(member.__doc__)]
        elif inspect.isroutine(member):
            prefix = f"{kind.__name__}." * inspect.ismethod(member)
            yield [
                _signature(prefix + name, member).replace("Self", kind.__name__),
                _prose(member.__doc__),
            ]


def _signature(name: str, function: Callable[..., Any]) -> str:
    """Without the types of the arguments, which an editor shows."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    arguments = str(inspect.Signature(bare)).replace("'", '"')
    returned = inspect.formatannotation(signature.return_annotation)
    returned = re.sub(r"(\w+\.)+|'", "", returned).replace(" | ", "` or `")
    return f"`{name}{arguments}`" + (
        f" → `{returned}`" if returned not in ("None", "_empty") else ""
    )


def _prose(text: str) -> str:
    """Help or a docstring as Markdown. Click marks a paragraph that keeps its lines with \\b."""
    paragraphs = []
    for paragraph in inspect.cleandoc(text).split("\n\n"):
        if paragraph.startswith("\b"):
            paragraphs.append(f"```text{paragraph[1:]}\n```")
        else:
            line = " ".join(paragraph.split())
            paragraphs.append(_CODE.sub(lambda m: f"`{m[1]}`" if m[1] else m[0], line))
    return "\n\n".join(paragraphs)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [
        " | ".join(cell.replace("|", "\\|").replace("\n\n", " ") for cell in row)
        for row in (headings, ["---"] * len(headings), *rows)
    ]
    return "\n".join(f"| {line} |" for line in lines)


def pages() -> Iterator[tuple[Path, str]]:
    """Each page, and the text that it should have."""
    for name, blocks in {"cli.md": commands, "options.md": options, "python.md": api}.items():
        head, rest = (DOCS / name).read_text(encoding="utf-8").split(START)
        yield DOCS / name, "\n\n".join([head + START, *blocks(), END + rest.split(END)[1]])


if __name__ == "__main__":
    for page, text in pages():
        page.write_text(text, encoding="utf-8", newline="\n")
