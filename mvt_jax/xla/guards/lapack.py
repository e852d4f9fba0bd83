"""Keep batched LAPACK calls from deadlocking the CPU's thread pool.

jaxlib 0.10.0 to 0.11.0 shares a large batch of matrices among XLA's threads, and waits for them on one
of those threads. Once each thread waits so, none is left to work. A single matrix is never shared, nor
is a batch of little work. So each such operation is put inside a primitive of ours, which JAX
transforms by the operation's own rules, and which becomes a loop over small batches on a CPU.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from mvt_jax.xla import primitives

Function = TypeVar("Function", bound=Callable[..., Any])

CAN_DEADLOCK = (0, 10, 0) <= tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3])) <= (0, 11, 0)
_LEAST_SHARED_WORK = 200_000
# Bounds on the work that jaxlib reckons for a real matrix, in units of rows * columns * min(rows, columns).
_WORK = (
    dict.fromkeys(("cholesky", "triangular_solve", "lu"), 1)
    | dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr", "hessenberg", "tridiagonal"), 4)
    | dict.fromkeys(("eigh", "eig", "schur", "svd", "tridiagonal_solve"), 20)
)


class _Operation(NamedTuple):
    """One of JAX's primitives, with its parameters."""

    primitive: Any
    parameters: tuple[tuple[str, Any], ...]

    def listed(self, results: Any) -> list[Any]:
        return list(results) if self.primitive.multiple_results else [results]

    def apply(self, *operands: Array) -> list[Array]:
        return self.listed(self.primitive.bind(*operands, **dict(self.parameters)))


def without_deadlock(function: Function) -> Function:
    """`function`, which JAX can trace and whose arguments are pytrees of arrays, with its LAPACK calls made safe.

    The result can be transformed further. But a `custom_jvp` or `custom_vjp` rule is traced only when it
    is needed, so a function that has LAPACK calls in one must be differentiated first.
    """
    if not CAN_DEADLOCK:
        return function

    @wraps(function)
    def safe(*arguments: Any) -> Any:
        traced, types = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)
        results = jax.core.eval_jaxpr(_rewritten(traced.jaxpr), traced.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(types), results)

    return cast(Function, safe)


def _rewritten(value: Any) -> Any:
    """A jaxpr, or any parameter of an equation. What holds no LAPACK call stays the same object, for JAX's caches."""
    if isinstance(value, tuple):
        parts = [_rewritten(part) for part in value]
        return value if _same(parts, value) else getattr(value, "_make", tuple)(parts)
    if type(value).__name__ == "ClosedJaxpr":
        return value if (inner := _rewritten(value.jaxpr)) is value.jaxpr else value.replace(jaxpr=inner)
    if type(value).__name__ == "Jaxpr":
        equations = [_rewritten_equation(equation) for equation in value.eqns]
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    return value


