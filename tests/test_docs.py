"""Every page of the manual, run as a reader would, in a folder with the checkout's samples.

Blocks marked `sh` and `python` are run in the page's order. A block of another kind that starts
with a file's name, as `# study.toml`, is saved under that name first.
"""

import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import pytest

import dss_flexbound

CHECKOUT = Path(__file__).resolve().parent.parent
PAGES = [
    CHECKOUT / "README.md",
    CHECKOUT / "feeders/README.md",
    *sorted(CHECKOUT.glob("docs/*.md")),
]
BIN = Path(os.environ.get("FLEXBOUND_BIN") or Path(sys.executable).parent)
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"(?:#|//|!) ([\w-]+\.\w+)\n")
# `set -e` overlooks a command in the background, so each is waited for.
WAIT_FOR_ALL = '\nfor job in $(jobs -p); do wait "$job"; done\n'


def blocks_of(page):
    return FENCE.findall(page.read_text(encoding="utf-8"))


def execute(command, folder):
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    log = folder / "output.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        assert process.wait() == 0, f"{command[-1]}\n{log.read_text()}"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"sh", "python"} & {kind for kind, _ in blocks_of(page)}],
    ids=lambda page: page.stem,
)
def test_the_commands_work_as_written(page, tmp_path):
    if page.stem != "tutorial":  # Its reader has no checkout.
        for name in ("feeders", "examples", "federates"):
            shutil.copytree(CHECKOUT / name, tmp_path / name)
    runnable = []
    for kind, text in blocks_of(page):
        if kind in ("sh", "python"):
            runnable.append((kind, text))
        elif name := FILE_NAME.match(text):
            (tmp_path / name[1]).write_text(text, encoding="utf-8")
    for kind, blocks in groupby(runnable, key=lambda block: block[0]):
        texts = [text for _, text in blocks]
        if kind == "python":
            execute([BIN / "python", "-c", "\n".join(texts)], tmp_path)
        else:
            execute(["bash", "-ec", WAIT_FOR_ALL.join([*texts, ""])], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_command_escapes_and_every_link_leads_somewhere(page):
    for kind, text in blocks_of(page):
        assert kind == "sh" or not re.search(r"^(dss-flexbound|python) ", text, re.MULTILINE)
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in slugs, f"{file}#{anchor}"


def test_the_readme_links_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page for page in PAGES[1:] if f"({page.relative_to(CHECKOUT)})" not in readme] == []


def test_the_reference_pages_are_up_to_date_and_complete():
    pages = dict(runpy.run_path(str(CHECKOUT / "tools/reference.py"))["pages"]())
    for page, text in pages.items():
        assert page.read_text(encoding="utf-8") == text, "Run `python tools/reference.py`."
    named = re.findall(r"^(?:### |\| `)(\w+)", pages[CHECKOUT / "docs/python.md"], re.MULTILINE)
    assert set(dss_flexbound.__all__) <= set(named)
