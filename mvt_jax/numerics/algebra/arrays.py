"""The forms of the algebra whose vectors and matrices are plain arrays, of any size."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.numerics import backend, grid
from mvt_jax.numerics.algebra import tiles
from mvt_jax.numerics.algebra.base import Algebra, RowTerms, floored
from mvt_jax.numerics.algebra.scalars import ScalarAlgebra, unrolled_product, weighted_sums
from mvt_jax.numerics.grid import Grid
from mvt_jax.xla.compiler import as_single_kernel
from mvt_jax.xla.sums import row_sums

_MOST_FUSED_P = 10  # up to it, a pass is quickest as one block of arithmetic on single entries
_MOST_FUSED_PRODUCTS = 8  # the same for rows that are whitened already, with their design


@dataclass(frozen=True)
class ArrayAlgebra(Algebra):
    @abstractmethod
    def matrix_product(self, matrix: Array, other: Array) -> Array: ...

    @abstractmethod
    def weighted_products(self, z: Array, weights: Array, others: Any = ()) -> tuple[Array, Array, Any]:
        """The weighted sums of z and of z z' over the observations, and the plain sums of `others`."""

    @abstractmethod
    def weighted_gram(self, z: Array, weights: Array) -> Array:
        """The weighted sum of z z' alone."""

    def over_rows(self, loop: Callable[["ArrayAlgebra", Array], Any]) -> Any:
        """`loop(algebra, 0)`, a loop over blocks of observations, in the form that suits such a loop."""
        return loop(self, jnp.int32(0))

    def from_array(self, array: Array) -> Array:
        return array

    def to_array(self, small: Array) -> Array:
        return small

    def identity(self, dtype: Any) -> Array:
        return jnp.eye(self.p, dtype=dtype)

    def lower_identity(self, dtype: Any) -> Array:
        return self.identity(dtype)

    def outer(self, a: Array, b: Array) -> Array:
        return a[:, None] * b[None, :]

    def product(self, matrix: Array, other: Array) -> Array:
        return row_sums(matrix * other[None, :]) if other.ndim == 1 else self.matrix_product(matrix, other)

    def inner(self, a: Array, b: Array) -> Array:
        return row_sums((a * b).ravel())

    def trace(self, matrix: Array) -> Array:
        return self.inner(matrix, _identity_like(matrix))

    def log_determinant(self, lower: Array) -> Array:
        return row_sums(jnp.log(diagonal(lower)))

    def invert_lower(self, lower: Array) -> Array:
        index = jnp.arange(len(lower))

        def substitute(j: Array, inverse: Array) -> Array:
            row = inverse[j] / lower[j, j]
            return jnp.where((index == j)[:, None], row[None, :], inverse - self.outer(lower[:, j], row))

        return lax.fori_loop(0, len(lower), substitute, _identity_like(lower))

    def whitened(self, lower: Array, offset: Array, data: Array) -> Array:
        return self.transformed(lower, data) - offset[:, None]

    def squared_lengths(self, lower: Array, offset: Array, data: Array) -> Array:
        return self.across_columns(jnp.add, self.whitened(lower, offset, data) ** 2)

    def moments(
        self, lower: Array, offset: Array, data: Array, terms: RowTerms, *rows: Any
    ) -> tuple[Array, Array, Any]:
        z = self.whitened(lower, offset, data)
        return self.sums_of(z, z, terms, *rows)

    def residuals(self, lower: Array, offset: Array, data: Array, design: Array) -> Array:
        """Whitened, where `offset` holds a regression's coefficients."""
        return self.transformed(lower, data) - self.transformed(offset, design)

    def moments_with_design(
        self, lower: Array, offset: Array, data: Array, design: Array, terms: RowTerms, *rows: Any
    ) -> tuple[Any, Any, Any]:
        """As `moments`, of the whitened residuals followed by the design."""
        z = self.residuals(lower, offset, data, design)
        return self.sums_of(z, jnp.concatenate([z, design]), terms, *rows)

    def sums_of(self, z: Array, multiplied: Array, terms: RowTerms, *rows: Any) -> tuple[Any, Any, Any]:
        """As `moments`, for rows that are whitened already. The products are of `multiplied`, which starts with z."""
        weights, others = terms(z, self.across_columns(jnp.add, z * z), *rows)
        return (
            (None, None, row_sums(others)) if weights is None else self.weighted_products(multiplied, weights, others)
        )


