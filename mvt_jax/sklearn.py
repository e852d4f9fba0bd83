"""The multivariate t, and regression with t errors, as scikit-learn estimators."""

from typing import Any, Self

import jax
import numpy as np

import mvt_jax as mvt
from mvt_jax.extras import require
from mvt_jax.inputs.entry import public
from mvt_jax.inputs.tables.arrays import as_numeric, hides_labels_or_masks, is_frame
from mvt_jax.inputs.tables.data import Named
from mvt_jax.inputs.tables.labels import (
    as_names,
    column_names,
    last_labels,
    matching_order,
    picked_columns,
    read_along,
    row_index,
)
from mvt_jax.notices import warn
from mvt_jax.xla.context import eagerly

require("sklearn", "sklearn")

from scipy.stats import multivariate_t  # noqa: E402
from sklearn.base import BaseEstimator, DensityMixin, RegressorMixin  # noqa: E402
from sklearn.metrics import r2_score  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["MultivariateT", "TRegressor"]

_FLOATS = [np.float64, np.float32]
_PASSED_ON = ("q", "consistent", "df", "df_bounds", "tol", "max_iter", "weight_type", "nan_policy")


def _unmasked(value: Any, name: str) -> Any:
    """scikit-learn would read the numbers under a mask, and a list of labelled rows by position."""
    if isinstance(value, list | tuple) and hides_labels_or_masks(value):
        return read_along(value, name, as_names(last_labels(value)), "the first row's")
    return as_numeric(value, name) if isinstance(value, np.ma.MaskedArray) else value


def _along_rows(value: Any, name: str, X: Any) -> Any:
    order = matching_order(row_index(value), row_index(X), f"the index of {name}", "that of X")
    return _unmasked(value, name) if order is None else value.iloc[order]


def _sample_weights(sample_weight: Any, X: Any, rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = np.asarray(_along_rows(sample_weight, "sample_weight", X), float)
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape {(rows,)}, but has {weights.shape}")
    if not weights.any():
        raise ValueError("sample_weight must hold at least one weight that is not zero")
    return weights


class _Estimator(BaseEstimator):
    q: float | str
    df: float | None
    # An estimator pickled without these parameters reads them here.
    init: Any = None
    weight_type: str | None = None
    nan_policy: str = "raise"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy in ("omit", "marginalize")
        return tags

    def _checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
        return {"dtype": _FLOATS, "ensure_all_finite": finite}

    def _arguments(self) -> dict[str, Any]:
        if np.asarray(self.q).ndim or np.asarray(self.df).ndim:
            raise ValueError("q and df must be single values; mvt_jax.fit and mvt_jax.regress take arrays of them")
        return {name: getattr(self, name) for name in _PASSED_ON}

    def _keep(self, result: Any) -> None:
        if result.df.shape:
            raise ValueError(f"init must be one fit, but is a batch of shape {result.df.shape}")
        self.scatter_, self.df_, self.q_ = result.scatter, float(result.df), float(result.q)
        self.n_iter_, self.status_ = int(result.n_iter), mvt.Status(int(result.status))

    def _rows(self, X: Any) -> np.ndarray:
        """The fitted columns in another order are aligned. scikit-learn refuses any other names."""
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None)
        if is_frame(X) and names is not None and len(X.columns) == len(names):
            X = picked_columns(X, names)
        return validate_data(self, _unmasked(X, "X"), reset=False, **self._checks())


