import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

from mvt_jax.study.measures.distances import distances, shape_distance
from mvt_jax.study.spec.quantities import Dimensions, columns_of


def positive_definite(rng, *shape):
    rows = rng.standard_normal((*shape[:-1], shape[-1] + 3, shape[-1]))
    return rows.swapaxes(-1, -2) @ rows


@given(st.integers(2, 11), st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_distances_agree_with_scipy_and_that_of_shape_ignores_scale_and_coordinates(p, seed, scale):
    rng, dimensions = np.random.default_rng(seed), Dimensions(p)
    estimates, truth = positive_definite(rng, 3, p), positive_definite(rng, p)
    true = {name: each[0] for name, each in columns_of({"cov": truth[None]}, dimensions, "").items()}
    got = distances(columns_of({"cov": estimates}, dimensions, ""), true, dimensions, with_shape=True)
    assert list(got) == ["cov_distance", "shape_distance"]
    np.testing.assert_allclose(got["cov_distance"], np.linalg.norm(estimates - truth, 2, axis=(1, 2)))
    ratios = linalg.eigh(estimates[0], truth, eigvals_only=True)
    least = optimize.minimize_scalar(lambda c: (np.exp(c) * ratios - 1 - c - np.log(ratios)).sum() / 2).fun
    assert got["shape_distance"][0] ** 2 == pytest.approx(4 * least)
    change = np.linalg.cholesky(positive_definite(rng, p))
    moved = shape_distance(scale * change @ estimates @ change.T, change @ truth @ change.T)
    np.testing.assert_allclose(moved, got["shape_distance"], rtol=1e-6)


@pytest.mark.parametrize("p", [2, 3])
@np.errstate(all="ignore")
def test_a_singular_estimate_is_infinitely_far_in_shape(p):
    assert shape_distance(np.diag([0.0, *[1] * (p - 1)])[None], np.eye(p)) == np.inf
