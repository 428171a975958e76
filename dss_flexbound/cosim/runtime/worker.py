"""A federate as the launcher's child process.

It reads its job from standard input, and answers on standard output with one report per line.
"""

import gc
import os
import sys
import threading
from pathlib import Path
from typing import Literal

from dss_flexbound.core.errors import FlexboundError, InputError
from dss_flexbound.core.validation import Record
from dss_flexbound.cosim.joining import join
from dss_flexbound.cosim.keys import Config, load_config
from dss_flexbound.cosim.link import Federate, HaltedError
from dss_flexbound.cosim.results.rows import Row
from dss_flexbound.cosim.roles.play import play
from dss_flexbound.cosim.study import Study

_COLLECT_EVERY = 50_000


class Job(Record):
    study: Study
    federate: Federate
    out: Path | None
    config: Config | None


class Failure(Record):
    kind: Literal["input", "federate", "halted"]
    message: str


class Report(Record):
    begun: bool = False
    row: Row | None = None
    failure: Failure | None = None


def main() -> int:
    # HELICS and the engines print too. Their text goes to the log, with standard error.
    channel = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    job = Job.model_validate_json(sys.stdin.buffer.readline())
    threading.Thread(target=_die_with_launcher, daemon=True).start()

    def send(report: Report) -> None:
        print(report.model_dump_json(), file=channel, flush=True)

    try:
        config = job.config or load_config(job.federate.role)
        with join(job.study, job.federate, config) as link:
            send(Report(begun=True))
            play(link, job.study, job.federate, lambda row: send(Report(row=row)), job.out)
    except FlexboundError as error:
        if job.out:  # Without a folder there is no log, and the launcher says it.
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


def _die_with_launcher() -> None:
    """Standard input closes when the launcher ends, even if it was killed."""
    while os.read(0, 1):
        pass
    os._exit(3)


if __name__ == "__main__":
    # Imports and solves make many objects and few cycles, and the last collection frees nothing.
    gc.set_threshold(_COLLECT_EVERY)
    status = main()
    gc.freeze()
    sys.exit(status)
