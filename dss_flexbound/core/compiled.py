"""Kernels: loops that Numba compiles on first use, and keeps on disk for later runs.

Numba renews its cache only when a kernel's own file changes, so a kernel calls only kernels of
its own file. Kernels release the interpreter's lock, and `parallel.in_blocks` runs them on threads.
"""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered into vectors. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder for the cache can be written, so each process compiles.
        return numba.njit(**_OPTIONS)(function)
