"""The numbers that a MATLAB file gives to a struct's fields, read without running it."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

_TOKEN = re.compile(
    r"""(?P<comment> [%\#].* )
      | (?P<continuation> \.\.\..*\n? )
      | (?P<string> (?<![\w)\]}.']) '(?:[^'\n]|'')*' | "[^"\n]*" )
      | [^%\#.'"()\[\]{},;\n]+ | . | \n""",
    re.VERBOSE,
)
_ASSIGNMENT = re.compile(r"(?<![=<>~!])=(?!=)|\+\+\s*$|--\s*$")
_NUMBERS = re.compile(r"\[([^\[\]]*)\]|([-+]?[\d.]+(?:[eE][-+]?\d+)?)|zeros\(\s*0\s*,\s*\d+\s*\)")
_OPENS = re.compile(r"(if|for|parfor|while|switch|try|do|unwind_protect)\b")
_CLOSES = re.compile(r"(end(if|for|parfor|while|switch|_try_catch|_unwind_protect)?|until)\b")
_RUNS_CODE = re.compile(r"(?<![\w.])(eval|evalc|evalin|assignin)\b\s*[('\w]")
_LOADS = re.compile(r"(load|run|source)\b")
_NO_SCRIPT = re.compile(r"define_constants|clc|clear|clearvars|tic|toc|break|continue|catch|end\w*")


@dataclass(frozen=True)
class Field:
    """What stands between a matrix's brackets, and the line where it starts."""

    line: int
    numbers: str


@dataclass(frozen=True)
class _Statement:
    line: int
    text: str
    """Without comments and continuations."""
    outline: str
    """The text with nothing in its strings, parentheses and braces."""

    def refusal(self, what: str) -> ValueError:
        words = " ".join(self.text.split())
        shown = words if len(words) <= 70 else f"{words[:35]} … {words[-30:]}"
        return ValueError(f"line {self.line} {what} with MATLAB code, which is not run: `{shown}`")


def read_fields(text: str, names: Collection[str]) -> dict[str, Field]:
    """Raises ValueError at any statement that could leave these fields with other numbers."""
    statements = list(_statements(text))
    struct = _struct(statements)
    wanted = rf"\s*\.\s*({'|'.join(names)})\b"
    # A wanted field, or the struct other than through a named field.
    touched = re.compile(rf"(?<![\w.]){struct}\b(?:{wanted}|(?!\s*\.\s*\w))")
    harmless = re.compile(
        rf"{struct}\s*=\s*toggle_dcline\(\s*{struct}\s*,\s*['\"](on|ON)['\"]\s*\)"
    )
    empty = re.compile(rf"{struct}\s*=\s*(struct(\(\s*\))?|\[\s*\])")

    fields: dict[str, Field] = {}
    depth = 0
    for at, statement in enumerate(statements):
        outline = re.sub(r"^(else|otherwise|try)\b\s*", "", statement.outline)
        depth += bool(_OPENS.match(statement.outline)) - bool(_CLOSES.match(outline) and depth)
        if re.match(r"function\b", outline) and at == 0:
            continue
        if re.match(r"(function|return)\b", outline) and not depth:
            break
        target, *assigned = _ASSIGNMENT.split(outline, maxsplit=1)
        if _RUNS_CODE.search(outline) or (not assigned and _runs_a_file(statement, outline)):
            raise statement.refusal("may change the case")
        if not assigned or not (change := touched.search(target)):
            continue
        if harmless.fullmatch(statement.text) or (empty.fullmatch(statement.text) and not fields):
            continue
        plain = not depth and change[1] and change[0] == target.strip()
        if not plain or not (value := _NUMBERS.fullmatch(statement.text.partition("=")[2].strip())):
            raise statement.refusal(f"changes mpc.{change[1]}" if change[1] else "changes the case")
        fields[change[1]] = Field(statement.line, value[1] or value[2] or "")
    return fields


def _runs_a_file(statement: _Statement, outline: str) -> bool:
    """A bare name may be a script, which shares the variables of its caller."""
    bare = re.fullmatch(r"(\w+)", outline) or re.fullmatch(r"(\w+)\(\s*\)", statement.text)
    return not _NO_SCRIPT.fullmatch(bare[1]) if bare else bool(_LOADS.match(outline))


def _struct(statements: list[_Statement]) -> str:
    """The function's result, or in a script the variable that is given a `bus`."""
    for pattern in (r"function\b[\s\[]*(\w+)[\s\]]*=", r"(mpc)\.bus\b", r"(\w+)\.bus\b"):
        for statement in statements:
            if found := re.match(pattern, statement.outline):
                return found[1]
    return "mpc"


def _statements(text: str) -> Iterator[_Statement]:
    line = start = 1
    opened: list[str] = []
    whole: list[str] = []
    outline: list[str] = []
    for found in _TOKEN.finditer(_without_block_comments(text) + "\n\n"):
        token = " " if found.lastgroup in ("comment", "continuation") else found[0]
        if not whole:
            start = line
        line += found[0].count("\n")
        if token in (",", ";", "\n") and not opened:
            if whole:
                yield _Statement(start, "".join(whole).strip(), "".join(outline).strip())
            whole, outline = [], []
        elif whole or not token.isspace():
            if token in (")", "]", "}") and (not opened or opened.pop() + token not in "() [] {}"):
                raise ValueError(f"line {line} has a `{token}` that closes nothing")
            whole.append(token)
            if "(" not in opened and "{" not in opened:
                outline.append("''" if found.lastgroup == "string" else token)
            if token in ("(", "[", "{"):
                opened.append(token)
    if opened:
        raise ValueError(f"the statement in line {start} never closes its `{opened[0]}`")


def _without_block_comments(text: str) -> str:
    """They may nest. Their lines stay, empty, so that the others keep their numbers."""
    lines, depth = [], 0
    for line in re.split(r"\r\n?|\n", text):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else line)
        depth -= bool(depth) and line.strip() in ("%}", "#}")
    return "\n".join(lines)
