"""Blocks of work on threads; NumPy and the kernels release the interpreter's lock."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_BLOCK_ENTRIES = 80_000
_NARROWEST = 8
"""Kernels work on so many at once."""
_MOST_THREADS = 4


def in_blocks(work: Callable[[slice], T], count: int, entries_each: int) -> list[T]:
    """Call `work` on slices of range(count) that are small enough to stay in the cache.

    The slices do not depend on the number of threads, and so neither do the results.
    """
    size = _NARROWEST * max(1, _BLOCK_ENTRIES // (_NARROWEST * entries_each))
    parts = [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]
    threads = min(len(parts), _MOST_THREADS, _cores())
    if threads == 1:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))


def _cores() -> int:
    """OMP_NUM_THREADS is how a sweep or a batch scheduler tells a process its share."""
    share = os.environ.get("OMP_NUM_THREADS", "")
    return (int(share) if share.isdecimal() else 0) or os.cpu_count() or 1
