"""Real data with holes: 153 days of air quality in New York, of which 42 lack a reading."""

from importlib.resources import files

import pandas as pd

import mvt_jax as mvt

air = pd.read_csv(files("mvt_jax") / "data/airquality.csv")

for policy, rows in (("omit", len(air.dropna())), ("marginalize", len(air))):
    fit = mvt.fit(air, nan_policy=policy)
    errors = mvt.standard_errors(fit, air)
    print(f'nan_policy="{policy}" uses {rows} rows: df {fit.df:.1f}')
    print(pd.DataFrame({"loc": fit.loc, "error": errors.loc}, air.columns).round(2), end="\n\n")

print("Days with holes, filled:")
print(mvt.impute(fit, air)[air.isna().any(axis=1)].head().round(1))
