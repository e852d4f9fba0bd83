"""Values as plain data, and functions as fingerprints, by which a folder recognises its study."""

import hashlib
import inspect
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np


@dataclass(frozen=True)
class UserFunction:
    """Stays equal to itself across pickling, so a cluster's workers compile it once."""

    call: Callable[..., Any] = field(compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


def plain_data(value: Any) -> Any:
    """Fit for strict JSON: infinity becomes "inf", and a function its fingerprint."""
    if isinstance(value, UserFunction) or callable(value):
        function = value.call if isinstance(value, UserFunction) else value
        digest = hashlib.sha256(_fingerprint(function, set()).encode()).hexdigest()[:16]
        return f"{getattr(function, '__name__', type(function).__name__)}:{digest}"
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    if hasattr(value, "to_numpy"):  # a frame
        value = value.to_numpy()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain_data(item) for item in value]
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _fingerprint(value: Any, seen: set[int]) -> str:
    """A function's source, with the values and the functions of its own module that it refers to."""
    if isinstance(value, partial):
        return _fingerprint([value.func, value.args, value.keywords], seen)
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return repr([_fingerprint(item, seen) for item in value])
    if hasattr(value, "tolist") and not isinstance(value, type):
        return repr(value.tolist())
    if isinstance(value, str | int | float | None):
        return repr(value)
    function = inspect.unwrap(value) if callable(value) else value
    if not inspect.isfunction(function) or id(function) in seen:
        state = vars(value) if callable(value) and not inspect.isclass(value) and hasattr(value, "__dict__") else {}
        return type(value).__name__ + repr([item for item in state.items() if isinstance(item[1], str | int | float)])
    seen.add(id(function))
    try:
        source = inspect.getsource(function)
    except OSError:
        code = function.__code__
        source = repr((code.co_code, code.co_names, [item for item in code.co_consts if not inspect.iscode(item)]))
    uses = inspect.getclosurevars(function)
    own = [
        item
        for item in uses.globals.values()
        if getattr(item, "__module__", None) == function.__module__ or not callable(item)
    ]
    return source + _fingerprint([function.__defaults__, function.__kwdefaults__, uses.nonlocals, own], seen)
