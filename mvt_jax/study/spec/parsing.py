"""From the keys of a spec to a checked design."""

import inspect
import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from mvt_jax.distribution.params import Params
from mvt_jax.fitting import fit
from mvt_jax.inputs.parameters import checked_params
from mvt_jax.inputs.weights import check_scale
from mvt_jax.study.spec import reading
from mvt_jax.study.spec.design import Estimator, Outliers, Scenario, Spec, UserFunction
from mvt_jax.study.spec.reading import SpecError
from mvt_jax.xla.context import entry_point

MOST_REPLICATES = 10**9
MOST_SCENARIOS = 1000
MOST_ESTIMATORS = 100
MOST_COLUMNS = 200
MOST_NUMBERS = 10**8  # in one dataset
_BLOCK_NUMBERS, _MOST_DEFAULT_BLOCK = 2**21, 2**14

_SETTINGS = ("seed", "outliers", "dtype", "reference", "coverage", "keep_estimates", "block_size")
_FIT_KEYS = tuple(key for key in inspect.signature(fit).parameters if key not in ("x", "progress"))
_OUTLIER_KINDS = {"box": ("low", "high"), "point": ("point",), "t": ("loc", "scatter", "df")}


@entry_point
def parse(source: Mapping[str, Any]) -> Spec:
    required = ("replicates", "data", "estimators")
    reading.table(source, "the spec", (*required, *_SETTINGS), required)
    scenarios = _scenarios(source["data"], source.get("outliers"))
    estimators = _estimators(source["estimators"], any(each.missing for each in scenarios))
    names = [estimator.name for estimator in estimators]

    dtype, keep = source.get("dtype", "float64"), source.get("keep_estimates", True)
    if dtype not in ("float32", "float64"):
        raise SpecError(f'dtype must be "float32" or "float64", but is {dtype!r}')
    if not isinstance(keep, bool):
        raise SpecError(f"keep_estimates must be true or false, but is {keep!r}")
    reference = source.get("reference", names[0])
    if reference not in names:
        raise SpecError(f"reference must name one of the estimators {names}, but is {reference!r}")

    largest = max(each.rows * each.p + 4 * len(names) * each.p**2 for each in scenarios)
    block_size = min(_MOST_DEFAULT_BLOCK, 2 ** max(0, int(math.log2(_BLOCK_NUMBERS / largest))))
    spec = Spec(
        replicates=reading.count(source["replicates"], "replicates", 1, MOST_REPLICATES),
        seed=reading.count(source.get("seed", 0), "seed", 0, 2**63 - 1),
        dtype=dtype,
        scenarios=scenarios,
        estimators=estimators,
        reference=reference,
        coverage=_coverage(source.get("coverage", False)),
        keep_estimates=keep,
        block_size=reading.count(source.get("block_size", block_size), "block_size", 1, 2**24),
    )
    _warn_of_weights(spec)
    return spec


def _coverage(value: Any) -> float | None:
    if isinstance(value, bool):
        return 0.95 if value else None
    if not 0 < reading.number(value, "coverage") < 1:
        raise SpecError(f"coverage must be true, or a level between 0 and 1 such as 0.95, but is {value!r}")
    return float(value)


def _t_params(source: Mapping[str, Any], df: Any, where: str) -> Params:
    loc = reading.axis(source["loc"], f"{where}.loc")
    p = reading.count(len(loc), f"the length of {where}.loc", 1, MOST_COLUMNS)
    rows = [reading.axis(row, f"{where}.scatter") for row in reading.axis(source["scatter"], f"{where}.scatter")]
    if len(rows) != p or any(len(row) != p for row in rows):
        raise SpecError(f"{where}.scatter must be {p} rows of {p} numbers, to match loc")
    scatter = tuple(reading.vector(row, f"{where}.scatter", p) for row in rows)
    params = Params(reading.vector(loc, f"{where}.loc", p), scatter, reading.number(df, f"{where}.df", infinite=True))
    try:
        checked_params(*params, prefix=f"{where}.")
    except ValueError as error:
        raise SpecError(str(error)) from None
    return params


