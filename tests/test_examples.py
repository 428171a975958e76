import re
import runpy
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def test_compare_modes_finds_a_secure_range_in_each_mode(capsys):
    runpy.run_path(str(EXAMPLES / "compare_modes.py"), run_name="__main__")
    modes = re.findall(r"^(\w+) +secure: -[1-9]\d* to \+[1-9]\d* kW", capsys.readouterr().out, re.M)
    assert modes == ["pf", "q", "voltvar"]
