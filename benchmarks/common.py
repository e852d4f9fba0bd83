"""Data, timing and tables for the benchmarks."""

import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import jax
import numpy as np

import mvt_jax as mvt

warnings.simplefilter("ignore", mvt.FitWarning)


def t_draws(rng: np.random.Generator, shape: tuple[int, ...], df: float) -> np.ndarray:
    """NumPy's sampler, with an identity scatter."""
    normal = rng.standard_normal(shape)
    return normal if np.isinf(df) else normal / np.sqrt(rng.chisquare(df, (*shape[:-1], 1)) / df)


def contaminated(
    datasets: int, n: int, p: int, outliers: int | None = None, df: float = 3, box: Any = (20, 40), seed: int = 0
) -> np.ndarray:
    """n draws from a t, and by default n / 40 rows that are uniform on a distant box."""
    rng = np.random.default_rng(seed)
    far = rng.uniform(*box, (datasets, n // 40 if outliers is None else outliers, p))
    return np.concatenate([t_draws(rng, (datasets, n, p), df), far], axis=1)


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def median_seconds(runs: Mapping[Any, Callable[[], Any]], rounds: int = 5) -> dict[Any, float]:
    """Warm each run up, then time them in turn, so that a noisy machine slows them alike."""
    times = [[seconds(run) for run in runs.values()] for _ in range(rounds + 1)]
    return dict(zip(runs, np.median(times[1:], axis=0), strict=True))


def printed_by(code: str, cache: str) -> float:
    """The number that a new process prints. It keeps compiled code in that folder, and nowhere else."""
    environment = os.environ | {"MVT_JAX_CACHE": "1", "MVT_JAX_CACHE_DIR": cache, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    return float(subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True).stdout)


def print_machine() -> None:
    devices = jax.local_devices()
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {len(devices)} x {devices[0].device_kind}\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)
