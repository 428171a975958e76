import subprocess
import sys
from importlib.metadata import version

from click.testing import CliRunner

from dss_flexbound.cli import main


def test_help_lists_the_commands_without_loading_an_engine_or_a_solver():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dss_flexbound", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert {"run", "solve", "tradeoff", "federate"} <= set(
        process.stdout.partition("Commands:")[2].split()
    )
    loaded = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"opendssdirect", "helics", "highspy", "numpy", "pydantic", "rich"}


def test_version():
    assert version("dss-flexbound") in CliRunner().invoke(main, ["--version"]).stdout


def test_unknown_command_is_bad_input():
    outcome = CliRunner().invoke(main, ["flags"])
    assert outcome.exit_code == 2
    assert "No such command" in outcome.stderr
