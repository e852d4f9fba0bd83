"""Tell whether this process is a fork of one in which JAX had started.

A fork copies JAX's locks but not its threads, so any computation there would wait for ever.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # among a process's flags on Linux


def _jax_has_started() -> bool:
    # JAX's own function for this takes a lock, which a fork may have copied while it was held.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _lacks_threads_since_a_fork() -> bool:
    """For a fork that came before this module was imported. Only Linux tells."""
    with suppress(OSError, ValueError, IndexError):
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = (path.read_bytes() for path in Path("/proc/self/task").glob("*/comm"))
        return bool(flags & _FORKED_WITHOUT_EXEC) and not any(b"XLA" in name for name in names)
    return False


_would_hang = _jax_has_started() and _lacks_threads_since_a_fork()
_used = False


def _after_fork() -> None:
    global _would_hang
    _would_hang = _used or _jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def refuse_forked_process() -> None:
    global _used
    _used = True
    if _would_hang:
        raise RuntimeError(
            "this process was forked from one that had used JAX or mvt_jax, and JAX would hang in it. Start workers "
            'with multiprocessing.get_context("spawn"). One call on a batch of datasets is faster still: it uses every '
            "core"
        )
