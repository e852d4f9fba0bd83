"""What a folder's manifest.json holds, and whether a spec may go on in that folder."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mvt_jax.selection.choose_q import RULE
from mvt_jax.study.engine.versions import versions
from mvt_jax.study.spec.design import Spec, plain_data

FORMAT_VERSION = 2
_KEYS = ("format_version", "replicates", "block_size", "auto_rule", "versions", "worker_versions", "spec", "design")
_IMPLIED_IN_FORMAT_1 = {"auto_rule": 1, "worker_versions": []}
_OUTPUTS = ("blocks", "estimates", "summary.csv", "report.html")


class FolderError(RuntimeError):
    """A study's folder cannot be used: it holds another study, is in use, or is unfinished.

    Example:
        >>> mvt.study.load("no-such-folder")
        Traceback (most recent call last):
        mvt_jax.study.manifest.FolderError: no-such-folder holds no study: it has no manifest.json
    """


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((path / "manifest.json").read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise FolderError(f"{path} has format version {manifest['format_version']}; upgrade mvt_jax to open it")
        if manifest["format_version"] == 1:
            manifest = _IMPLIED_IN_FORMAT_1 | manifest
        return {key: manifest[key] for key in _KEYS}
    except (FileNotFoundError, NotADirectoryError):
        raise FolderError(f"{path} holds no study: it has no manifest.json") from None
    except (ValueError, KeyError, TypeError):
        raise FolderError(
            f"{path / 'manifest.json'} is damaged or is not a study's; restore it or use another folder"
        ) from None


def next_manifest(path: Path, spec: Spec, source: Mapping[str, Any]) -> dict[str, Any]:
    """The manifest for a run of `spec`. A folder keeps the format, block size and rule that it began with."""
    design = spec.describe()
    if (path / "manifest.json").exists():
        manifest = read_manifest(path)
        _check_continuation(path, manifest, design, spec.replicates)
    elif taken := [name for name in _OUTPUTS if (path / name).exists()]:
        raise FolderError(f"{path} already has {taken[0]} but no manifest.json; use an empty folder")
    else:
        manifest = dict.fromkeys(_KEYS) | {"format_version": FORMAT_VERSION, "versions": [], "worker_versions": []}
        manifest |= {"block_size": spec.block_size, "auto_rule": spec.auto_rule}
    if notice := earlier_rule_notice(manifest["auto_rule"], design):
        logging.getLogger("mvt_jax").warning(f"{path}: {notice}")
    if (current := versions("pyarrow")) not in manifest["versions"]:
        manifest["versions"] = [*manifest["versions"], current]
    return manifest | {"replicates": spec.replicates, "spec": plain_data(source), "design": design}


def earlier_rule_notice(rule: int, design: Mapping[str, Any]) -> str | None:
    """A user's function may call `fit` with `q="auto"` too."""
    if rule == RULE or not any(each.get("q") == "auto" or each["function"] for each in design["estimators"]):
        return None
    return (
        f'This study began under rule {rule} for q="auto" and keeps to it, so that its summary does not mix two rules. '
        f"Use a new folder for rule {RULE}, which also resists a cluster of outliers."
    )


def _check_continuation(path: Path, earlier: Mapping[str, Any], design: Mapping[str, Any], replicates: int) -> None:
    if difference := _first_difference(earlier["design"], design, ""):
        raise FolderError(f"{path} holds a different study: {difference}. Use another folder.")
    if earlier["replicates"] > replicates:
        raise FolderError(
            f"{path} holds this study with {earlier['replicates']:,} replicates; ask for that many or more"
        )
    if earlier["auto_rule"] not in range(1, RULE + 1):
        raise FolderError(f'{path} uses rule {earlier["auto_rule"]!r} for q="auto"; upgrade mvt_jax to go on with it')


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
