"""Read a spec file, and the values in it, with errors that say where and what."""

import difflib
import json
import math
import numbers
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from mvt_jax.study.spec.fingerprint import UserFunction

MOST_BYTES = 2**20
_MOST_NAME_LENGTH = 100


class SpecError(ValueError):
    """The spec of a study is wrong. The message names the key and what it should hold.

    Example:
        >>> mvt.study.run({"replicate": 10})
        Traceback (most recent call last):
        mvt_jax.study.spec.reading.SpecError: unknown key 'replicate' in the spec; did you mean 'replicates'?
    """


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise SpecError(f"cannot read the spec {path}: {error.strerror}") from None
    if len(raw) > MOST_BYTES:
        raise SpecError(f"{path} is larger than the limit of {MOST_BYTES:,} bytes for a spec")
    try:
        # JSON's rule finds UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        text = raw.decode(json.detect_encoding(raw))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SpecError(f"line {line} of {path} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise SpecError(f"{path} is not valid TOML: {error}") from None


def table(value: Any, where: str, allowed: Collection[str], required: Collection[str] = ()) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise SpecError(f"{where} must be a table of keys and values, but is {shown(value)}")
    for key in value:
        if key not in allowed:
            nearest = difflib.get_close_matches(str(key).lower(), allowed, 1, 0.5)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"the keys are {', '.join(allowed)}"
            raise SpecError(f"unknown key {shown(key)} in {where}; {hint}")
    for key in required:
        if key not in value:
            raise SpecError(f"{where} needs the key {key!r}")
    return value


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or bool(getattr(value, "shape", ()))


def axis(value: Any, where: str) -> list[Any]:
    """One value, or a list of them."""
    value = value.to_numpy() if hasattr(value, "to_numpy") else value  # a frame would give its labels
    values = list(value) if is_list(value) else [value]
    if not values:
        raise SpecError(f"{where} is an empty list; give it at least one value")
    return values


def number(value: Any, where: str, infinite: bool = False) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if infinite and isinstance(value, str) and value.lower() in ("inf", "infinity"):
        return math.inf
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise SpecError(f"{where} must be a number, but is {shown(value)}")
    if not (abs(float(str(value))) < math.inf or (infinite and value == math.inf)):
        raise SpecError(f"{where} must be finite, but is {shown(value)}")
    return float(value)


def count(value: Any, where: str, least: int, most: int) -> int:
    """A whole number, which may be written as 1e5."""
    if not number(value, where).is_integer() or not least <= value <= most:
        raise SpecError(f"{where} must be a whole number from {least:,} to {most:,}, but is {shown(value)}")
    return int(value)


def numbers_in(value: Any, where: str, depth: int = 2) -> Any:
    """A number, or nested tuples of numbers."""
    if depth and is_list(value):
        return tuple(numbers_in(item, where, depth - 1) for item in value)
    return number(value, where, infinite=True)


def vector(value: Any, where: str, p: int) -> tuple[float, ...]:
    """p numbers, or one for them all."""
    values = [number(item, where) for item in axis(value, where)]
    if is_list(value) and len(values) != p:
        raise SpecError(f"{where} must be a number or a list of {p}, but has {len(values)} entries")
    return tuple(values * (p // len(values)))


def name(value: Any, where: str) -> str:
    if not isinstance(value, str) or not 0 < len(value.strip()) <= _MOST_NAME_LENGTH or any(map(_is_control, value)):
        raise SpecError(
            f"{where} must be one line of text, of 1 to {_MOST_NAME_LENGTH} characters, but is {shown(value)}"
        )
    return value


def flag(value: Any, where: str) -> bool:
    if not isinstance(value, bool):
        raise SpecError(f"{where} must be true or false, but is {shown(value)}")
    return value


def matrix(value: Any, where: str) -> tuple[tuple[float, ...], ...]:
    """Rows of equal length. A flat list is one column."""
    rows = tuple(tuple(number(item, where) for item in axis(row, where)) for row in axis(value, where))
    if len(lengths := sorted({len(row) for row in rows})) > 1:
        raise SpecError(f"the rows of {where} must be of one length, but have {lengths[0]} and {lengths[-1]} numbers")
    return rows


def function(value: Any, where: str) -> UserFunction | None:
    if value is not None and not callable(value):
        raise SpecError(f"{where} must be a Python function, so it can be given only in a dict passed to mvt_jax.study")
    return None if value is None else UserFunction(value)


def check_distinct(names: list[str], what: str) -> None:
    if len(set(names)) < len(names):
        raise SpecError(f"two {what} are named {max(names, key=names.count)!r}; give each its own name")


def _is_control(character: str) -> bool:
    """Or a surrogate, which no file can store."""
    return ord(character) < 32 or 127 <= ord(character) < 160 or 0xD800 <= ord(character) < 0xE000


def shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
