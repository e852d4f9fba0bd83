"""Real data with outliers: four giants in the star cluster CYG OB1 (Rousseeuw and Leroy, 1987)."""

from importlib.resources import files

import numpy as np

import mvt_jax as mvt

stars = np.loadtxt(files("mvt_jax") / "data/stars.csv", delimiter=",", skiprows=1)

for q in (1.0, 0.85):
    fit = mvt.fit(stars, q=q, consistent=True)
    errors = mvt.standard_errors(fit, stars)
    print(fit)
    print(f"standard errors: loc {errors.loc.round(3)}, df {errors.df:.2f}\n")

rows = mvt.diagnostics(fit, stars)
for star in np.argsort(rows.p_value)[:5]:
    print(f"star {star + 1:2}: p-value {rows.p_value[star]:.2g}, outer weight {rows.outer_weight[star]:.2g}")
