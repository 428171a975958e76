import re
import subprocess
import sys
import tomllib
from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Runs each command in turn, as if the packages in the first argument were not installed.
WITHOUT = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[1].split()))
from dss_flexbound.__main__ import main
for command in sys.argv[2:]:
    sys.argv[1:] = command.split()
    try:
        main()
    except SystemExit as end:
        print("status", end.code, file=sys.stderr)
"""


def test_every_sub_package_is_listed_for_the_wheel():
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    folders = (file.parent.relative_to(ROOT) for file in ROOT.glob("dss_flexbound/**/__init__.py"))
    assert {".".join(each.parts) for each in folders} <= set(config["options"]["packages"].split())


def test_the_quick_tests_exist_and_cover_each_package():
    paths = [Path(line.split("::")[0]) for line in (ROOT / "tests/quick.txt").read_text().split()]
    assert [path for path in paths if not (ROOT / path).exists()] == []
    packages = {file.parent.name for file in ROOT.glob("dss_flexbound/*/__init__.py")}
    assert packages <= {path.parts[1] for path in paths}


def test_the_smaller_install_solves_and_names_what_else_is_needed(write_script, tmp_path):
    recipe = re.search(r"^pip install .*numba.*", (ROOT / "CONTRIBUTING.md").read_text(), re.M)[0]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    names = (re.match(r"[\w.]+", each)[0] for each in project["dependencies"])
    left_out = " ".join(name for name in names if name not in recipe)
    stored = ROOT / "tests/formats/v1"
    for name in ("feeder.dss", "result.json"):
        write_script((stored / name).read_text(), name)
    expected = {
        "solve feeder.dss": None,
        "verify feeder.dss result.json": None,
        "inspect feeder.dss": None,
        "solve feeder.dss --method duality": "pyomo",
        "run": "helics",
        "report result.json": "jinja2",
    }
    command = [sys.executable, "-c", WITHOUT, left_out, *expected]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.findall(r"(?:pip install (\w+)\n)?status (\d)", done.stderr) == [
        (package, "2") if package else ("", "0") for package in expected.values()
    ]
