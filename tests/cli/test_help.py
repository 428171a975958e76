import re

import pytest
from click.testing import CliRunner
from small_feeders import two_bus

from dss_flexbound.api.envelopes import _REFUSED
from dss_flexbound.cli import main
from dss_flexbound.core.settings.keywords import KEYWORDS

FLAGS = {name: flag.usage.split()[0] for name, (_, flag) in KEYWORDS.items()}


def listed(command):
    """The flags in the command's help, by heading."""
    parts = re.split(r"\n\n(\S.*):\n", CliRunner().invoke(main, [command, "--help"]).stdout)[1:]
    flags = (re.findall(r"^  (--[\w-]+)", text, re.MULTILINE) for text in parts[1::2])
    return dict(zip(parts[::2], flags, strict=True))


def test_solve_lists_each_flag_once_and_the_beginners_first():
    sections = listed("solve")
    assert list(sections)[:2] == ["Options", "Start here"]
    assert sections["Start here"] == ["--mode", "--vmin", "--vmax", "--load-flex", "--hour"]
    flags = [flag for section in sections.values() for flag in section]
    assert sorted(flags) == sorted([*FLAGS.values(), "--all", "--json"])


@pytest.mark.parametrize("command", ["inspect", "levers", "tradeoff", "envelopes"])
def test_a_shared_flag_stands_under_the_same_heading(command):
    of_solve, sections = listed("solve"), listed(command)
    del sections["Options"]
    assert len(sections) > 5
    assert all({*flags} <= {*of_solve[title]} for title, flags in sections.items())


def test_envelopes_lists_no_flag_that_it_refuses_but_says_why_it_does(write_script, tmp_path):
    flags = {flag for section in listed("envelopes").values() for flag in section}
    # Temporary limits need live controls, which are refused.
    assert {*FLAGS.values()} - flags == {FLAGS[name] for name in (*_REFUSED, "temporary_limits")}
    assert "live" not in CliRunner().invoke(main, ["envelopes", "--help"]).stdout
    words = ["envelopes", str(write_script(two_bus())), "--out", str(tmp_path / "out"), "--prove"]
    assert "the proof covers ranges only" in CliRunner().invoke(main, words).stderr
