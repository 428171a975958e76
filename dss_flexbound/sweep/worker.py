"""The processes in which a sweep's calls run, each driven by one thread of a Dask worker.

OpenDSS is not thread-safe, may change the working directory, keeps the memory of old circuits and
can crash. In a process of its own it does none of that to a Dask worker, or to another case.
"""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Literal, TypeVar

from dss_flexbound.core.errors import EngineError, FlexboundError, InputError

T = TypeVar("T")
FailureKind = Literal["input", "engine", "solver", "worker", "internal"]

_ATTEMPTS = 3
_SERVICE_S = 20.0
"""A process is replaced after so much work: enough to pay for its start, too little to bloat it."""
_IDLE_S = 5.0
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


@dataclass(frozen=True)
class Failure:
    kind: FailureKind
    cause: str


def call_apart(team: str, function: Callable[..., T], *arguments: Any) -> T | Failure:
    """Call `function` in another process, and again if that dies. Raises nothing of the call's.

    Calls of one `team` share processes, one after another, until it is dismissed.
    """
    for _ in range(_ATTEMPTS):
        if (process := _POOL.take(team)) is None:
            return Failure("worker", "The sweep was stopped.")
        try:
            return process.call(function, arguments)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            ending = process.end()
        finally:
            _POOL.give_back(process)
    return Failure("worker", f"Its process ended {_ATTEMPTS} times without an answer, {ending}")


def dismiss(team: str) -> None:
    """End the processes of `team`, busy or not, and start no more."""
    _POOL.dismiss(team)


class _Process:
    def __init__(self, team: str) -> None:
        self.team = team
        self._worked_s = 0.0
        self._scratch = Path(tempfile.mkdtemp(prefix="dss-flexbound-"))
        with (self._scratch / "log").open("wb") as log:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(self._scratch)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | _ONE_THREAD,
                process_group=0,  # Ctrl-C is the sweep's to handle.
            )

    @property
    def is_fit(self) -> bool:
        return self._worked_s < _SERVICE_S and self._child.poll() is None

    def call(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T | Failure:
        assert self._child.stdin and self._child.stdout
        started = time.monotonic()
        self._child.stdin.write(pickle.dumps(pickle.dumps((function, arguments))))
        self._child.stdin.flush()
        answer = pickle.load(self._child.stdout)
        self._worked_s += time.monotonic() - started
        return answer

    def end(self) -> str:
        """Returns how it ended, with its last words."""
        self._child.kill()
        code = self._child.wait()
        for pipe in filter(None, (self._child.stdin, self._child.stdout)):
            with suppress(OSError):
                pipe.close()
        words = []
        with suppress(OSError):
            words = (self._scratch / "log").read_text("utf-8", "replace").strip().splitlines()[-1:]
        shutil.rmtree(self._scratch, ignore_errors=True)
        how = (
            f"by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"with status {code}"
        )
        return " ".join([f"last {how}.", *words, "If memory ran out, use fewer workers."])


class _Pool:
    """The processes of one Dask worker. On a shared cluster, none outlasts its sweep for long."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._busy: set[_Process] = set()
        self._idle: dict[_Process, threading.Timer] = {}
        self._dismissed: set[str] = set()

    def take(self, team: str) -> _Process | None:
        with self._lock:
            if team in self._dismissed:
                return None
            if process := next((p for p in self._idle if p.team == team and p.is_fit), None):
                self._idle.pop(process).cancel()
            process = process or _Process(team)
            self._busy.add(process)
            return process

    def give_back(self, process: _Process) -> None:
        with self._lock:
            self._busy.discard(process)
            if not process.is_fit:
                process.end()
                return
            timer = self._idle[process] = threading.Timer(_IDLE_S, self._retire, [process])
            timer.daemon = True
            timer.start()

    def dismiss(self, team: str) -> None:
        with self._lock:
            self._dismissed.add(team)
            for process in [*self._busy, *self._idle]:
                if process.team == team:
                    process.end()

    def _retire(self, process: _Process) -> None:
        with self._lock:
            if self._idle.pop(process, None):
                process.end()


_POOL = _Pool()


def _serve(scratch: str) -> None:
    """Answer calls from standard input. That closes when the parent ends, even if it is killed."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # The engines print too.
    tempfile.tempdir = scratch
    calls: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError), open(0, "rb") as source:
            while True:
                calls.put(pickle.load(source))
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        answers.write(pickle.dumps(_answer(calls.get())))
        answers.flush()


def _answer(call: bytes) -> Any:
    try:
        function, arguments = pickle.loads(call)
        return function(*arguments)
    except InputError as error:
        return Failure("input", str(error))
    except FlexboundError as error:
        return Failure("engine" if isinstance(error, EngineError) else "solver", str(error))
    except Exception as error:
        return Failure("internal", f"{type(error).__name__}: {error}")


if __name__ == "__main__":
    # Under its own name, or the parent could not unpickle a `Failure`.
    from dss_flexbound.sweep import worker

    worker._serve(sys.argv[1])
