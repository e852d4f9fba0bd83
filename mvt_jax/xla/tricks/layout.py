"""How a batch of datasets lies in a device's memory."""

from jax import Array

from mvt_jax.xla.tricks import target


def stored_by_columns(x: Array) -> Array:
    """`x` of shape `(..., n, p)`, stored as the solver reads it, so that XLA holds fewer arrays of its size."""
    try:
        from jax.experimental.layout import Layout, with_layout_constraint
    except ImportError:
        return x
    order = (*range(x.ndim - 2), x.ndim - 1, x.ndim - 2)
    return x if target.current().platform is None else with_layout_constraint(x, Layout(major_to_minor=order))
