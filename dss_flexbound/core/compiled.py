"""Kernels: loops that Numba compiles on first use, and keeps on disk for later runs.

A kernel is compiled anew when its file changes, or one from which that imports a function or a
class. Kernels release the interpreter's lock, and `parallel.in_blocks` runs them on threads.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from dss_flexbound.core.kernel_cache import KernelCache

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered into vectors. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}
_NOTICE = "Compiling the solver for this computer. Later runs start at once."


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Any = numba.njit(**_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return compiled


def compiling_seconds() -> float:
    """How long this process has compiled so far. A time limit leaves that out."""
    return _COMPILER.seconds


class _Compiler(event.Listener):
    """Numba compiles on one thread at a time, and a kernel's own kernels within its turn."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._started = 0.0, 0, 0.0

    def on_start(self, _: event.Event) -> None:
        if not self._started and sys.stderr and sys.stderr.isatty():
            print(_NOTICE, file=sys.stderr)
        if not self._depth:
            self._started = time.perf_counter()
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.perf_counter() - self._started


_COMPILER = _Compiler()
event.register("numba:compile", _COMPILER)
