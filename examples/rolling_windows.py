"""A backtest of the 1% value at risk of equal holdings in four stock indices.

Each day's forecast comes from a fit to the 250 trading days before it. A violation is a day whose
loss exceeds its forecast, which should happen on 1% of the days. Needs pandas and Matplotlib.
"""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import mvt_jax as mvt

WINDOW, LEVEL = 250, 0.01
MODELS = {
    "normal": {"df": np.inf},
    "t by ML": {},
    "t by consistent MLq": {"q": 0.85, "consistent": True},
    "t by the paper's MLq": {"q": 0.85},
}

returns = 100 * pd.read_csv(files("mvt_jax") / "data/eustock_returns.csv")
holdings = pd.Series(0.25, returns.columns)
realised = (returns @ holdings).iloc[WINDOW:]
print(f"{len(realised):,} days, so {LEVEL * len(realised):.1f} violations are expected")

figure, axes = plt.subplots(len(MODELS), figsize=(8, 7), sharex=True, sharey=True, layout="constrained")
rows = {}
for ax, (name, arguments) in zip(axes, MODELS.items(), strict=True):
    fits = mvt.fit(returns.rolling(WINDOW, closed="left"), **arguments)  # each window ends the day before its key
    portfolio = mvt.linear_map(fits, holdings)
    quantile = mvt.marginal_quantile(LEVEL, *portfolio)[:, 0]
    shortfall = mvt.expected_shortfall(LEVEL, *portfolio)[:, 0]
    violated = realised < quantile
    rows[name] = {
        "violations": violated.sum(),
        "p-value": stats.binomtest(violated.sum(), len(violated), LEVEL).pvalue,
        "mean VaR": -quantile.mean(),
        "forecast loss": -shortfall[violated].mean(),
        "actual loss": -realised[violated].mean(),
    }
    ax.plot(realised, ".", color="0.7", markersize=2.5, label="return")
    ax.plot(realised.index, quantile, color="C0", linewidth=1.2, label="forecast 1% quantile")
    ax.plot(realised[violated], "o", color="C3", markersize=3.5, label="violation")
    ax.set_title(f"{name}: {violated.sum()} violations", loc="left", fontsize="medium")

print(pd.DataFrame.from_dict(rows, orient="index").round(4).to_string())
figure.supylabel("daily return of the portfolio, %", fontsize="medium")
axes[-1].set_xlabel("trading day, 1991 to 1998")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
figure.savefig("backtest.png", dpi=110)
