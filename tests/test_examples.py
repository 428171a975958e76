import re
import runpy
from pathlib import Path

import pytest
from small_feeders import two_bus

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def test_compare_modes_finds_a_secure_range_in_each_mode(capsys):
    runpy.run_path(str(EXAMPLES / "compare_modes.py"), run_name="__main__")
    modes = re.findall(r"^(\w+) +secure: -[1-9]\d* to \+[1-9]\d* kW", capsys.readouterr().out, re.M)
    assert modes == ["pf", "q", "voltvar"]


def one_corner(monkeypatch, capsys, *arguments):
    """By method: export kW, import kW, lowest and highest pu, and the verdict."""
    monkeypatch.setattr("sys.argv", ["one_corner.py", *map(str, arguments)])
    runpy.run_path(str(EXAMPLES / "one_corner.py"), run_name="__main__")
    rows = [line.rsplit(maxsplit=5) for line in capsys.readouterr().out.splitlines()[1:]]
    return {method: (*map(float, figures), verdict) for method, *figures, verdict in rows}


def test_one_corner_allows_more_on_an_unbalanced_feeder_and_does_not_hold(monkeypatch, capsys):
    found = one_corner(monkeypatch, capsys)
    ours, usual = found["whole box"], found["one corner"]
    assert 0 < ours[0] < usual[0]
    assert ours[3] <= 1.0501 < usual[3]
    assert (ours[4], usual[4]) == ("holds", "fails")


def test_with_one_site_both_methods_give_ohms_law(monkeypatch, capsys, write_script):
    feeder = write_script(two_bus())
    found = one_corner(monkeypatch, capsys, feeder, "--vmax", 1.04, "--setpoints", "unity")
    # 10.4 kV · 0.4 kV / 10 ohm out, and 9.5 kV · 0.5 kV / 10 ohm in.
    for method in ("whole box", "one corner"):
        assert found[method][:2] == pytest.approx((416, 475), abs=1)
        assert found[method][4] == "holds"