class MultivariateT(DensityMixin, _Estimator):
    """Location, scatter and degrees of freedom, in the manner of `sklearn.covariance`.

    The parameters are those of `mvt_jax.fit`, but for `assume_centered`, which holds the location
    at zero, and `random_state`, which seeds `sample`. NaN is refused unless `nan_policy` is
    `"omit"` or `"marginalize"`; then a row with holes is scored on its observed cells.

    Attributes:
        location_: `(p,)`.
        scatter_: `(p, p)`.
        covariance_: `(p, p)`; NaN, with a warning, when `df_` is at most 2.
        precision_: `(p, p)`, the inverse of `covariance_`.
        df_: The degrees of freedom.
        q_: The q that was used.
        status_: A `Status`. A fit that fails warns, and its estimates are NaN.
        n_iter_: The steps taken.

    Example:
        >>> model = mvt.sklearn.MultivariateT(q="auto").fit(x)
        >>> model.location_.shape, model.score_samples(x).shape
        ((2,), (200,))
    """

    def __init__(
        self,
        q: float | str = 1.0,
        *,
        consistent: bool | None = None,
        df: float | None = None,
        assume_centered: bool = False,
        init: Any = None,
        weight_type: str | None = None,
        nan_policy: str = "raise",
        df_bounds: tuple[float, float] = (0.1, 1000.0),
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.q = q
        self.consistent = consistent
        self.df = df
        self.assume_centered = assume_centered
        self.init = init
        self.weight_type = weight_type
        self.nan_policy = nan_policy
        self.df_bounds = df_bounds
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the rows of `X` `(n, p)`, with weights `sample_weight` `(n,)`. `y` is ignored."""
        rows = validate_data(self, _unmasked(X, "X"), ensure_min_samples=2, **self._checks())
        weights, loc = _sample_weights(sample_weight, X, len(rows)), 0.0 if self.assume_centered else None
        result = mvt.fit(Named(rows, column_names(X)), weights=weights, loc=loc, init=self.init, **self._arguments())
        self._keep(result)
        self.location_, self.covariance_ = result.loc, result.cov
        if self.df_ <= 2:
            warn(
                f"df_ is {self.df_:.3g}, and a t with df at most 2 has no covariance, so covariance_ and precision_ "
                "are NaN. Use scatter_, or fix df above 2 where a covariance is needed"
            )
        return self

    @property
    def precision_(self) -> np.ndarray:
        covariance = self.covariance_
        return np.linalg.inv(covariance) if np.isfinite(covariance).all() else np.full_like(covariance, np.nan)

    def get_precision(self) -> np.ndarray:
        """`precision_`."""
        check_is_fitted(self)
        return self.precision_

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Squared distances `(n,)` under the scatter."""
        rows = self._rows(X)
        distances = mvt.mahalanobis(rows, self.location_, self.scatter_)
        for members, whitened, _ in self._marginals(rows):
            distances[members] = (whitened**2).sum(1)
        return distances

    def score_samples(self, X: Any) -> np.ndarray:
        """Log densities `(n,)`. A row with no observed cell has 0."""
        rows = self._rows(X)
        scores = mvt.logpdf(rows, self.location_, self.scatter_, self.df_)
        for members, whitened, log_volume in self._marginals(rows):
            cells = whitened.shape[1]
            scores[members] = multivariate_t(np.zeros(cells), df=self.df_).logpdf(whitened) - log_volume if cells else 0
        return scores

    def _marginals(self, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
        """For each pattern of holes: its rows' numbers, their whitened observed cells, and the log of the scale."""
        holed = np.flatnonzero(np.isnan(rows).any(1))
        if not len(holed) or np.isnan(self.df_):
            return []
        patterns, which, counts = np.unique(~np.isnan(rows[holed]), axis=0, return_inverse=True, return_counts=True)
        marginals = []
        for seen, members in zip(patterns, np.split(holed[np.argsort(which.ravel())], counts.cumsum()), strict=False):
            factor = np.linalg.cholesky(self.scatter_[np.ix_(seen, seen)].astype(float))
            whitened = np.linalg.solve(factor, (rows[members] - self.location_)[:, seen].T).T
            marginals.append((members, whitened, np.log(factor.diagonal()).sum()))
        return marginals

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density."""
        scores = self.score_samples(X)
        return float(np.average(scores, weights=_sample_weights(sample_weight, X, len(scores))))

    @public
    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draws `(n_samples, p)`, seeded by `random_state` or else by the estimator's own."""
        check_is_fitted(self)
        seed = check_random_state(self.random_state if random_state is None else random_state).randint(2**31)
        with eagerly(self.location_.dtype):
            return np.array(mvt.sample(jax.random.key(seed), self.location_, self.scatter_, self.df_, n_samples))


class TRegressor(RegressorMixin, _Estimator):
    """Linear regression with t errors, for one output or many.

    The parameters are those of `mvt_jax.regress`, with `fit_intercept` for `intercept`. NaN is
    refused unless `nan_policy` is `"omit"` or `"marginalize"`. `score` is R², which outliers in the
    scored rows dominate.

    Attributes:
        coef_: `(k,)` for a 1-D `y`, and else `(p, k)`.
        intercept_: A number, or `(p,)`; zero if `fit_intercept` is off.
        scatter_: `(p, p)`, of the errors.
        df_, q_, status_, n_iter_: As in `MultivariateT`.

    Example:
        >>> model = mvt.sklearn.TRegressor(q="auto").fit(x[:, :1], x[:, 1])
        >>> model.coef_.shape, model.predict(x[:, :1]).shape
        ((1,), (200,))
    """

    def __init__(
        self,
        q: float | str = 1.0,
        *,
        consistent: bool | None = None,
        df: float | None = None,
        fit_intercept: bool = True,
        init: Any = None,
        weight_type: str | None = None,
        nan_policy: str = "raise",
        df_bounds: tuple[float, float] = (0.1, 1000.0),
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.q = q
        self.consistent = consistent
        self.df = df
        self.fit_intercept = fit_intercept
        self.init = init
        self.weight_type = weight_type
        self.nan_policy = nan_policy
        self.df_bounds = df_bounds
        self.tol = tol
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit `y` `(n,)` or `(n, p)` on `X` `(n, k)`, with weights `sample_weight` `(n,)`."""
        y, checks = _along_rows(y, "y", X), {**self._checks(), "ensure_min_samples": 2}
        separately = (checks, {**checks, "ensure_2d": False})
        design, responses = validate_data(self, _unmasked(X, "X"), y, validate_separately=separately)
        if len(design) != len(responses):
            raise ValueError(f"X and y have inconsistent numbers of samples: {len(design)} and {len(responses)}")
        result = mvt.regress(
            Named(responses.reshape(len(design), -1), column_names(y)),
            Named(design, column_names(X)),
            intercept=self.fit_intercept,
            weights=_sample_weights(sample_weight, X, len(design)),
            init=self.init,
            **self._arguments(),
        )
        self._keep(result)
        coef = result.coef if self.fit_intercept else np.vstack([np.zeros_like(result.coef[0]), result.coef])
        coef = coef[:, 0] if responses.ndim == 1 else coef
        self.intercept_, self.coef_, self._outputs = coef[0], coef[1:].T, result.columns
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The locations, `(n,)` or `(n, p)` as `y` was. A row with a hole gives NaN."""
        return self._rows(X) @ self.coef_.T + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of `predict`. Where NaN is allowed, it is that of the complete rows."""
        predicted, y = self.predict(X), _along_rows(y, "y", X)
        y = read_along(y, "y", self._outputs, "those that were fitted") if is_frame(y) else np.asarray(y, float)
        weights = _sample_weights(sample_weight, X, len(predicted))
        rows: Any = slice(None)
        if self.__sklearn_tags__().input_tags.allow_nan and len(y) == len(predicted):
            rows = ~np.isnan(np.column_stack([predicted, y])).any(1)
        return float(r2_score(y[rows], predicted[rows], sample_weight=None if weights is None else weights[rows]))
