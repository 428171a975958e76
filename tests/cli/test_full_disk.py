"""A full disk, a folder in use and an unexpected error: nothing is lost, and no status is 1."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest
from click.testing import CliRunner
from cosim.samples import study
from sample_envelopes import street
from small_feeders import two_bus

from dss_flexbound import InputError, Run
from dss_flexbound.cli import main
from dss_flexbound.core.io.output import locking
from dss_flexbound.core.results.envelope_folder import write_envelopes
from dss_flexbound.cosim.results.folder import recording
from dss_flexbound.cosim.results.rows import Row

resource = pytest.importorskip("resource")

COMMAND = [sys.executable, "-m", "dss_flexbound"]
ROW = Row(
    **{name: 0 for name, field in Row.model_fields.items() if field.is_required()}
    | {"feeder": "town", "status": "secure", "flags": "", "energy_kwh": {"Storage.a": 1}}
)


@contextmanager
def file_size_limit():
    """Yields a function that sets it. Writes then end short and fail, as on a full disk.

    Python would cut its own bytecode files short too, so it writes none meanwhile.
    """
    own = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        with patch.object(sys, "dont_write_bytecode", True):
            yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, own[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, own)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_json_into_a_full_disk_is_a_short_message(write_script):
    command = [*COMMAND, "solve", write_script(two_bus()), "--json"]
    with Path("/dev/full").open("wb") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: Cannot write the output: No space")
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_that_is_cut_short_is_an_error(tmp_path, unbuffered):
    with (tmp_path / "help.txt").open("wb") as file:
        done = subprocess.run(
            [sys.executable, "-B", *COMMAND[1:], "--help"],
            stdout=file,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
        )
    assert done.returncode == 2 and b"Free some space" in done.stderr


def test_a_closed_pipe_is_not_taken_for_no_range(write_script):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "inspect", write_script(two_bus())]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (3, b"")


@pytest.mark.parametrize("error", [KeyError("x"), EOFError(), MemoryError(), OSError(5, "I/O")])
def test_an_unexpected_error_exits_with_3(monkeypatch, error):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("dss_flexbound.report.page.write_report", fail)
    done = CliRunner().invoke(main, ["report", "result.json"])
    assert done.exit_code == 3
    assert f"Unexpected {type(error).__name__} in test_full_disk.py" in done.stderr


def test_a_run_on_a_full_disk_leaves_whole_rows_and_says_that_it_failed(tmp_path):
    with (
        file_size_limit() as limit,
        pytest.raises(InputError, match="Free some space"),
        recording(study(), tmp_path) as folder,
    ):
        limit((tmp_path / "manifest.json").stat().st_size)  # The longer one of a failure won't fit.
        for interval in range(1000):
            folder.add(ROW.model_copy(update={"interval": interval}))
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest["status"] == "failed" and "intervals.csv" in manifest["error"]
    text = (tmp_path / "intervals.csv").read_text()
    assert text.endswith("\n") and len({line.count(",") for line in text.splitlines()}) == 1
    assert len(Run(tmp_path).intervals) == len(Run(tmp_path).energy) == manifest["rows"] > 5


def test_envelopes_that_do_not_fit_leave_the_earlier_ones(tmp_path):
    write_envelopes(street(keep=slice(1)), tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with file_size_limit() as limit, pytest.raises(InputError, match=r"envelopes\.json"):
        limit(len(before["envelopes.json"]))  # A longer table fits, and its terms do not.
        write_envelopes(street(), tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_in_use_is_refused_and_keeps_its_rows(write_script, tmp_path):
    out = tmp_path / "out"
    with recording(study(), out) as folder:
        folder.add(ROW)
        done = subprocess.run([*COMMAND, "run", "--out", out, "--overwrite"], capture_output=True)
        assert done.returncode == 2 and b"is writing to" in done.stderr
    assert len(Run(out).intervals) == 1 and Run(out).status == "finished"
    with locking(tmp_path / "limits"):
        command = ["envelopes", str(write_script(two_bus())), "--out", str(tmp_path / "limits")]
        done = CliRunner().invoke(main, command)
    assert done.exit_code == 2 and "is writing to" in done.stderr


def test_a_long_search_for_envelopes_says_so_first(write_script, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("dss_flexbound.api.envelopes.EnvelopeSolver.solve", interrupt)
    command = ["envelopes", str(write_script(two_bus())), "--out", str(tmp_path / "out")]
    done = CliRunner().invoke(main, [*command, "--hours", "3:9", "--step", "2"])
    assert done.exit_code == 130 and "That is 10,800 intervals" in done.stderr
    assert not (tmp_path / "out").exists()
