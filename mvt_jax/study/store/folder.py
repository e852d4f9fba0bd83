"""A study's folder. Every file is written whole and then renamed, and every block has a checksum."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

from mvt_jax.extras import require
from mvt_jax.study.engine.blocks import Block, BlockResult
from mvt_jax.study.measures.moments import Moments
from mvt_jax.study.measures.performance import MomentTable, with_higher_moments
from mvt_jax.study.spec.design import Spec
from mvt_jax.study.store.manifest import FolderError, next_manifest
from mvt_jax.study.store.tables import estimates_table


def write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()


class Folder:
    """The store of blocks on disk."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path, self.manifest = path, manifest
        # A block copied from another study must not pass for one of ours.
        self._study = _checksum(json.dumps(manifest["design"], sort_keys=True).encode())

    def write_manifest(self) -> None:
        write_whole(self.path / "manifest.json", json.dumps(self.manifest, indent=1, allow_nan=False).encode())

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
        if result.worker_versions not in (None, *self.manifest["worker_versions"]):
            self.manifest["worker_versions"] = [*self.manifest["worker_versions"], result.worker_versions]
            self.write_manifest()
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
        record = {
            "study": self._study,
            "block": list(block),
            "estimates_sha256": digest,
            "moments": [[*key, each.size, each.mean, each.squares] for key, each in result.moments.items()],
            "higher_moments": [[each.cubes, each.fourths] for each in result.moments.values()],
        }
        stored = {"sha256": _checksum(json.dumps(record).encode()), "record": record}
        write_whole(self._file("blocks", block, ".json"), json.dumps(stored).encode())

    def moments(self, block: Block) -> MomentTable:
        if (record := self._record(block)) is None:
            raise self._damaged(block)
        rows = zip_longest(record["moments"], record.get("higher_moments", []), fillvalue=())
        moments = {tuple(row[:3]): Moments(*row[3:], *higher) for row, higher in rows}
        if "higher_moments" not in record:
            with suppress(FolderError):  # with no estimates to work from, they stay NaN
                return with_higher_moments(moments, self.estimates(block))
        return moments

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
        folder = Folder(path, next_manifest(path, spec, source))
        folder.write_manifest()
        for name in ("blocks", "estimates")[: 1 + spec.keep_estimates]:
            (path / name).mkdir(exist_ok=True)
        yield folder
    finally:
        lock.release()
