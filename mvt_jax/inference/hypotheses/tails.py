"""The chance of a larger squared distance, in NumPy, to a relative 1e-9.

It is the incomplete beta function I_x(df / 2, cells / 2) at x = 1 / (1 + s / df). SciPy's would take
ten times as long as the fits of a test's replicates. Here `cells` is whole, so recurrences do most of
the work, and their coefficients are the same for all the rows of a dataset.
"""

import numpy as np

from mvt_jax.distribution.normaliser import log_normalisers

_DF_STEPS = 8  # of 2 each, up to where the series below is good enough
_SERIES = (-1 / 48, 1 / 2560, -61 / 7741440)  # of sqrt(u / (2 sinh(u / 2))) - 1, in u^2
_MOST_DISTANCE = 1e300


def _tail_at_large_df(log_term: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """For one cell. With A = df - 1/2 and r^2 = A log_term, r has a normal density times the series at u = r^2 / A."""
    from scipy.special import erfc

    step = eta / (1 - eta / 2)  # 1 / A
    half_square = log_term / (2 * step)
    root = np.sqrt(half_square)
    # Integrating each power of u by parts leaves a multiple of the normal tail, and a term at the end.
    moment, at_the_end, tail_factor, end_factor = np.ones_like(step), 0.0, 1.0, 0.0
    power = np.ones_like(log_term)
    for k in range(1, 2 * len(_SERIES) + 1):
        moment, at_the_end = moment * ((2 * k - 1) * step), at_the_end * ((2 * k - 1) * step) + power
        power = power * log_term
        if k % 2 == 0:
            tail_factor, end_factor = (
                tail_factor + _SERIES[k // 2 - 1] * moment,
                end_factor + _SERIES[k // 2 - 1] * at_the_end,
            )
    return erfc(root) + end_factor * root * np.exp(-half_square) * (2 / np.sqrt(np.pi) * step / tail_factor)


def distance_tail(s: np.ndarray, cells: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """`s` and `cells` broadcast to `(..., n)`, and eta = 1 / df, which is positive, is `(..., 1)`."""
    s = np.minimum(s, _MOST_DISTANCE)
    log_term, x = np.log1p(eta * s), 1 / (1 + eta * s)
    damped, odd = s * x, cells % 2
    term, tail = np.exp(log_term * (-0.5 / eta)), np.zeros_like(x)
    if odd.any():
        odd_term = term * np.sqrt(damped) * (2 * np.exp(log_normalisers(eta, range(1, 2))[0]))
        steps = 1.0
        for j in reversed(range(1, _DF_STEPS)):
            steps = 1 + steps * x * ((1 + (2 * j - 1) * eta) / (1 + 2 * j * eta))
        one_cell = odd_term * eta * steps + _tail_at_large_df(log_term, eta / (1 + 2 * _DF_STEPS * eta))
        term, tail = np.where(odd, odd_term, term), one_cell * odd
    for pairs in range(int(cells.max(initial=0)) // 2):
        so_far = odd + 2 * pairs
        tail += term * (so_far < cells)
        term = term * damped * ((1 + so_far * eta) / (so_far + 2))
    return tail
