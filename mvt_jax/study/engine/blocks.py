"""Simulate and fit one block of replicates of one scenario. This is all that a worker runs."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvt_jax.batching.machine.host_limits import require_memory
from mvt_jax.distribution.params import Params
from mvt_jax.fitting import fit
from mvt_jax.inference.errors.intervals import confidence_intervals
from mvt_jax.notices import without_warnings
from mvt_jax.results import Fit
from mvt_jax.selection.choose_q import using_rule
from mvt_jax.solvers.status import Status
from mvt_jax.study.engine.simulate import Shapes, Values, replicates, simulation
from mvt_jax.study.measures.performance import Estimates, MomentTable, block_moments
from mvt_jax.study.spec.design import Estimator, Scenario, Spec, UserFunction
from mvt_jax.study.spec.reading import SpecError
from mvt_jax.xla.context import eagerly, entry_point, usable_devices
from mvt_jax.xla.layout import stored_by_columns
from mvt_jax.xla.programs import executable

_CACHED_NUMBERS = 2**14  # generated at a time on a CPU, so that the sampler's arrays stay in cache
FAILED_IN = "Raised in "


class Block(NamedTuple):
    scenario: int
    first: int
    size: int

    def __str__(self) -> str:
        return f"replicates {self.first:,} to {self.first + self.size - 1:,} of scenario {self.scenario}"

    def named_in(self, error: Exception) -> Exception:
        """The error, which keeps its type, with a note that it came from this block."""
        error.add_note(f"{FAILED_IN}{self}")
        return error


class BlockResult(NamedTuple):
    block: Block
    moments: MomentTable
    estimates: list[Estimates] | None  # one for each estimator, if they are kept
    worker_versions: dict[str, str] | None = None  # if a cluster's worker ran it


class _Fitting(NamedTuple):
    """The part of a spec that says what is done with the data."""

    estimators: tuple[Estimator, ...]
    coverage: float | None
    auto_rule: int

    @classmethod
    def of(cls, spec: Spec) -> "_Fitting":
        return cls(spec.estimators, spec.coverage, spec.auto_rule)


@partial(jax.jit, static_argnums=0)
def _apply(function: UserFunction, x: Any) -> Any:
    return jax.vmap(function.call)(x)


def _estimates(estimator: Estimator, x: Any, truth: Params, coverage: float | None) -> Estimates:
    arguments = dict(estimator.arguments)
    if estimator.batch_function:
        result = estimator.batch_function(x, truth)
    else:
        result = _apply(estimator.function, x) if estimator.function else fit(x, **arguments, progress=False)
    size, _, p = x.shape
    shapes = [(size, p), (size, p, p), (size,)]
    if (
        not isinstance(result, Fit | Params)
        or [np.shape(part) for part in (result.loc, result.scatter, result.df)] != shapes
    ):
        raise SpecError(f"estimator {estimator.name!r} must return a Fit, or Params of shapes {(p,)}, {(p, p)} and ()")
    if isinstance(result, Fit):
        limits = confidence_intervals(result, x, arguments.get("weights"), level=coverage) if coverage else None
        return Estimates(result.params, result.status, result.q, result.n_iter, limits)
    valid = jnp.isfinite(result.loc).all(1) & jnp.isfinite(result.scatter).all((1, 2)) & ~jnp.isnan(result.df)
    status = jnp.where(valid, Status.CONVERGED, Status.NONFINITE)
    return Estimates(result, status, jnp.full(size, jnp.nan), jnp.zeros(size, jnp.int32), None)


def _all_estimates(fitting: _Fitting, x: Any, truth: Params) -> list[Estimates]:
    with without_warnings(), using_rule(fitting.auto_rule):
        return [_estimates(estimator, x, truth, fitting.coverage) for estimator in fitting.estimators]


def _whole_block(fitting: _Fitting, shapes: Shapes, size: int, first: Any, values: Values) -> list[Estimates]:
    """The scenario's values are arguments, so all scenarios of one shape share this program."""
    return _all_estimates(fitting, stored_by_columns(replicates(shapes, size, size, first, values)), values.truth)


def block_estimates(spec: Spec, scenario: Scenario, first: Any, size: int) -> list[Estimates]:
    """A whole block as one traceable function, from which nothing but estimates leaves the device."""
    shapes, values = simulation(spec.seed, scenario, spec.dtype)
    return _whole_block(_Fitting.of(spec), shapes, size, first, jax.tree.map(jnp.asarray, values))


def simulate(spec: Spec, scenario: Scenario, first: int, size: int, device: Any) -> np.ndarray:
    shapes, values = simulation(spec.seed, scenario, spec.dtype)
    arguments = np.uint32(first), values
    at_once = 2 ** max(0, (_CACHED_NUMBERS // (scenario.rows * scenario.p)).bit_length() - 1)
    with eagerly(spec.dtype):
        return np.asarray(executable(replicates, (shapes, size, at_once), arguments, device)(*arguments))


def narrowed(spec: Spec, block: Block) -> Spec:
    """The spec with that block's scenario alone, which is all that a worker needs."""
    return replace(spec, scenarios=(spec.scenarios[block.scenario],))


@entry_point
def run_block(spec: Spec, block: Block, device: Any = None, as_one_program: bool | None = None) -> BlockResult:
    """`spec` is narrowed. On a CPU the block runs in stages, whose programs all scenarios share."""
    (scenario,), device = spec.scenarios, device or usable_devices()[0]
    size = min(spec.block_size, 1 << (spec.replicates - 1).bit_length())
    shapes, values = simulation(spec.seed, scenario, spec.dtype)
    with eagerly(spec.dtype), jax.default_device(device):
        if device.platform != "cpu" if as_one_program is None else as_one_program:
            arguments = np.uint32(block.first), values
            estimates = executable(_whole_block, (_Fitting.of(spec), shapes, size), arguments, device)(*arguments)
        else:
            require_memory(size * scenario.rows * scenario.p * 8, f"a block of {size:,} replicates (see block_size)")
            x = simulate(spec, scenario, block.first, size, device)[: block.size]
            estimates = _all_estimates(_Fitting.of(spec), x, values.truth)
    estimates = jax.tree.map(lambda leaf: np.asarray(leaf)[: block.size], estimates)
    names = [estimator.name for estimator in spec.estimators]
    moments = block_moments(dict(zip(names, estimates, strict=True)), scenario.truth, spec.reference)
    return BlockResult(block, moments, estimates if spec.keep_estimates else None)
