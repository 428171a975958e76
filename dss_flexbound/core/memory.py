"""Refuses at once a solve that would run out of memory after minutes."""

import sys
from contextlib import suppress
from pathlib import Path

from dss_flexbound.core.errors import SolverError

CHECKED_FROM_RESOURCES = 5000
_BYTES_PER_PAIR, _BYTES_PER_NODE = 1.8, 22_000
"""Fitted to benchmarks/town.py. Followers grow in number with the resources, and in size too."""
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_memory(nodes: int, resources: int) -> None:
    if resources < CHECKED_FROM_RESOURCES:
        return
    needed = _BYTES_PER_NODE * nodes + _BYTES_PER_PAIR * nodes * resources
    if needed > (free := free_bytes()):
        raise SolverError(
            f"A model of {nodes:,} nodes and {resources:,} resources needs about "
            f"{needed / 1e9:.1f} GB more memory, and {max(free, 0) / 1e9:.1f} GB is free. Solve "
            "its feeders one at a time, or let fewer resources take part."
        )


def free_bytes() -> int:
    """The least of what the computer, a container and the process's own limit have left."""
    import psutil

    free = [psutil.virtual_memory().available]
    own = psutil.Process().memory_info()
    for limit in _CONTAINER_LIMITS:
        # A container's own count includes file caches, which would give way.
        with suppress(OSError, ValueError):
            free.append(int(Path(limit).read_text("ascii")) - own.rss)
    if sys.platform != "win32":
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free.append(most - own.vms)
    return int(min(free))