def _identity_like(matrix: Array) -> Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def diagonal(matrix: Array) -> Array:
    return row_sums(matrix * _identity_like(matrix))


@dataclass(frozen=True)
class LoopAlgebra(ArrayAlgebra):
    """Each operation is a loop over the rows of a matrix."""

    def across_columns(self, combine: Callable[[Array, Array], Array], data: Array) -> Array:
        return tiles.combined_rows(combine, data)

    def matrix_product(self, matrix: Array, other: Array) -> Array:
        return row_sums(matrix[:, None, :] * other.T[None, :, :])

    def cholesky(self, matrix: Array) -> Array:
        index = jnp.arange(len(matrix))

        def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, upper = state
            pivot = floored(rest[j, j], matrix[j, j])
            row = jnp.where(index > j, rest[j], jnp.where(index == j, pivot, 0)) / jnp.sqrt(pivot)
            return rest - self.outer(row, row), lax.dynamic_update_index_in_dim(upper, row, j, 0)

        return lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.zeros_like(matrix)))[1].T

    def weighted_products(self, z: Array, weights: Array, others: Any = ()) -> tuple[Array, Array, Any]:
        others = row_sums(others) if jax.tree.leaves(others) else others
        return lax.map(lambda row: row_sums(row * weights), z), self.weighted_gram(z, weights), others

    def weighted_gram(self, z: Array, weights: Array) -> Array:
        return lax.map(lambda row: row_sums(z * (row * weights)[None, :]), z)


@dataclass(frozen=True)
class TiledAlgebra(LoopAlgebra):
    """The same, with a pass that is quicker to run and slower to compile."""

    def whitened(self, lower: Array, offset: Array, data: Array) -> Array:
        return tiles.triangular_product(lower, offset, data)

    def weighted_gram(self, z: Array, weights: Array) -> Array:
        return tiles.weighted_gram(z, weights)

    def moments(
        self, lower: Array, offset: Array, data: Array, terms: RowTerms, *rows: Any, first: Any = 0
    ) -> tuple[Array, Array, Any]:
        if self.p > _MOST_FUSED_P:
            return tiles.summed_over_blocks(
                lambda block, *rows: ArrayAlgebra.moments(self, lower, offset, block, terms, *rows),
                jnp.int32(first),
                data,
                *rows,
            )
        return _moments_in_one_block(lower, offset, data, terms, *rows)

    def moments_with_design(
        self, lower: Array, offset: Array, data: Array, design: Array, terms: RowTerms, *rows: Any
    ) -> tuple[Any, Any, Any]:
        if self.p + len(design) > _MOST_FUSED_PRODUCTS:
            return super().moments_with_design(lower, offset, data, design, terms, *rows)
        return _with_design_in_one_block(lower, offset, data, design, terms, *rows)

    def sums_of(self, z: Array, multiplied: Array, terms: RowTerms, *rows: Any) -> tuple[Any, Any, Any]:
        if len(multiplied) > _MOST_FUSED_PRODUCTS:
            return super().sums_of(z, multiplied, terms, *rows)
        return _sums_in_one_block(self.p, multiplied, terms, *rows)


def _triangle(lower: Array) -> Grid:
    return Grid.matrix(len(lower), lambda i, j: lower[i, j] if j <= i else None)


def _as_arrays(first: Grid | None, second: Grid | None, others: Any) -> tuple[Any, Any, Any]:
    to_array = ScalarAlgebra(0).to_array
    return first and to_array(first), second and to_array(second), others


def _moments_in_one_block(lower: Array, offset: Array, data: Array, terms: RowTerms, *rows: Any) -> Any:
    scalars = ScalarAlgebra(len(lower))
    return _as_arrays(*scalars.moments(_triangle(lower), scalars.from_array(offset), data, terms, *rows))


def _sums_in_one_block(p: int, multiplied: Array, terms: RowTerms, *rows: Any) -> Any:
    def of_one_row(v: Grid, *row: Any) -> tuple[Grid, Array | None, Any]:
        z = Grid.vector(v.entries[:p])
        return v, *terms(z, grid.dot(z.entries, z.entries), *row)

    return _as_arrays(*weighted_sums(of_one_row, multiplied, *rows))