def _cases(data: Mapping[str, Any]) -> list[tuple[str, str, Mapping[str, Any]]]:
    """Name, place in the spec, and keys."""
    if "cases" not in data:
        return [("", "data", reading.table(data, "data", list(data), ("loc", "scatter")))]
    if "loc" in data or "scatter" in data:
        raise SpecError("data has both cases and a loc or scatter of its own; move them into a case")
    keys = ("name", "loc", "scatter")
    places = {f"data.cases[{k}]": case for k, case in enumerate(reading.axis(data["cases"], "data.cases"))}
    cases = [
        (reading.name(reading.table(case, at, keys, keys)["name"], f"{at}.name"), at, case)
        for at, case in places.items()
    ]
    _check_distinct([name for name, _, _ in cases], "cases")
    return cases


def _scenarios(data: Any, outliers: Any) -> tuple[Scenario, ...]:
    reading.table(data, "data", ("loc", "scatter", "cases", "df", "n", "missing", "generator"), ("df", "n"))
    cases, dfs, sizes = _cases(data), reading.axis(data["df"], "data.df"), reading.axis(data["n"], "data.n")
    amounts = list(_outlier_amounts(outliers))
    shares = _missing_shares(data.get("missing"))
    if (total := len(cases) * len(dfs) * len(sizes) * len(amounts) * len(shares)) > MOST_SCENARIOS:
        raise SpecError(
            f"the spec has {total:,} scenarios, and the limit is {MOST_SCENARIOS:,}; split it into several studies"
        )
    generator = _function(data.get("generator"), "data.generator")

    scenarios = []
    for (case, where, keys), df in product(cases, dfs):
        truth = _t_params(keys, df, where)
        for size, amount, share in product(sizes, amounts, shares):
            n, p = reading.count(size, "data.n", 1, MOST_NUMBERS), len(truth.loc)
            scenario = Scenario(case, n, truth, amount and _outliers(amount, n, p), generator, share)
            reading.count(scenario.rows * p, "the number of values in a dataset", 1, MOST_NUMBERS)
            scenarios.append(scenario)
    return tuple(dict.fromkeys(scenarios))


def _missing_shares(missing: Any) -> list[float | None]:
    if missing is None:
        return [None]
    shares = [reading.number(share, "data.missing") for share in reading.axis(missing, "data.missing")]
    if wrong := [share for share in shares if not 0 <= share < 1]:
        raise SpecError(f"data.missing is a share of the cells, from 0 to below 1 such as 0.1, but is {wrong[0]:g}")
    return [*shares]


def _outlier_amounts(outliers: Any) -> Iterator[tuple[Mapping[str, Any], str, Any] | None]:
    """Each table of outliers, its place in the spec, and each of its counts or fractions."""
    if outliers is None:
        yield None
        return
    tables = reading.axis(outliers, "outliers")
    allowed = ("name", "count", "fraction", *(key for keys in _OUTLIER_KINDS.values() for key in keys))
    for position, keys in enumerate(tables):
        where = f"outliers[{position}]" if len(tables) > 1 else "outliers"
        reading.table(keys, where, allowed, ("name",) if len(tables) > 1 else ())
        if ("count" in keys) == ("fraction" in keys):
            raise SpecError(f"{where} needs either count or fraction")
        yield from ((keys, where, amount) for amount in reading.axis(keys.get("count", keys.get("fraction")), where))
    _check_distinct([str(keys.get("name")) for keys in tables], "outliers")


