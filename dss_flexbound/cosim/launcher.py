"""Run a study: a broker, one process per federate, and their rows in a fixed order."""

import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from tempfile import TemporaryDirectory

from dss_flexbound.core.errors import FederateError, InputError
from dss_flexbound.cosim.broker import private_broker
from dss_flexbound.cosim.folder import RunFolder
from dss_flexbound.cosim.keys import ROLES
from dss_flexbound.cosim.link import Seat
from dss_flexbound.cosim.rows import Row
from dss_flexbound.cosim.study import Study
from dss_flexbound.cosim.worker import Failure, Job, Report

_CAUSE_WAIT_S = 5.0
"""How long to wait for the federate that failed, once another has said that it was halted."""


@dataclass(frozen=True)
class _Ended:
    seat: Seat
    exit_code: int
    log: Path
    halted: bool


_Event = Row | Failure | _Ended


def launch(study: Study, folder: RunFolder, on_row: Callable[[Row], None] | None = None) -> None:
    """Run `study` into `folder`. However it ends, finished rows are kept and no process is left."""
    roles = [(role, name) for role in ROLES for name in study.names(role)]
    events: SimpleQueue[_Event] = SimpleQueue()
    waiting: dict[str, deque[Row]] = {each.name: deque() for each in study.feeders}
    try:
        with private_broker(len(roles)) as broker, ExitStack() as children:
            for role, name in roles:
                seat = Seat(role, name, broker.address, broker.key)
                job = Job(study=study, seat=seat, out=folder.path)
                children.enter_context(_child(job, folder.log_of(name), events))
            for row in _supervise(events, len(roles)):
                waiting[row.feeder].append(row)
                # Feeders finish an interval in any order; the file's order is the study's.
                while all(waiting.values()):
                    for rows in waiting.values():
                        folder.add(rows.popleft())
                if on_row:
                    on_row(row)
    finally:
        _keep_stragglers(events, waiting, folder)


def _supervise(events: SimpleQueue[_Event], running: int) -> Iterator[Row]:
    """Yield rows until all children have ended, or raise the first cause of a failure."""
    halted: str | None = None
    while running:
        try:
            event = events.get(timeout=_CAUSE_WAIT_S if halted else None)
        except Empty:
            break
        match event:
            case Row():
                yield event
            case Failure(kind="halted"):
                halted = halted or event.message
            case Failure():
                raise (InputError if event.kind == "input" else FederateError)(event.message)
            case _Ended(exit_code=code) if code and not event.halted:
                how = f"was killed by signal {-code}" if code < 0 else f"crashed (status {code})"
                raise FederateError(f"The run stopped because {event.seat} {how}. See {event.log}.")
            case _Ended():
                running -= 1
    if halted:
        raise FederateError(halted)


def _keep_stragglers(
    events: SimpleQueue[_Event], waiting: Mapping[str, deque[Row]], folder: RunFolder
) -> None:
    """Write the rows that were finished when a run broke off."""
    while not events.empty():
        if isinstance(event := events.get(), Row):
            waiting[event.feeder].append(event)
    left = [row for rows in waiting.values() for row in rows]
    for row in sorted(left, key=lambda row: row.interval):
        folder.add(row)


@contextmanager
def _child(job: Job, log: Path, events: SimpleQueue[_Event]) -> Iterator[None]:
    # The role and name are for whoever reads the process list. -P keeps the working directory
    # off the import path.
    command = [sys.executable, "-P", "-m", "dss_flexbound.cosim.worker"]
    # A killed child cannot remove its temporary files, so it gets a folder that we remove.
    scratch = TemporaryDirectory(prefix="dss-flexbound-", ignore_cleanup_errors=True)
    with log.open("wb") as log_file:
        process = subprocess.Popen(
            [*command, job.seat.role, job.seat.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log_file,
            # The federates share the cores, so BLAS threads would only compete.
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "TMPDIR": scratch.name},
            # Ctrl-C reaches the launcher alone, which then ends its children.
            start_new_session=True,
        )
    stdin, stdout = process.stdin, process.stdout
    assert stdin and stdout

    def relay() -> None:
        halted = False
        for line in stdout:
            # A line is cut short if its writer is killed; the exit code then tells.
            with suppress(ValueError):
                report = Report.model_validate_json(line)
                halted = report.failure is not None and report.failure.kind == "halted"
                if event := report.row or report.failure:
                    events.put(event)
        events.put(_Ended(job.seat, process.wait(), log, halted))

    reader = threading.Thread(target=relay, daemon=True)
    reader.start()
    try:
        with suppress(BrokenPipeError):
            stdin.write(job.model_dump_json().encode() + b"\n")
            stdin.flush()
        yield
    finally:
        process.kill()
        reader.join()
        scratch.cleanup()
        stdout.close()
        with suppress(BrokenPipeError):
            stdin.close()
