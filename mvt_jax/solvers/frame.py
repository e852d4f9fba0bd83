"""Standardised coordinates, in which the accelerated solver works whatever the data's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mvt_jax.distribution.radial import far_exponent
from mvt_jax.numerics.algebra import Algebra, Small
from mvt_jax.numerics.elementary import LOG_2, exponent, power_of_two
from mvt_jax.solvers.problem import Screened


class Frame(NamedTuple):
    centre: Array  # (p,); the location itself when that is fixed
    scale: Array  # (p,)


class Rows(NamedTuple):
    """The data in a frame."""

    columns: Array  # (p, n)
    weights: Array
    log_excess: Array | None  # log of the factor taken off the squared distance of a far row


class Point(NamedTuple):
    """Parameters in a frame: a row x is whitened to `whitener @ x - offset`."""

    whitener: Small  # inverse of the scatter's Cholesky factor
    offset: Small
    eta: Array  # 1 / df


class Move(NamedTuple):
    """New parameters, in the whitened coordinates of the old ones."""

    loc: Small
    scatter: Small
    eta: Array


def moved(point: Point, move: Move, algebra: Algebra) -> Point:
    change = algebra.invert_lower(algebra.cholesky(move.scatter))
    return Point(algebra.product(change, point.whitener), algebra.product(change, point.offset + move.loc), move.eta)


def origin(algebra: Algebra, eta: Array) -> Point:
    """The point whose location and scatter are the frame's own centre and scale."""
    zeros = algebra.from_array(jnp.zeros(algebra.p, eta.dtype))
    return Point(algebra.lower_identity(eta.dtype), zeros, eta)


def narrowness(point: Point, algebra: Algebra) -> Array:
    """Trace of the inverse scatter: about p for a healthy fit, and unbounded in a collapse."""
    return algebra.inner(point.whitener, point.whitener)


def deviations(data: Screened, centre: Array) -> Array:
    return jnp.where(jnp.atleast_2d(data.weights) > 0, data.columns - centre[:, None], 0)


def near_rows(data: Screened, frame: Frame) -> Rows:
    """For a frame so wide that no squared distance can overflow."""
    return Rows(deviations(data, frame.centre) * (1 / frame.scale)[:, None], data.weights, None)


def any_rows(data: Screened, frame: Frame, algebra: Algebra) -> Rows:
    """A far row is pulled in along its ray, which changes only the log of its distance."""
    dtype = data.columns.dtype
    centred = deviations(data, frame.centre)
    beyond = exponent(centred) - exponent(frame.scale)[:, None] - far_exponent(dtype)
    halvings = jnp.clip(algebra.across_columns(jnp.maximum, beyond), 0, -jnp.finfo(dtype).minexp)
    # The `where` keeps a compiler from dividing by the scale first, which could overflow.
    pulled = jnp.where(halvings[None] > 0, centred * power_of_two(-halvings, dtype)[None], centred)
    return Rows(pulled * (1 / frame.scale)[:, None], data.weights, halvings.astype(dtype) * (2 * LOG_2))
