"""Completion, by pressing Tab in a real bash."""

import os
import select
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from dss_flexbound.cli import main

pty = pytest.importorskip("pty")
BIN = Path(os.environ.get("FLEXBOUND_BIN") or Path(sys.executable).parent)
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "TERM": "dumb"}
COMPLETED = {
    "sol": "solve",
    "solve to": "solve town.dss",
    "solve town.dss --load-f": "solve town.dss --load-flex",
    "solve town.dss --mode vo": "solve town.dss --mode voltvar",
    "solve town.dss --resources ta": "solve town.dss --resources table.csv",
    "solve town.dss --watch c": "solve town.dss --watch customers",
    "envelopes --hours bad --controls o": "envelopes --hours bad --controls optimal",
    "envelopes --controls l": "envelopes --controls l",
    "envelopes --pro": "envelopes --pro",
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs bash 4.4 or newer")
def test_tab_completes_commands_flags_choices_and_paths_in_bash(tmp_path):
    (tmp_path / "town.dss").touch()
    (tmp_path / "table.csv").touch()
    keyboard, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    environment = ENVIRONMENT | {"HISTFILE": "", "INPUTRC": os.devnull}
    with subprocess.Popen(
        ["bash", "--norc", "-i"], cwd=tmp_path, env=environment, start_new_session=True, **streams
    ) as bash:
        try:
            # Ctrl-A goes to the start of the line, so that it is echoed and not run.
            keys = [f"dss-flexbound {typed}\t\x01echo >>lines " for typed in COMPLETED]
            keys = ['eval "$(dss-flexbound completion bash)"', *keys, "exit\n"]
            os.write(keyboard, "\n".join(keys).encode())
            while bash.poll() is None:
                if select.select([keyboard], [], [], 0.1)[0]:
                    os.read(keyboard, 4096)
        finally:
            bash.kill()
            os.close(keyboard)
            os.close(terminal)
    lines = (tmp_path / "lines").read_text().splitlines()
    assert lines == [f"dss-flexbound {line}" for line in COMPLETED.values()]


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_the_other_shells_get_a_script_of_their_own(shell):
    script = CliRunner().invoke(main, ["completion", shell]).stdout
    assert f"_DSS_FLEXBOUND_COMPLETE={shell}_complete" in script
    if shutil.which(shell):
        subprocess.run([shell, "-n"], input=script, text=True, check=True)


def test_completion_loads_no_heavy_library():
    asked = {"_DSS_FLEXBOUND_COMPLETE": "bash_complete", "PYTHONPROFILEIMPORTTIME": "1"}
    asked |= {"COMP_WORDS": "dss-flexbound ", "COMP_CWORD": "1"}
    process = subprocess.run(
        [BIN / "dss-flexbound"], env=ENVIRONMENT | asked, capture_output=True, text=True
    )
    assert "plain,solve" in process.stdout
    loaded = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "click" in loaded and not loaded & {"numpy", "pydantic", "rich"}
