"""Read the parameters of a t from a spec."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mvt_jax.distribution.params import Params
from mvt_jax.inputs.parameters import checked_params
from mvt_jax.study.spec import reading
from mvt_jax.study.spec.reading import SpecError

MOST_COLUMNS = 200

Matrix = tuple[tuple[float, ...], ...]


def _check(key: str, value: Any, where: str, p: int) -> None:
    try:
        checked_params(*Params(np.zeros(p), np.eye(p), 1.0)._replace(**{key: value}))
    except ValueError as error:
        raise SpecError(str(error).replace(key, where, 1)) from None


def df(value: Any, where: str) -> float:
    number = reading.number(value, where, infinite=True)
    _check("df", number, where, 1)
    return number


def scatter(value: Any, where: str, p: int) -> Matrix:
    """A matrix, or one number for that multiple of the identity."""
    if reading.is_list(value):
        rows = reading.matrix(value, where)
    else:
        rows = with_correlation(0.0, p, reading.number(value, where))
    if np.shape(rows) != (p, p):
        raise SpecError(f"{where} must be {p} rows of {p} numbers, since the data have {p} column{'s' * (p > 1)}")
    _check("scatter", rows, where, p)
    return rows


def with_correlation(correlation: float, p: int, diagonal: float = 1.0) -> Matrix:
    return tuple(tuple(diagonal if i == j else correlation for j in range(p)) for i in range(p))


def t_params(keys: Mapping[str, Any], where: str, p: int) -> Params:
    return Params(
        reading.vector(keys["loc"], f"{where}.loc", p),
        scatter(keys["scatter"], f"{where}.scatter", p),
        df(keys["df"], f"{where}.df"),
    )
