import os
import signal

import psutil

from dss_flexbound.sweep import worker
from dss_flexbound.sweep.worker import Failure, call_apart, dismiss


def test_a_process_serves_several_calls_and_then_makes_way(monkeypatch):
    first = call_apart("serving", os.getpid)
    assert first != os.getpid()
    assert call_apart("serving", os.getenv, "OPENBLAS_NUM_THREADS") == "1"
    assert call_apart("serving", os.write, 1, b"an engine prints") == 16
    assert call_apart("serving", int, "x").kind == "internal"
    assert call_apart("serving", os.getpid) == first
    monkeypatch.setattr(worker, "_SERVICE_S", 0.0)
    assert call_apart("serving", os.getpid) != first
    dismiss("serving")
    assert not psutil.pid_exists(first)
    assert call_apart("serving", os.getpid) == Failure("worker", "The sweep was stopped.")


def test_a_call_that_always_kills_its_process_fails_alone():
    failure = call_apart("killing", signal.raise_signal, signal.SIGKILL)
    assert failure.kind == "worker"
    assert "3 times" in failure.cause and "signal 9" in failure.cause
    assert call_apart("killing", abs, -2) == 2
    dismiss("killing")