def _rewritten_equation(equation: Any) -> Any:
    if equation.primitive.name in _WORK:
        operation = _Operation(equation.primitive, tuple(equation.params.items()))
        return equation.replace(primitive=_primitive(), params={"operation": operation})
    params = {name: _rewritten(value) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _most_at_once(operation: _Operation, types: Sequence[Any], batch_axes: int) -> int:
    """How many matrices jaxlib still takes on one thread."""
    shapes = [each.shape[batch_axes:] for each in types if each.ndim == batch_axes + 2]
    work = _WORK[operation.primitive.name] * max(map(math.prod, shapes)) * max(map(min, shapes))
    work *= 4 if any(each.dtype.kind == "c" for each in types) else 1
    return max(1, (_LEAST_SHARED_WORK - 1) // max(work, 1))


def _in_small_batches(
    operation: _Operation, batch: tuple[int, ...], most: int, devices: int, *operands: Array
) -> list[Array]:
    """A loop cannot be divided among devices, so each step takes matrices from every device's share of each axis."""
    shares = []
    for length in batch:
        share = math.gcd(length, devices)
        shares.append(share if share <= most else 1)
        most //= shares[-1]
    own, count = [length // share for length, share in zip(batch, shares, strict=True)], len(batch)
    interleaved = [length for pair in zip(shares, own, strict=True) for length in pair]
    own_axes, front = range(1, 2 * count, 2), range(count)

    def stacked(array: Array) -> Array:
        matrix = array.shape[count:]
        return jnp.moveaxis(array.reshape(*interleaved, *matrix), own_axes, front).reshape(-1, *shares, *matrix)

    def restored(array: Array) -> Array:
        matrix = array.shape[1 + count :]
        return jnp.moveaxis(array.reshape(*own, *shares, *matrix), front, own_axes).reshape(*batch, *matrix)

    steps = [stacked(operand) for operand in operands]
    results = lax.map(lambda step: operation.apply(*step), steps, batch_size=most if most > 1 else None)
    return [restored(result) for result in results]


def _lower(on_cpu: bool, context: Any, *operands: Any, operation: _Operation) -> Any:
    types, function = [*context.avals_in, *context.avals_out], cast(Any, operation.apply)
    batch = max((each.shape for each in context.avals_in), key=len)[:-2]
    known = all(isinstance(length, int) for each in types for length in each.shape)  # an export may leave them open
    if on_cpu and known and math.prod(batch) > (most := _most_at_once(operation, types, len(batch))):
        function = partial(_in_small_batches, operation, batch, most, primitives.devices_sharing(context))
    with jax.enable_x64(types[0].dtype in (np.float64, np.complex128)), jax.disable_jit(False):
        return primitives.lower_as(lambda *arrays: function(*arrays), context, operands)


def _result_types(*types: Any, operation: _Operation) -> list[Any]:
    return operation.listed(operation.primitive.abstract_eval(*types, **dict(operation.parameters))[0])


@partial(jax.jit, static_argnames="operation")
def _compiled(*operands: Array, operation: _Operation) -> list[Array]:
    return _primitive().bind(*operands, operation=operation)


def _run_now(*operands: Array, operation: _Operation) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, operation=operation)


def _batched(operands: Sequence[Array], axes: Sequence[Any], operation: _Operation) -> tuple[list[Array], list[int]]:
    results = without_deadlock(jax.vmap(operation.apply, tuple(axes)))(*operands)
    return results, [0] * len(results)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], operation: _Operation) -> tuple[list[Array], list[Any]]:
    zero = jax.interpreters.ad.Zero
    moving = {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, zero)}

    def of_moving(values: dict[int, Array]) -> list[Array]:
        return operation.apply(*(values.get(place, operand) for place, operand in enumerate(operands)))

    values = {place: operands[place] for place in moving}
    results, changes = without_deadlock(lambda: jax.jvp(of_moving, (values,), (moving,)))()
    return results, [zero(jax.typeof(each)) if each.dtype == jax.dtypes.float0 else each for each in changes]


def _transposed(cotangents: Sequence[Any], *operands: Any, operation: _Operation) -> list[Any]:
    """Only solves are linear, in their last operand, which has the type of their result."""
    (cotangent,), fixed = cotangents, operands[:-1]
    if isinstance(cotangent, jax.interpreters.ad.Zero):
        return [None] * len(operands)
    transpose = without_deadlock(lambda: jax.linear_transpose(partial(operation.apply, *fixed), cotangent)([cotangent]))
    return [*[None] * len(fixed), *transpose()]


@cache
def _primitive() -> Any:
    from jax.interpreters import ad, batching

    rules = {None: partial(_lower, False), "cpu": partial(_lower, True)}
    primitive = primitives.define("mvt_lapack", _result_types, _run_now, rules)
    batching.primitive_batchers[primitive] = _batched
    ad.primitive_jvps[primitive] = _jvp
    ad.primitive_transposes[primitive] = _transposed
    return primitive
