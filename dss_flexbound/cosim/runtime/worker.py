"""A federate as the launcher's child process.

It reads its job from standard input, and answers on standard output with one report per line.
"""

import gc
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal

from dss_flexbound.core.errors import FlexboundError, InputError
from dss_flexbound.core.validation import Record
from dss_flexbound.cosim.joining import join
from dss_flexbound.cosim.keys import Config
from dss_flexbound.cosim.link import Federate, HaltedError
from dss_flexbound.cosim.results.rows import Row
from dss_flexbound.cosim.roles.play import play
from dss_flexbound.cosim.study import Study

_COLLECT_EVERY = 50_000
_HEARTBEAT_S = 0.25


class Job(Record):
    study: Study
    federate: Federate
    out: Path | None
    config: Config


class Failure(Record):
    kind: Literal["input", "federate", "halted"]
    message: str


class Report(Record):
    begun: bool = False
    row: Row | None = None
    failure: Failure | None = None


class _Channel:
    """The pipe to the launcher. It breaks when the launcher ends, even if that was killed."""

    def __init__(self) -> None:
        # HELICS and the engines print too. Their text goes to the log, with standard error.
        self._pipe = os.dup(1)
        os.dup2(2, 1)
        self._lock = threading.Lock()
        # Not a thread that waits on standard input: on Windows, that hangs the import of SciPy.
        threading.Thread(target=self._beat, daemon=True).start()

    def send(self, report: Report) -> None:
        self._write(report.model_dump_json().encode() + b"\n")

    def _beat(self) -> None:
        while True:
            time.sleep(_HEARTBEAT_S)
            self._write(b"{}\n")

    def _write(self, line: bytes) -> None:
        try:
            with self._lock:
                while line:
                    line = line[os.write(self._pipe, line) :]
        except OSError:
            os._exit(3)


def main() -> int:
    send = _Channel().send
    job = Job.model_validate_json(sys.stdin.buffer.read())
    try:
        with join(job.study, job.federate, job.config) as link:
            send(Report(begun=True))
            play(link, job.study, job.federate, lambda row: send(Report(row=row)), job.out)
    except FlexboundError as error:
        if job.out:  # Without a folder there is no log, and the launcher says it.
            with suppress(OSError):  # The error may be that the disk is full.
                print(error, file=sys.stderr)
        send(Report(failure=_failure(error)))
        return error.exit_status
    return 0


def _failure(error: FlexboundError) -> Failure:
    if isinstance(error, HaltedError):
        return Failure(kind="halted", message=str(error))
    return Failure(
        kind="input" if isinstance(error, InputError) else "federate", message=str(error)
    )


if __name__ == "__main__":
    # Imports and solves make many objects and few cycles, and the last collection frees nothing.
    gc.set_threshold(_COLLECT_EVERY)
    status = main()
    gc.freeze()
    sys.exit(status)
