import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mvt_jax as mvt
from tests.helpers import draws, failures_expected, slow

pytestmark = pytest.mark.usefixtures("x64")


def flat(fit):
    return jnp.concatenate([jnp.ravel(part) for part in (*fit.params, fit.loglik, fit.objective)])


@pytest.mark.parametrize(
    ("varied", "constant"),
    [
        ({"q": 0.9}, {"consistent": True}),
        ({"q": 0.9}, {"df_bounds": (7, 9)}),
        ({"q": 0.9}, {"df": np.inf, "consistent": True}),
        slow({"q": 0.8, "df": 4.0, "loc": np.array([0.1, 0.2])}, {}),
    ],
)
def test_derivatives_match_finite_differences(varied, constant):
    rng = np.random.default_rng(0)
    point = {"x": draws(200, 2), "weights": rng.uniform(0.5, 2, 200), **varied}

    def along(step):
        moved = {name: value + step[k] * directions[name] for k, (name, value) in enumerate(point.items())}
        return flat(mvt.fit(**moved, **constant, tol=1e-12))

    directions = {name: rng.standard_normal(np.shape(value)) for name, value in point.items()}
    with np.errstate(invalid="ignore"):
        want = np.array([np.nan_to_num(along(step) - along(-step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]).T
    np.testing.assert_allclose(jax.jacfwd(along)(np.zeros(len(point))), want, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@failures_expected
def test_a_failed_dataset_leaves_the_other_gradients_alone():
    x = draws(3, 200, 2)
    x[1, 0], x[2, :190] = np.nan, 0
    in_x, in_q = jax.grad(lambda x, q: jnp.nansum(mvt.fit(x, q=q, tol=1e-12).df ** 2), (0, 1))(x, 1.0)
    squared = mvt.fit(x[0], q=[1, 1 - 1e-7], tol=1e-12).df ** 2
    assert in_q == pytest.approx((squared[0] - squared[1]) / 1e-7, rel=1e-5)
    assert np.isfinite(in_x).all()
    assert (np.abs(in_x[0]).max() > 0, np.abs(in_x[1:]).max()) == (True, 0)