def _outliers(entry: tuple[Mapping[str, Any], str, Any], n: int, p: int) -> Outliers | None:
    keys, where, amount = entry
    kinds = [kind for kind, needed in _OUTLIER_KINDS.items() if any(key in keys for key in needed)]
    if len(kinds) != 1:
        raise SpecError(f"{where} needs one source: low and high; or point; or loc, scatter and df")
    reading.table(keys, where, list(keys), _OUTLIER_KINDS[kinds[0]])
    if kinds == ["t"]:
        values = tuple(_t_params(keys, keys["df"], where))
        reading.vector(values[0], f"{where}.loc", p)
    else:
        values = tuple(reading.vector(keys[key], f"{where}.{key}", p) for key in _OUTLIER_KINDS[kinds[0]])
    if kinds == ["box"] and np.greater(*values).any():
        raise SpecError(f"{where}.low must not be above {where}.high")
    if "fraction" in keys:
        if not 0 <= reading.number(amount, f"{where}.fraction") <= 1:
            raise SpecError(f"{where}.fraction must be from 0 to 1, but is {amount!r}")
        amount = math.floor(amount * n + 0.5)
    count = reading.count(amount, f"{where}.count", 0, MOST_NUMBERS)
    name = reading.name(keys.get("name", kinds[0]), f"{where}.name")
    return Outliers(name, count, kinds[0], values) if count else None


def _function(value: Any, where: str) -> UserFunction | None:
    if value is not None and not callable(value):
        raise SpecError(f"{where} must be a Python function, so it can be given only in a dict passed to mvt_jax.study")
    return None if value is None else UserFunction(value)


def _estimators(listed: Any, cells_missing: bool) -> tuple[Estimator, ...]:
    tables = reading.axis(listed, "estimators")
    reading.count(len(tables), "the number of estimators", 1, MOST_ESTIMATORS)
    estimators = []
    for position, keys in enumerate(tables):
        where = f"estimators[{position}]"
        reading.table(keys, where, ("name", "function", *_FIT_KEYS), ("name",))
        if cells_missing and keys.get("function") is None:
            keys = {"nan_policy": "marginalize", **keys}  # under fit's own default, every fit would fail
        arguments = tuple(
            (key, _fit_argument(key, keys[key], f"{where}.{key}")) for key in sorted(_FIT_KEYS) if key in keys
        )
        function = _function(keys.get("function"), f"{where}.function")
        if function and arguments:
            raise SpecError(f"{where} has a function, so it cannot have arguments of fit too")
        estimators.append(Estimator(reading.name(keys["name"], f"{where}.name"), arguments, function))
    _check_distinct([estimator.name for estimator in estimators], "estimators")
    return tuple(estimators)


def _fit_argument(key: str, value: Any, where: str) -> Any:
    """In a hashable form. `fit` itself checks the meaning."""
    if key == "init" and isinstance(value, str) and value != "robust":
        raise SpecError(f'{where} must be "robust", or a table of loc, scatter and df, but is {value!r}')
    if key == "init" and not isinstance(value, str | None):
        keys = reading.table(
            value._asdict() if isinstance(value, Params) else value, where, Params._fields, Params._fields
        )
        return _t_params(keys, keys["df"], where)
    if (
        value is None
        or (isinstance(value, str) and key in ("q", "method", "nan_policy", "init", "weight_type"))
        or (isinstance(value, bool) and key == "consistent")
    ):
        return value
    if key in ("q", "df") and isinstance(value, list | tuple):
        raise SpecError(f"{where} must be one value; add an estimator for each")
    return reading.numbers_in(value, where, depth=1)


def _check_distinct(names: list[str], what: str) -> None:
    if len(set(names)) < len(names):
        raise SpecError(f"two {what} are named {max(names, key=names.count)!r}; give each its own name")


def _warn_of_weights(spec: Spec) -> None:
    """Once, since blocks give no warnings."""
    for estimator in spec.estimators:
        given = dict(estimator.arguments)
        undeclared = given.get("weights") is not None and given.get("weight_type") is None
        if undeclared and (spec.coverage or given.get("q") == "auto"):
            harmed = "intervals" if spec.coverage else "choice of q"
            check_scale(np.asarray(given["weights"]), f"the {harmed} of estimator {estimator.name!r} would be wrong")
