import numpy as np
import pandas as pd
import pytest

import mvt_jax as mvt
from mvt_jax.fitting import with_defaults
from mvt_jax.inputs.request import read_request
from mvt_jax.messages.shared_rows import warn_of_few_shared_rows
from tests.helpers import draws

MARGINALIZE = {"nan_policy": "marginalize"}


def sharing(count, rows=200):
    x = draws(rows, 2, df=5) @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T
    x[count::2, 0] = x[count + 1 :: 2, 1] = np.nan
    return pd.DataFrame(x, columns=["a", "b"])


@pytest.mark.parametrize("count", [3, 10, 29])
def test_a_pair_that_shares_few_rows_is_named(count):
    with pytest.warns(mvt.FitWarning, match=f"^columns 'a' and 'b' of x are observed together in only {count} of 200"):
        assert mvt.fit(sharing(count), **MARGINALIZE).converged


def test_enough_shared_rows_and_small_samples_raise_no_warning():
    assert mvt.fit(sharing(30), **MARGINALIZE).converged
    assert mvt.fit(sharing(10, 20), **MARGINALIZE).converged
    assert mvt.fit(sharing(20).mask(np.arange(200)[:, None].repeat(2, 1) >= 20), **MARGINALIZE).converged


@pytest.mark.slow
def test_a_bootstrap_is_judged_by_its_data_and_not_by_its_resamples():
    assert mvt.bootstrap(0, sharing(30), 4, **MARGINALIZE).converged.all()
    with pytest.warns(mvt.FitWarning, match="only 29 of 200"):
        mvt.bootstrap(0, sharing(29), 4, **MARGINALIZE)


@pytest.mark.slow
def test_a_batch_gets_one_warning_and_rows_of_no_weight_do_not_count():
    with pytest.warns(mvt.FitWarning, match=r"in 2 of 4 fits \(first at \(0, 'thin'\)\)") as caught:
        mvt.fit({"fine": sharing(100), "thin": sharing(10, 195)}, q=[[1], [0.9]], **MARGINALIZE)
    assert len(caught) == 1
    with pytest.warns(mvt.FitWarning, match=r"in 1 of 2 fits \(first at 1\), columns 0 and 1 .* only 20 of 180"):
        mvt.fit(sharing(40).to_numpy(), weights=np.arange(200) >= [[0], [20]], **MARGINALIZE)


def test_the_pair_is_found_among_many_columns_and_rows_with_a_hole_in_the_design_do_not_count():
    y, design = sharing(40).assign(c=draws(200, 1, seed=1))[["a", "c", "b"]], draws(200, 1, seed=2)
    converged = mvt.fit(draws(200, 2))
    warn_of_few_shared_rows(read_request(with_defaults("regress", y, design, **MARGINALIZE)), converged)
    design[:20] = np.nan
    with pytest.warns(mvt.FitWarning, match="columns 'a' and 'b' of y are observed together in only 20 of 180"):
        warn_of_few_shared_rows(read_request(with_defaults("regress", y, design, **MARGINALIZE)), converged)
