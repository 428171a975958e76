import os
import subprocess
import sys

import pytest

PROGRAM = """
import resource, signal, sys
if sys.argv[1:]:  # No file may grow, as on a full disk.
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
from dss_flexbound.core.compiled import compiling_seconds
from own.outer import scaled
print(scaled(2.0), compiling_seconds() > 0)
"""
KERNEL = "from dss_flexbound.core.compiled import kernel\n{}\n@kernel\ndef {}(x): return {}\n"


@pytest.fixture
def run(write_script, tmp_path):
    write_script("", "own/__init__.py")
    write_script(
        KERNEL.format("from own.inner import factor", "scaled", "factor(x) + 1"), "own/outer.py"
    )
    write_script(KERNEL.format("", "factor", "3 * x"), "own/inner.py")

    def run(*arguments, cache="cache"):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-B", "-c", PROGRAM, *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.strip()

    return run


def test_a_kernel_is_compiled_again_only_after_damage_or_a_change(run, write_script, tmp_path):
    assert [run(), run()] == ["7.0 True", "7.0 False"]
    first, second = (tmp_path / "cache").rglob("*.kernel")
    first.write_bytes(b"")
    second.write_bytes(second.read_bytes()[:-100])
    assert [run(), run()] == ["7.0 True", "7.0 False"]
    write_script(KERNEL.format("", "factor", "4 * x"), "own/inner.py")
    assert run() == "9.0 True"
    assert len(list((tmp_path / "own").rglob("*"))) == 3


def test_a_cache_that_cannot_be_written_costs_only_time(run, tmp_path):
    assert run("full") == "7.0 True"
    assert not [each for each in (tmp_path / "cache").rglob("*") if each.is_file()]
    assert run(cache="own/inner.py") == "7.0 True"
