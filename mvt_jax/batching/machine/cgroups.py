"""The limits that Linux control groups, v1 or v2, put on this process, as under SLURM or Kubernetes."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    """mountinfo writes a space or a backslash in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _mounts(root: Path, controller: str) -> Iterator[tuple[str, str, Path]]:
    """Each mount that may hold the controller: its name in /proc/self/cgroup, the group at its top, and its place."""
    pattern = r"^\S+ \S+ \S+ (\S+) /(\S*) .* - (cgroup2?) \S* (\S+)$"
    for top, place, kind, options in re.findall(pattern, _text(root / "proc/self/mountinfo"), re.MULTILINE):
        if kind == "cgroup2" or controller in options.split(","):
            yield "" if kind == "cgroup2" else controller, _unescaped(top), root / _unescaped(place)


@cache
def _folders(root: Path, controller: str) -> tuple[Path, ...]:
    """The process's own group and every visible group above it, since the limits of them all apply."""
    groups = {
        name: PurePosixPath(group)
        for names, group in re.findall(r"^\d+:([^:]*):(.*)$", _text(root / "proc/self/cgroup"), re.MULTILINE)
        for name in names.split(",")
    }
    folders = []
    for name, top, place in _mounts(root, controller):
        if name in groups and groups[name].is_relative_to(top) and ".." not in groups[name].parts:
            own = groups[name].relative_to(top)
            folders += [place / group for group in (own, *own.parents)]
    return tuple(folders)


@cache  # every fit asks
def cpu_quota(root: Path) -> tuple[float, str]:
    """The tightest quota, in cores, and the group that sets it. Infinity if there is none."""
    quotas = [(math.inf, "")]
    for folder in _folders(root, "cpu"):
        both = (
            _text(folder / "cpu.max") or f"{_text(folder / 'cpu.cfs_quota_us')} {_text(folder / 'cpu.cfs_period_us')}"
        )
        with suppress(ValueError):  # no such file, or "max"
            quota, period = map(int, both.split())
            if quota > 0 and period > 0:
                quotas.append((quota / period, str(folder)))
    return min(quotas)


def memory_limit(root: Path) -> float:
    """The tightest limit, in bytes. Infinity if there is none."""
    limits = [math.inf]
    for folder in _folders(root, "memory"):
        with suppress(ValueError):
            limits.append(int(_text(folder / "memory.max") or _text(folder / "memory.limit_in_bytes")))
    return min(limits)
