"""The background pages link each step to a function. It must still be in the linked file."""

import ast
import re
from pathlib import Path

import pytest

DOCS = Path(__file__).resolve().parent.parent / "docs"
LINK = re.compile(r"\[`([\w.]+)`\]\((\.\./dss_flexbound/[\w/]+\.py)\)")


def functions_in(scope):
    for node in scope.body:
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.ClassDef):
            yield from (f"{node.name}.{name}" for name in functions_in(node))


@pytest.mark.parametrize("page", ["mathematics", "proof", "duality"])
def test_each_linked_function_is_in_its_file(page):
    links = LINK.findall((DOCS / f"{page}.md").read_text(encoding="utf-8"))
    assert links
    for name, file in links:
        assert name in set(functions_in(ast.parse((DOCS / file).read_bytes()))), file
