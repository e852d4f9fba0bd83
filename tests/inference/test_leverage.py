import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mvt_jax as mvt
from tests.helpers import draws

DESIGN = pd.DataFrame(draws(200, 3, df=np.inf, seed=1), columns=list("abc"))
Y = DESIGN @ [1, 2, 3] + draws(200, 1)[:, 0]
WEIGHTS = pd.Series(np.resize([1.0, 2, 5], 200))


def hat_diagonal(design, weights=1.0):
    roots = np.sqrt(np.broadcast_to(weights, len(design)))[:, None]
    return sm.OLS(np.zeros(len(design)), roots * sm.add_constant(design)).fit().get_influence().hat_matrix_diag


def test_new_rows_get_a_warning_or_their_leverage_under_the_fitted_design():
    fit, wanted = mvt.regress(Y, DESIGN, q=0.9), hat_diagonal(DESIGN)
    whole = mvt.diagnostics(fit, Y[::-1], design=DESIGN[::-1])
    np.testing.assert_allclose(whole.leverage[::-1], wanted)
    for count in (1, 5, 199):
        with pytest.warns(mvt.FitWarning, match="measured among them alone.*fitted_on="):
            alone = mvt.diagnostics(fit, Y[:count], design=DESIGN[:count])
        found = mvt.diagnostics(fit, Y[:count], design=DESIGN[:count], fitted_on=(Y, DESIGN))
        np.testing.assert_allclose(found.leverage, wanted[:count])
        np.testing.assert_array_equal(found.p_value, alone.p_value)
    assert mvt.diagnostics(fit, [0.0], design=[[99.0, 0, 0]], fitted_on=(Y, DESIGN)).leverage > 1
    with pytest.raises(TypeError, match=r"must be \(y, design\)"):
        mvt.diagnostics(fit, Y, design=DESIGN, fitted_on=DESIGN)


@pytest.mark.parametrize("weight_type", ["frequency", "relative", "precision"])
def test_weights_enter_the_hat_matrix(weight_type):
    fit, wanted = mvt.regress(Y, DESIGN, weights=WEIGHTS, weight_type=weight_type), hat_diagonal(DESIGN, WEIGHTS)
    np.testing.assert_allclose(mvt.diagnostics(fit, Y, WEIGHTS, design=DESIGN).leverage, wanted)
    few = mvt.diagnostics(fit, Y[:5], WEIGHTS[:5], design=DESIGN[:5], fitted_on=(Y, DESIGN, WEIGHTS))
    np.testing.assert_allclose(few.leverage, wanted[:5])
    with pytest.warns(mvt.FitWarning, match="Pass the fit's weights"):
        mvt.diagnostics(fit, Y, 1, design=DESIGN)


def test_each_key_has_its_own_fitted_rows():
    y = {"all": Y, "late": Y[3:]}
    fits = mvt.regress(y, DESIGN)
    np.testing.assert_allclose(mvt.diagnostics(fits, y, design=DESIGN).leverage[1, :-3], hat_diagonal(DESIGN[3:]))
    found = mvt.diagnostics(fits, {"late": Y[-2:]}, design=DESIGN, fitted_on=(y, DESIGN))
    np.testing.assert_allclose(found.leverage, [hat_diagonal(DESIGN[3:])[-2:]])


@pytest.mark.slow
def test_float32_raises_no_warning_and_a_trace_takes_the_fitted_rows():
    y, design = (1e3 + Y).to_numpy(np.float32), DESIGN.to_numpy(np.float32)
    fit, wanted = mvt.regress(y, design), hat_diagonal(DESIGN)
    np.testing.assert_allclose(mvt.diagnostics(fit, y, design=design).leverage, wanted, rtol=1e-4)
    traced = jax.jit(lambda y, design: mvt.diagnostics(fit, y[:5], design=design[:5], fitted_on=(y, design)).leverage)
    np.testing.assert_allclose(traced(y, design), wanted[:5], rtol=1e-4)
