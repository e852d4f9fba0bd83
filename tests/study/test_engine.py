import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mvt_jax as mvt
from mvt_jax.study import blocks, paper
from mvt_jax.study.spec import parse
from tests.helpers import assert_same_summary, small_spec


def test_measures_equal_a_direct_computation_from_the_estimates():
    estimators = [{"name": "ML"}, {"name": "hurried", "q": 0.88, "max_iter": 3, "tol": 1e-8}]
    result = mvt.study.run(small_spec(estimators=estimators, coverage=0.9))
    summary = result.summary.query("scenario == 1 and estimator == 'hurried'").set_index(["quantity", "measure"])
    every = result.estimates(1).set_index("replicate")
    own, reference = every[every.estimator == "hurried"], every[every.estimator == "ML"]
    used = own[own.status == "CONVERGED"]
    assert 20 < len(used) < len(own) == 150

    def check(quantity, measure, value, mcse, count=None):
        row = summary.loc[quantity, measure]
        assert (row.value, row.mcse, row.used) == pytest.approx((value, mcse, count or len(used)), rel=1e-10)

    def check_mean(quantity, measure, values):
        check(quantity, measure, values.mean(), values.std(ddof=1) / np.sqrt(len(values)))

    check_mean("loc_1", "mean", used.loc_1)
    check_mean("scatter_22", "bias", used.scatter_22 - 1)
    check_mean("inv_df", "mse", (1 / used.df - 1 / 3) ** 2)
    check("df", "empirical_se", used.df.std(), used.df.std() / np.sqrt(2 * (len(used) - 1)))
    check_mean("loc_distance", "mean", np.hypot(used.loc_1 - 2, used.loc_2 - 1))
    scatter = used[["scatter_11", "scatter_12", "scatter_12", "scatter_22"]].to_numpy().reshape(-1, 2, 2)
    check_mean("scatter_distance", "mean", np.linalg.norm(scatter - np.eye(2), 2, axis=(1, 2)))
    check_mean("df", "mean_difference", (used.df - reference.df).dropna())
    check_mean("df", "mse_difference", ((used.df - 3) ** 2 - (reference.df - 3) ** 2).dropna())
    covered = ((used.df_low < 3) & (used.df_high > 3)).mean()
    check("df", "coverage", covered, np.sqrt(covered * (1 - covered) / len(used)))
    failed = 150 - len(used)
    check("status", "MAX_ITER", failed, np.sqrt(failed * len(used) / 150), 150)


def test_a_replicate_depends_on_the_seed_its_scenario_and_its_number_alone():
    result = mvt.study.run(small_spec())
    assert_same_summary(mvt.study.run(small_spec(block_size=256)), result)
    alone = small_spec(outliers={"count": 5, "low": 35, "high": 40})
    np.testing.assert_allclose(mvt.study.run(alone).estimates().df, result.estimates(1).df, rtol=1e-10)
    x = mvt.study.replicate_data(small_spec(), 1, 140)
    stored = result.estimates(1).query("replicate == 140")
    np.testing.assert_allclose(stored.df, mvt.fit(x, q=[1, 0.88]).df, rtol=1e-10)
    assert not np.allclose(x, mvt.study.replicate_data(small_spec(seed=2), 1, 140))


@pytest.mark.slow
def test_the_one_program_block_of_an_accelerator_gives_the_same_estimates():
    block = blocks.Block(1, 128, 22)
    spec = blocks.narrowed(parse(small_spec(estimators=[{"name": "MLq", "q": 0.88}])), block)
    staged, whole = (blocks.run_block(spec, block, as_one_program=choice).estimates for choice in (False, True))
    np.testing.assert_allclose(whole[0].params.scatter, staged[0].params.scatter, rtol=1e-9)


@pytest.mark.slow
def test_own_generator_and_estimator_in_float32():
    def generator(key, n, truth):
        return truth.loc + jax.random.normal(key, (n, 2))

    def moments(x):
        return mvt.Params(x.mean(0), jnp.cov(x.T, bias=True), jnp.where(x[0, 0] > 3, jnp.nan, jnp.inf))

    data = small_spec()["data"] | {"df": np.inf, "generator": generator}
    estimators = [{"name": "normal", "df": np.inf}, {"name": "moments", "function": moments}]
    result = mvt.study.run(small_spec(data=data, outliers=None, estimators=estimators, dtype="float32"))
    values = result.summary.query("estimator == 'moments'").set_index(["quantity", "measure"]).value
    assert result.estimates().loc_1.dtype == np.float32
    assert abs(values["scatter_11", "mean_difference"]) < 1e-5
    assert (values["df", "mean"], values["df", "mse"], values["inv_df", "bias"]) == (np.inf, 0, 0)
    assert 10 < values["status", "NONFINITE"] == 150 - values["status", "CONVERGED"] < 40
    with pytest.raises(mvt.study.SpecError, match="must return a Fit, or Params"):
        mvt.study.run(small_spec(estimators=[{"name": "mean", "function": jnp.mean}]))


@pytest.mark.slow
def test_all_144_published_figures_are_matched():
    rows, failed = paper.published_tables("matched", 4000, seed=0)
    assert (len(rows), failed) == (144, 0)
    for row in rows:
        allowed = 0.04 if row["quantity"].startswith("loc") else 0.15 if row["quantity"] == "df_mse" else 0.08
        assert abs(row["value"] - row["published"]) <= allowed, row
