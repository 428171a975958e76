"""Start the command line as users do, and read what it leaves."""

import csv
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import psutil

COMMAND = [sys.executable, "-m", "dss_flexbound"]


def run(*arguments, figures=False):
    command = [*COMMAND, "run", *map(str, arguments), *([] if figures else ["--no-figures"])]
    return subprocess.run(command, capture_output=True, text=True)


def rows_in(folder):
    with (folder / "intervals.csv").open() as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return [float(row[name]) for row in rows]


@contextmanager
def background():
    """Yield a function that starts the command line. Its processes end with the block."""
    with ExitStack() as stack:

        def start(*arguments):
            command = [*COMMAND, *map(str, arguments)]
            process = stack.enter_context(
                subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
            )
            stack.callback(process.kill)
            return process

        yield start


def invitation_of(launcher):
    """The address and the key that a launcher prints while it waits for others."""
    *_, address, _, key = launcher.stderr.readline().replace(",", "").split()
    return address, key


def await_rows(launcher, out):
    while not ((out / "intervals.csv").exists() and len(rows_in(out)) > 1):
        assert launcher.poll() is None, launcher.stderr.read()
        time.sleep(0.05)


def children_of(launcher):
    return {child.cmdline()[-1]: child for child in psutil.Process(launcher.pid).children()}


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
