"""Time a study of a Python function that holds the GIL, over a plain loop on the same number of datasets.

Usage: python -m benchmarks.host_function [SECONDS_OF_THE_LOOP]
"""

import sys
import tempfile
import time

import numpy as np
from sklearn.covariance import MinCovDet

import mvt_jax as mvt
from mvt_jax.batching.machine.host_limits import core_count

N, P, DF = 200, 2, 5


def rival(x: np.ndarray) -> dict[str, np.ndarray]:
    fitted = MinCovDet(random_state=0).fit(x)
    return {"loc": fitted.location_, "cov": fitted.covariance_}


def main(seconds: float = 60) -> None:
    rng, replicates, start = np.random.default_rng(0), 0, time.perf_counter()
    while (loop := time.perf_counter() - start) < seconds:
        rival(rng.standard_normal((N, P)) / np.sqrt(rng.chisquare(DF, (N, 1)) / DF))
        replicates += 1

    start, estimators = time.perf_counter(), [{"name": "MCD", "host_function": rival}]
    with tempfile.TemporaryDirectory() as out:
        mvt.study.run({"replicates": replicates, "data": {"p": P, "df": DF, "n": N}, "estimators": estimators}, out)
    study = time.perf_counter() - start
    print(
        f"{replicates:,} fits, {core_count()} cores: loop {loop:.1f} s, study {study:.1f} s, ratio {study / loop:.2f}"
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
