"""The three kinds of standard errors, as a task for `tasks.run`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from mvt_jax.batching.rows.blocks import Block, RowBlocks, Size
from mvt_jax.distribution.params import Params
from mvt_jax.equations.estimating import design_basis, inverse_among, linearised
from mvt_jax.equations.residuals import Model, Reported, log_likelihood, model_of, residuals_of, total_weight, weighted
from mvt_jax.equations.tasks import size_of_equations
from mvt_jax.equations.unknowns import free_unknowns, reported_change, unknown_count, unpacked
from mvt_jax.inference.errors.expected import NODES, expected_variances
from mvt_jax.numerics import backend
from mvt_jax.numerics.backend import namespace_of, surely
from mvt_jax.solvers.status import Status


class Errors(NamedTuple):
    values: Any  # `Params` of errors, or a pair of them that are limits; `loc` holds coefficients
    loglik: Any  # of the data at hand, which shows whether they are those that were fitted
    total_weight: Any


def _totals(block: Block, model: Model) -> tuple[Any, Any]:
    rows = residuals_of(block, model)
    return log_likelihood(rows, weighted(rows, model).radial.log_term, model), total_weight(rows, rows.weights)


def _hole_count(block: Block) -> Any:
    return np.isnan(block.x).sum((-2, -1))


@dataclass(frozen=True)
class ErrorTask:
    kind: str
    fixed_loc: bool
    fixed_df: bool
    relative: bool
    holes: bool
    quantile: float | None  # of the normal distribution, for limits in place of errors

    def size(self, k: int, p: int) -> Size:
        if self.kind == "model" and not self.holes:
            return Size(4 * (k + p), max(unknown_count(k, p), k * k, 4 * NODES))
        per_row, per_fit = size_of_equations(k, p, self.holes)
        integrates = self.kind == "model" or (self.kind == "observed" and self.relative)
        return Size(per_row, max(per_fit, integrates * NODES * (p + 1)))

    def __call__(self, blocks: RowBlocks, fit: Reported) -> Errors:
        if not self.holes or namespace_of(fit.df) is not np:
            return self._errors(blocks, fit, self.holes)
        # A complete dataset gets the same numbers whether or not its neighbours have holes.
        complete = blocks.sum(_hole_count) == 0
        if complete.all() or not complete.any():
            return self._errors(blocks, fit, not complete.any())
        return jax.tree.map(
            lambda a, b: np.where(complete, a.T, b.T).T, *(self._errors(blocks, fit, holes) for holes in (False, True))
        )

    def _errors(self, blocks: RowBlocks, fit: Reported, holes: bool) -> Errors:
        xp, on_bound = namespace_of(fit.df), fit.status == int(Status.DF_AT_BOUND)
        model = model_of(fit, fit.status <= int(Status.DF_AT_BOUND), holes)
        free = free_unknowns(model, self.fixed_loc, on_bound | self.fixed_df)
        variances, totals = self._variances(blocks, model, free)
        # The square root has no derivative at a fixed parameter's variance of zero.
        errors = xp.sqrt(backend.masked(free[..., 0], variances, 1)) * free[..., 0]
        known = model.usable & (model.q == 1) if self.kind == "observed" else model.usable
        coef, scatter, df = unpacked(backend.masked(known[..., 0], errors, xp.nan), model)
        values: Any = Params(coef, scatter, xp.where(on_bound, xp.nan, df))
        if self.quantile is not None:
            values = _limit(fit, values, -self.quantile), _limit(fit, values, self.quantile)
        return Errors(values, *(value[..., 0, 0] for value in totals))

    def _variances(self, blocks: RowBlocks, model: Model, free: Any) -> tuple[Any, tuple[Any, Any]]:
        xp, weight_power = namespace_of(free), 2 if self.relative else 1
        if self.kind == "model":
            return expected_variances(blocks, model, free, weight_power), blocks.sum(_totals, model)

        basis = design_basis(blocks, model)
        sums = linearised(blocks, model, basis, weight_power if self.kind == "sandwich" else 0)
        symmetric = not model.allows_holes or surely(model.q == 1)
        effects = reported_change(inverse_among(free, sums.information, symmetric), model, basis)
        if self.kind == "sandwich":
            variances = backend.quadratic_forms(effects, backend.masked(free & free.mT, sums.variability))
        else:
            variances = xp.diagonal(reported_change(effects.mT, model, basis), 0, -2, -1)
        if self.kind == "observed" and self.relative:
            # Kish's size is not enough where the weights vary with the design or the holes.
            as_relative, as_counts = (expected_variances(blocks, model, free, power) for power in (2, 1))
            variances = variances * as_relative / xp.where(free[..., 0], as_counts, 1)
        return variances, (sums.loglik, sums.total_weight)


def _limit(fit: Reported, errors: Params, z: float) -> Params:
    xp = namespace_of(fit.df)
    diagonal = np.eye(fit.scatter.shape[-1], dtype=bool)
    scaled = fit.scatter * xp.exp(z * errors.scatter / xp.where(diagonal, fit.scatter, xp.inf))
    return Params(
        fit.coef + z * errors.loc,
        xp.where(diagonal, scaled, fit.scatter + z * errors.scatter),
        fit.df * xp.exp(z * errors.df / fit.df),
    )
