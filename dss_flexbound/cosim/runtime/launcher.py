"""Run a study: a broker, one process per federate, and their rows in a fixed order."""

import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from queue import Empty, SimpleQueue
from tempfile import TemporaryDirectory

from dss_flexbound.core.errors import FederateError, InputError
from dss_flexbound.cosim.keys import Config, load_config
from dss_flexbound.cosim.link import Federate, federates_of
from dss_flexbound.cosim.results.folder import RunFolder
from dss_flexbound.cosim.results.rows import Row
from dss_flexbound.cosim.runtime.broker import Broker, BrokerSettings
from dss_flexbound.cosim.runtime.watchdog import POLL_S, Watchdog
from dss_flexbound.cosim.runtime.worker import Failure, Job, Report
from dss_flexbound.cosim.study import Study

_CAUSE_WAIT_S = 3.0
"""How long to wait for the federate that failed, once another has said that it was halted."""


@dataclass(frozen=True)
class _Ended:
    federate: Federate
    exit_code: int
    log: Path | None
    halted: bool


class _Begun:
    """Everybody has joined."""


_Event = _Begun | Row | Failure | _Ended


def own_federates(study: Study, only: Collection[str] = ()) -> list[Federate]:
    """Those named, or else all that the study does not leave to somebody else."""
    federates = federates_of(study)
    names = [federate.name for federate in federates]
    if unknown := [name for name in only if name not in names]:
        raise InputError(f"The study has no federate {unknown[0]!r}. It has {', '.join(names)}.")
    if not (chosen := set(only) or set(names) - study.external):
        raise InputError("Every federate of the study is external. Name one with --only.")
    return [federate for federate in federates if federate.name in chosen]


def launch(
    study: Study,
    folder: RunFolder | None,
    on_row: Callable[[Row], None] | None = None,
    *,
    federates: Sequence[Federate] = (),
    broker_settings: BrokerSettings | None = None,
    config: Config | None = None,
    on_broker: Callable[[Broker], None] | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> None:
    """Run these federates. However it ends, finished rows are kept and no process is left."""
    federates, broker_settings = (
        federates or own_federates(study),
        broker_settings or BrokerSettings(),
    )
    events: SimpleQueue[_Event] = SimpleQueue()
    waiting: dict[str, deque[Row]] = {s.name: deque() for s in federates if s.role == "grid"}
    everyone = federates_of(study)
    in_step = len(federates) == len(everyone)
    try:
        # The broker hears of a failure before the children go, so that others learn its cause.
        with ExitStack() as children, ExitStack() as meeting:
            broker = meeting.enter_context(
                broker_settings.open(len(everyone), study.join_limit_s, in_step)
            )
            if on_broker:
                on_broker(broker)
            for federate in federates:
                federate = replace(federate, broker=broker.address, broker_key=broker.key)
                job = Job(
                    study=study,
                    federate=federate,
                    out=folder.path if folder else None,
                    config=broker.admit(config or load_config(federate.role)),
                )
                children.enter_context(
                    _child(job, folder.log_of(federate.name) if folder else None, events)
                )
            watchdog = Watchdog(study, broker, [federate.name for federate in federates])
            meeting.enter_context(watchdog.running())
            for row in _supervise(events, len(federates), broker, watchdog):
                waiting[row.feeder].append(row)
                # Feeders finish an interval in any order; the file's order is the study's.
                while folder and all(waiting.values()):
                    for rows in waiting.values():
                        folder.add(rows.popleft())
                if on_row:
                    on_row(row)
            if len(federates) < len(everyone) + broker_settings.guests:
                watchdog.see_off(say)
    finally:
        if folder:
            _keep_stragglers(events, waiting, folder)


def _supervise(
    events: SimpleQueue[_Event], running: int, broker: Broker, watchdog: Watchdog
) -> Iterator[Row]:
    """Yield rows until all children have ended, or raise the first cause of a failure."""
    halted: str | None = None
    while running:
        if not halted:
            watchdog.check()
        try:
            event = events.get(timeout=_CAUSE_WAIT_S if halted else POLL_S)
        except Empty:
            if halted:
                break
            continue
        if isinstance(event, Failure):
            broker.halted.set()
        match event:
            case _Begun():
                watchdog.begin()
            case Row():
                yield event
            case Failure(kind="halted"):
                halted = halted or event.message
            case Failure():
                raise (InputError if event.kind == "input" else FederateError)(event.message)
            case _Ended(exit_code=code) if code and not event.halted:
                see = f" See {event.log}." if event.log else ""
                raise FederateError(f"The run stopped because {event.federate} {_fate(code)}.{see}")
            case _Ended():
                running -= 1
    if halted:
        raise FederateError(halted)


def _fate(exit_code: int) -> str:
    if exit_code < 0:
        return f"was killed by signal {-exit_code}"
    # Windows has no signals. Its faults are known by codes such as 0xc0000005.
    return f"crashed (status {hex(exit_code) if exit_code > 255 else exit_code})"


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
def _child(job: Job, log: Path | None, events: SimpleQueue[_Event]) -> Iterator[None]:
    # The role and name are for whoever reads the process list. -P keeps the working directory
    # off the import path.
    command = [sys.executable, "-P", "-m", "dss_flexbound.cosim.runtime.worker"]
    # A killed child cannot remove its temporary files, so it gets a folder that we remove.
    scratch = TemporaryDirectory(prefix="dss-flexbound-", ignore_cleanup_errors=True)
    # The federates share the cores, so BLAS threads would only compete.
    environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONIOENCODING": "utf-8"}
    environment |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), scratch.name)
    with log.open("wb") if log else nullcontext() as log_file:
        process = subprocess.Popen(
            [*command, job.federate.role, job.federate.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log_file,
            env=environment,
            # Ctrl-C reaches the launcher alone, which then ends its children. POSIX heeds the
            # first of these, and Windows the second.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    stdin, stdout = process.stdin, process.stdout
    assert stdin and stdout

    def relay() -> None:
        halted = False
        for line in stdout:
            # A line is cut short if its writer is killed; the exit code then tells.
            with suppress(ValueError):
                report = Report.model_validate_json(line)
                halted |= report.failure is not None and report.failure.kind == "halted"
                if report.begun:
                    events.put(_Begun())
                if event := report.row or report.failure:
                    events.put(event)
        events.put(_Ended(job.federate, process.wait(), log, halted))

    reader = threading.Thread(target=relay, daemon=True)
    reader.start()
    try:
        # If the child is dead already, its exit code tells. Windows raises no BrokenPipeError.
        with suppress(OSError), stdin:
            stdin.write(job.model_dump_json().encode())
        yield
    finally:
        process.kill()
        reader.join()
        scratch.cleanup()
        stdout.close()
