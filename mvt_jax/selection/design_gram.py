"""The size of a change in a regression's coefficients, as the change that it makes in the fitted values."""

from typing import Any

import jax
import numpy as np

from mvt_jax.solvers.problem import Dataset
from mvt_jax.xla.context import is_traced


def root_grams(dataset: Dataset, nan_policy: str, xp: Any, dtype: Any) -> Any:
    """R, `(..., k, k)`, such that R'R is the weighted mean of u u' over the rows u of the design that are used."""
    x, weights, _, design = jax.lax.stop_gradient(dataset) if is_traced(dataset) else dataset
    if x.dtype != object:
        return _root_gram(x, weights, design, nan_policy, xp, dtype)
    each = [part if part is not None and part.dtype == object else [part] * len(x) for part in (x, weights, design)]
    return xp.stack([_root_gram(a, b, c, nan_policy, xp, dtype) for a, b, c in zip(*each, strict=True)], -3)


def _root_gram(x: Any, weights: Any, design: Any, nan_policy: str, xp: Any, dtype: Any) -> Any:
    design = xp.asarray(design, dtype)
    used = xp.isfinite(design).all(-1)
    if nan_policy != "propagate":
        seen = xp.isfinite(xp.asarray(x, dtype))
        used = used & (seen.any(-1) if nan_policy == "marginalize" else seen.all(-1))
    weights = xp.where(used, np.ones((), dtype) if weights is None else xp.asarray(weights, dtype), 0)
    shares = weights / xp.maximum(weights.sum(-1, keepdims=True), np.finfo(dtype).tiny)
    rows = xp.where(shares[..., None] > 0, design, 0) * xp.sqrt(shares)[..., None]
    # By QR, since the product u u' would square the condition. Rows of zeros make R square for any n.
    k = design.shape[-1]
    return xp.linalg.qr(xp.pad(rows, [*[(0, 0)] * (rows.ndim - 2), (0, max(k - rows.shape[-2], 0)), (0, 0)]), mode="r")
