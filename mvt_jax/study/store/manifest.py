"""What a folder's manifest.json holds, and whether a spec may go on in that folder."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mvt_jax.selection.choose_q import RULE
from mvt_jax.study.spec.design import FORMAT_VERSION, Conventions, Spec

_KEYS = ("format_version", "replicates", "block_size", "auto_rule", "versions", "worker_versions", "spec", "design")
_IMPLIED_IN_FORMAT_1 = {"auto_rule": 1, "worker_versions": []}
_IMPLIED_IN_FORMAT_2: dict[str, Any] = {"df_interval": "log", "earlier_designs": [], "outlier_fractions": None}


class FolderError(RuntimeError):
    """A study's folder cannot be used: it holds another study, is in use, or is unfinished.

    Example:
        >>> mvt.study.load("no-such-folder")
        Traceback (most recent call last):
        mvt_jax.study.store.manifest.FolderError: no-such-folder holds no study: it has no manifest.json
    """


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((path / "manifest.json").read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise FolderError(f"{path} has format version {manifest['format_version']}; upgrade mvt_jax to open it")
        if manifest["format_version"] == 1:
            manifest = _IMPLIED_IN_FORMAT_1 | manifest
        if manifest["format_version"] <= 2:
            manifest = _IMPLIED_IN_FORMAT_2 | manifest
        return {key: manifest[key] for key in (*_KEYS, *_IMPLIED_IN_FORMAT_2)}
    except (FileNotFoundError, NotADirectoryError):
        raise FolderError(f"{path} holds no study: it has no manifest.json") from None
    except (ValueError, KeyError, TypeError):
        raise FolderError(
            f"{path / 'manifest.json'} is damaged or is not a study's; restore it or use another folder"
        ) from None


def new_manifest(spec: Spec) -> dict[str, Any]:
    """All but the spec as it was given, and the versions."""
    return {
        **spec.conventions._asdict(),
        "replicates": spec.replicates,
        "block_size": spec.block_size,
        "versions": [],
        "worker_versions": [],
        "design": spec.describe(),
        "earlier_designs": [],
        "outlier_fractions": [each.outliers and each.outliers.fraction for each in spec.scenarios],
    }


def conventions_of(manifest: Mapping[str, Any]) -> Conventions:
    return Conventions(*(manifest[key] for key in Conventions._fields))


def convention_notices(manifest: Mapping[str, Any]) -> Iterator[str]:
    """Where a folder keeps to an earlier release's ways, and that can change its numbers."""
    design, rule = manifest["design"], manifest["auto_rule"]
    # A user's function may call `fit` with `q="auto"` too.
    if rule != RULE and any(
        each.get("q") == "auto" or each["function"] or "host_function" in each for each in design["estimators"]
    ):
        yield (
            f'This study began under rule {rule} for q="auto" and keeps to it, so that its summary does not mix two '
            f"rules. Use a new folder for rule {RULE}, which also resists a cluster of outliers."
        )
    if design["coverage"] and manifest["df_interval"] == "log":
        yield (
            "This study began with intervals for df that never reach infinity and keeps to them, so that its coverage "
            "of df does not mix two kinds. Use a new folder for intervals whose upper limit may be infinite."
        )
