"""A study's folder. Every file is written whole and then renamed, and every block has a checksum."""

import hashlib
import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import mvt_jax
from mvt_jax.extras import require
from mvt_jax.study.blocks import Block, BlockResult
from mvt_jax.study.design import Spec, plain_data
from mvt_jax.study.measures import Moments
from mvt_jax.study.tables import estimates_table

FORMAT_VERSION = 1
_OUTPUTS = ("blocks", "estimates", "summary.csv", "report.html")
_MANIFEST_KEYS = {"format_version", "replicates", "block_size", "spec", "design", "versions"}


class FolderError(RuntimeError):
    """A study's folder cannot be used: it holds another study, is in use, or is unfinished.

    Example:
        >>> mvt.study.load("no-such-folder")
        Traceback (most recent call last):
        mvt_jax.study.storage.FolderError: no-such-folder holds no study: it has no manifest.json
    """


def write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((path / "manifest.json").read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise FolderError(f"{path} has format version {manifest['format_version']}; upgrade mvt_jax to open it")
        return {key: manifest[key] for key in sorted(_MANIFEST_KEYS)}
    except (FileNotFoundError, NotADirectoryError):
        raise FolderError(f"{path} holds no study: it has no manifest.json") from None
    except (ValueError, KeyError, TypeError):
        raise FolderError(
            f"{path / 'manifest.json'} is damaged or is not a study's; restore it or use another folder"
        ) from None


class Folder:
    """The store of blocks on disk."""

    def __init__(self, path: Path, manifest: Mapping[str, Any]) -> None:
        self.path, self.manifest = path, manifest
        # A block copied from another study must not pass for one of ours.
        self._study = _checksum(json.dumps(manifest["design"], sort_keys=True).encode())

    def _file(self, folder: str, block: Block, suffix: str) -> Path:
        return self.path / folder / f"{block.scenario:04d}-{block.first:010d}{suffix}"

    def _record(self, block: Block) -> dict[str, Any] | None:
        try:
            stored = json.loads(self._file("blocks", block, ".json").read_bytes())
            record = stored["record"]
            whole = stored["sha256"] == _checksum(json.dumps(record).encode())
            return record if whole and record["study"] == self._study and record["block"] == list(block) else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def _parquet(self, block: Block) -> bytes | None:
        record, file = self._record(block), self._file("estimates", block, ".parquet")
        content = file.read_bytes() if record and file.exists() else b""
        return content if record and _checksum(content) == record["estimates_sha256"] else None

    def _damaged(self, block: Block) -> FolderError:
        return FolderError(
            f"{self.path} is unfinished or damaged from replicate {block.first:,} of scenario {block.scenario}; "
            "run the study again in this folder to complete it"
        )

    def has(self, block: Block) -> bool:
        return (self._parquet if self.manifest["design"]["keep_estimates"] else self._record)(block) is not None

    def put(self, result: BlockResult) -> None:
        """The record goes last, so a block counts only once all of it is there."""
        block, digest = result.block, None
        if result.estimates is not None:
            sink = require("pyarrow", "study").BufferOutputStream()
            table = estimates_table(self.manifest["design"], result)
            labels = [
                name for name in table.column_names if table[name].type != table["df"].type and name != "replicate"
            ]
            require("pyarrow.parquet", "study").write_table(table, sink, use_dictionary=labels)
            content = sink.getvalue()
            digest = _checksum(content)
            write_whole(self._file("estimates", block, ".parquet"), content)
        moments = [[*key, *values] for key, values in result.moments.items()]
        record = {"study": self._study, "block": list(block), "estimates_sha256": digest, "moments": moments}
        stored = {"sha256": _checksum(json.dumps(record).encode()), "record": record}
        write_whole(self._file("blocks", block, ".json"), json.dumps(stored).encode())

    def moments(self, block: Block) -> Moments:
        if (record := self._record(block)) is None:
            raise self._damaged(block)
        return {tuple(row[:3]): tuple(row[3:]) for row in record["moments"]}

    def estimates(self, block: Block) -> Any:
        if (content := self._parquet(block)) is None:
            raise self._damaged(block)
        return require("pyarrow.parquet", "study").read_table(require("pyarrow", "study").BufferReader(content))


@contextmanager
def opened_for_run(path: Path, spec: Spec, source: Mapping[str, Any]) -> Iterator[Folder]:
    """Lock the folder, and start or continue the study in it. A refusal changes nothing."""
    filelock = require("filelock", "study")
    if path.exists() and not path.is_dir():
        raise FolderError(f"{path} is a file, and a study needs a folder")
    path.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise FolderError(f"another run is using {path}; wait for it to end, or use another folder") from None
    try:
        manifest = _next_manifest(path, spec, source)
        write_whole(path / "manifest.json", json.dumps(manifest, indent=1, allow_nan=False).encode())
        for name in ("blocks", "estimates")[: 1 + spec.keep_estimates]:
            (path / name).mkdir(exist_ok=True)
        yield Folder(path, manifest)
    finally:
        lock.release()


def _next_manifest(path: Path, spec: Spec, source: Mapping[str, Any]) -> dict[str, Any]:
    design, block_size, versions = spec.describe(), spec.block_size, []
    if (path / "manifest.json").exists():
        earlier = read_manifest(path)
        if difference := _first_difference(earlier["design"], design, ""):
            raise FolderError(f"{path} holds a different study: {difference}. Use another folder.")
        if earlier["replicates"] > spec.replicates:
            raise FolderError(
                f"{path} holds this study with {earlier['replicates']:,} replicates; ask for that many or more"
            )
        block_size, versions = earlier["block_size"], earlier["versions"]
    elif taken := [name for name in _OUTPUTS if (path / name).exists()]:
        raise FolderError(f"{path} already has {taken[0]} but no manifest.json; use an empty folder")
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax", "pyarrow")}
    current = {"python": platform.python_version(), "mvt_jax": mvt_jax.__version__, **libraries}
    return {
        "format_version": FORMAT_VERSION,
        "replicates": spec.replicates,
        "block_size": block_size,
        "versions": versions if current in versions else [*versions, current],
        "spec": plain_data(source),
        "design": design,
    }


def _first_difference(old: Any, new: Any, where: str) -> str | None:
    if old == new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(old.get(key), new.get(key), f"{where}.{key}".lstrip(".")) for key in {**old, **new}]
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return f"it has {len(old)} {where}, and this spec has {len(new)}"
        pairs = [(*pair, f"{where}[{k}]") for k, pair in enumerate(zip(old, new, strict=True))]
    else:
        return f"{where} is {old!r} there and {new!r} in this spec"
    return next(filter(None, (_first_difference(*pair) for pair in pairs)), None)
