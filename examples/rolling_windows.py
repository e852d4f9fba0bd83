"""The tails of four stock indices through time: every window of 200 trading days in one batch."""

from importlib.resources import files

import numpy as np

import mvt_jax as mvt

returns = np.loadtxt(files("mvt_jax") / "data/eustock_returns.csv", delimiter=",", skiprows=1)

# A view of shape (windows, 200, 4): no window is copied until its turn comes.
windows = np.lib.stride_tricks.sliding_window_view(returns, 200, axis=0).mT
fits = mvt.fit(windows)
print(fits)

correlation = fits.scatter[:, 0, 2] / np.sqrt(fits.scatter[:, 0, 0] * fits.scatter[:, 2, 2])
for start in range(0, len(fits), 200):
    print(f"days {start + 1:4} to {start + 200:4}: df {fits.df[start]:5.1f}, DAX with CAC {correlation[start]:.2f}")