def _with_design_in_one_block(
    lower: Array, offset: Array, data: Array, design: Array, terms: RowTerms, *rows: Any
) -> Any:
    scalars, triangle = ScalarAlgebra(len(lower)), _triangle(lower)
    coefficients = scalars.from_array(offset)

    def of_one_row(both: Grid, *row: Any) -> tuple[Grid, Array | None, Any]:
        x, u = Grid.vector(both.entries[: scalars.p]), Grid.vector(both.entries[scalars.p :])
        z = scalars.product(triangle, x) - scalars.product(coefficients, u)
        return Grid.vector(z.entries + u.entries), *terms(z, scalars.inner(z, z), *row)

    return _as_arrays(*weighted_sums(of_one_row, [*data, *design], *rows))


@dataclass(frozen=True)
class _WithLibraries(ArrayAlgebra):
    calls_library: ClassVar[bool] = True

    def matrix_product(self, matrix: Array, other: Array) -> Array:
        # Under vmap this gives both a batch axis: XLA's GPU compiler can fail when only one has it.
        either = matrix[0, 0] > other[0, 0]
        matrix, other = jnp.where(either, matrix, matrix), jnp.where(either, other, other)
        # Without the precision a GPU multiplies float32 in TF32, with 10 bits of mantissa.
        return jnp.matmul(matrix, other, precision=lax.Precision.HIGHEST)

    def transformed(self, matrix: Array, data: Array) -> Array:
        return self.matrix_product(matrix, data)

    def cholesky(self, matrix: Array) -> Array:
        # A few units of rounding on the diagonal do for a library what `floored` does for a loop.
        padding = 1 + 4 * float(jnp.finfo(matrix.dtype).eps) * _identity_like(matrix)
        return backend.cholesky_of_lower_triangle(matrix * padding)

    def eigenvectors(self, matrix: Array) -> Array:
        return backend.eigh(jnp.nan_to_num(matrix))[1].T

    def across_columns(self, combine: Callable[[Array, Array], Array], data: Array) -> Array:
        return lax.reduce(data, jnp.zeros((), data.dtype), combine, [0])

    def weighted_products(self, z: Array, weights: Array, others: Any = ()) -> tuple[Array, Array, Any]:
        weighted = jnp.atleast_2d(weights) * z
        return weighted.sum(-1), self.matrix_product(weighted, z.T), jax.tree.map(jnp.sum, others)

    def weighted_gram(self, z: Array, weights: Array) -> Array:
        return self.weighted_products(z, weights)[1]


@dataclass(frozen=True)
class MixedAlgebra(_WithLibraries):
    """For a CPU. The triangular solve is a loop: OpenBLAS would start threads, which spin on other fits' cores."""


@dataclass(frozen=True)
class TiledMixedAlgebra(MixedAlgebra):
    """The same, with the pass of `TiledAlgebra`."""

    def moments(
        self, lower: Array, offset: Array, data: Array, terms: RowTerms, *rows: Any
    ) -> tuple[Array, Array, Any]:
        return self.over_rows(lambda tiled, first: tiled.moments(lower, offset, data, terms, *rows, first=first))

    def over_rows(self, loop: Callable[[Any, Array], Any]) -> Any:
        return as_single_kernel(partial(loop, TiledAlgebra(self.p)))


@dataclass(frozen=True)
class LibraryAlgebra(_WithLibraries):
    """Matrix products and LAPACK or cuSOLVER throughout."""

    def invert_lower(self, lower: Array) -> Array:
        return backend.solve_lower(lower, _identity_like(lower))


@dataclass(frozen=True)
class FusedLibraryAlgebra(LibraryAlgebra):
    """For a GPU and few columns. A pass is one kernel, which reads the data once and writes nothing of their size."""

    def transformed(self, matrix: Array, data: Array) -> Array:
        return unrolled_product(matrix, data)

    def across_columns(self, combine: Callable[[Array, Array], Array], data: Array) -> Array:
        return reduce(combine, data)

    def moments(self, lower: Array, offset: Array, data: Array, terms: RowTerms, *rows: Any) -> Any:
        return _moments_in_one_block(lower, offset, data, terms, *rows)

    def moments_with_design(
        self, lower: Array, offset: Array, data: Array, design: Array, terms: RowTerms, *rows: Any
    ) -> Any:
        return _with_design_in_one_block(lower, offset, data, design, terms, *rows)

    def sums_of(self, z: Array, multiplied: Array, terms: RowTerms, *rows: Any) -> Any:
        return _sums_in_one_block(self.p, multiplied, terms, *rows)
