"""A folder of compiled programs. No fault in it is an error: the program is then compiled anew.

Loading a program runs code, so the folder and each file must be the user's own and closed to others.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 256 * 2**20
_CHECKSUM_BYTES = 32


def _is_private(status: os.stat_result) -> bool:
    # Windows has no such bits, and closes a user's profile to others by itself.
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


def folder() -> Path | None:
    """None if the cache is turned off, or has no private place."""
    if os.environ.get("MVT_JAX_CACHE", "").lower() in ("0", "false", "no", "off"):
        return None
    with suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
        chosen = os.environ.get("MVT_JAX_CACHE_DIR")
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mvt_jax").expanduser()
        path = root / "programs"
        path.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    return None


def _file(place: Path, key: str) -> Path:
    return place / f"{hashlib.sha256(key.encode()).hexdigest()}.program"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    path = _file(place, key)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # the programs unused for longest go first
    return content if checksum == _checksum(key, content) else None


def write(place: Path, key: str, content: bytes) -> None:
    """A file appears whole or not at all, so processes that start together need no lock."""
    with suppress(OSError):
        handle, name = tempfile.mkstemp(".program", "unfinished-", place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            Path(name).replace(_file(place, key))
        finally:
            Path(name).unlink(missing_ok=True)
        _trim(place)


def _trim(place: Path) -> None:
    files = []
    for path in place.glob("*.program"):
        with suppress(OSError):  # another process has just removed it
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
