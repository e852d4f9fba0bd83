"""The cores, devices and memory at hand."""

import os
import re
import sys
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax

_ASSUMED_DEVICE_BYTES = 16 * 2**30  # when compiling for a device that is not here
_WORKING_COPIES = 8  # arrays of a dataset's size that a fit may hold at once


# Set in a worker thread, so that work started from it does not claim every core again.
core_share: ContextVar[int | None] = ContextVar("core_share", default=None)


def core_count() -> int:
    return core_share.get() or (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )


def worker_count(devices: list[Any]) -> int:
    """One for each core; or two for each accelerator, so that one does host work while the other's runs."""
    return max(core_count(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)


def usable_devices() -> list[Any]:
    """Every local device, unless the user has chosen one with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def working_bytes(n: int, p: int, itemsize: int) -> int:
    """An upper estimate of the memory that one fit needs."""
    return _WORKING_COPIES * itemsize * (n * (p + 1) + 4 * p * p + 16)


def accelerator_chunk(bytes_per_fit: int) -> int:
    """How many fits run side by side in half of an accelerator's memory."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return max(1, statistics.get("bytes_limit", _ASSUMED_DEVICE_BYTES) // 2 // bytes_per_fit)


def host_bytes() -> float:
    """The most memory that this process could hold: the machine's, or a limit set on it."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(OSError):
        if found := re.search(r"MemAvailable:\s+(\d+) kB", Path("/proc/meminfo").read_text()):
            limits.append(int(found[1]) * 1024)
    if sys.platform != "win32":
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
