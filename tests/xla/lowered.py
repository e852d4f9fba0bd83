"""Read a lowered program for LAPACK calls that can deadlock, and for products that a GPU would round."""

import math
import re

# The work for each m x n matrix of the last operand, as jaxlib 0.10.2 reckons it. It shares a batch from 200,000.
_WORK = {
    "potrf": lambda m, n, _: n**3 // 3,
    "trsm": lambda m, n, order: m * n * order,
    "getrf": lambda m, n, _: m * n * min(m, n),
    "geqrf": lambda m, n, _: 2 * m * n * min(m, n) - 2 * min(m, n) ** 3 // 3,
    "orgqr": lambda m, n, _: 2 * m * n * min(m, n),
    "syevd": lambda m, n, _: 5 * n**3,
    "geev": lambda m, n, _: 10 * n**3,
}


def lapack_calls(text):
    """Each routine's name, its number of matrices, and the work for each."""
    for name, operands in re.findall(r"custom_call @lapack_[sd](\w+)_ffi\(.* : \((.*?)\) ->", text):
        shapes = [[int(length) for length in each.split("x")[:-1]] for each in re.findall(r"tensor<(.*?)>", operands)]
        *batch, m, n = max(reversed(shapes), key=len)
        work = _WORK.get(name, lambda m, n, _: 20 * m * n * min(m, n))
        yield name, math.prod(batch), work(m, n, shapes[0][-1])


def calls_that_can_deadlock(text):
    return [(name, count, work) for name, count, work in lapack_calls(text) if count > 1 and count * work >= 200_000]


def rounded_products(text):
    """Float32 products that a GPU may take in TF32."""
    return [each for each in re.findall(r"stablehlo\.dot_general.*", text) if "f32" in each and "HIGHEST" not in each]
