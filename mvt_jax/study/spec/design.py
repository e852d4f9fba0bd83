"""A checked study: its scenarios and its estimators. All are hashable, so they can select programs."""

import hashlib
import inspect
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mvt_jax.distribution.params import Params
from mvt_jax.selection.choose_q import RULE


@dataclass(frozen=True)
class UserFunction:
    """Stays equal to itself across pickling, so a cluster's workers compile it once."""

    call: Callable[..., Any] = field(compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Outliers:
    name: str
    count: int
    kind: str  # "box", "point" or "t"
    values: tuple[Any, ...]  # (low, high), (point,) or (loc, scatter, df)


@dataclass(frozen=True)
class Scenario:
    case: str
    n: int
    truth: Params  # of nested tuples
    outliers: Outliers | None
    generator: UserFunction | None
    missing: float | None = None  # None if the spec does not have the key

    @property
    def p(self) -> int:
        return len(self.truth.loc)

    @property
    def rows(self) -> int:
        return self.n + (self.outliers.count if self.outliers else 0)


@dataclass(frozen=True)
class Estimator:
    """`fit` with these arguments, or a function of one dataset, or one of (datasets, truth)."""

    name: str
    arguments: tuple[tuple[str, Any], ...] = ()
    function: UserFunction | None = None
    batch_function: Callable[[Any, Params], Any] | None = None


@dataclass(frozen=True)
class Spec:
    replicates: int
    seed: int
    dtype: str
    scenarios: tuple[Scenario, ...]
    estimators: tuple[Estimator, ...]
    reference: str | None
    coverage: float | None
    keep_estimates: bool
    block_size: int
    auto_rule: int = RULE  # by which q="auto" chooses

    def describe(self) -> dict[str, Any]:
        """All that decides the stored numbers, as plain data. Equal descriptions can share a folder."""
        scenarios = [
            {
                "case": each.case,
                "n": each.n,
                **each.truth._asdict(),
                "outliers": each.outliers and vars(each.outliers),
                "generator": each.generator,
                **({} if each.missing is None else {"missing": each.missing}),
            }
            for each in self.scenarios
        ]
        estimators = [
            {"name": each.name, **dict(each.arguments), "function": each.function} for each in self.estimators
        ]
        settings = {name: getattr(self, name) for name in ("seed", "dtype", "reference", "coverage", "keep_estimates")}
        return plain_data({**settings, "scenarios": scenarios, "estimators": estimators})


def plain_data(value: Any) -> Any:
    """Fit for strict JSON: infinity becomes "inf", and a function its fingerprint."""
    if isinstance(value, UserFunction) or callable(value):
        function = value.call if isinstance(value, UserFunction) else value
        digest = hashlib.sha256(_fingerprint(function, set()).encode()).hexdigest()[:16]
        return f"{getattr(function, '__name__', type(function).__name__)}:{digest}"
    if isinstance(value, Params):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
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
