"""The cores and memory that this process may use."""

import math
import os
import platform
import re
import sys
import zlib
from collections.abc import Collection
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

from mvt_jax.batching.machine import cgroups

# Set in a worker thread, so that work started from it does not claim every core again.
core_share: ContextVar[int | None] = ContextVar("core_share", default=None)


def _allowed_cores() -> Collection[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)


def core_count() -> int:
    """The cores that this thread may keep busy."""
    return core_share.get() or math.ceil(min(len(_allowed_cores()), cgroups.cpu_quota(cgroups.ROOT)[0]))


def core_pool() -> int:
    """A number that is the same in all processes which compete for the same cores."""
    return zlib.crc32(ascii((platform.node(), sorted(_allowed_cores()), cgroups.cpu_quota(cgroups.ROOT))).encode())


def host_bytes() -> float:
    """The most memory that this process could hold: the machine's, or a limit set on it."""
    limits = [cgroups.memory_limit(cgroups.ROOT)]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        if found := re.search(rb"MemAvailable:\s+(\d+) kB", Path("/proc/meminfo").read_bytes()):
            limits.append(int(found[1]) * 1024)
    if sys.platform == "win32":
        import psutil

        limits.append(psutil.virtual_memory().available)
    else:
        import resource

        limits += [
            soft for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA) if (soft := resource.getrlimit(kind)[0]) > 0
        ]
    return min(limits)


def require_memory(needed: int, purpose: str) -> None:
    if needed > 2**26 and needed > (available := host_bytes()):
        raise MemoryError(
            f"{purpose} needs {needed / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB is available; "
            "split the work into several calls"
        )
