"""Compile for an NVIDIA H100 on a machine with no GPU, and describe the program that XLA made.

Needs the `cuda` extra. Nothing is run, so this gives kernels, library calls and memory, never a speed.
Usage: python -m benchmarks.gpu_program [P ...] [float32]
"""

import os
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import mvt_jax as mvt
from benchmarks.common import print_table
from mvt_jax.study.engine.blocks import block_estimates
from mvt_jax.study.preflight import checked_spec
from mvt_jax.xla import probes
from mvt_jax.xla.compiler import single_device_sharding
from mvt_jax.xla.target import Target

# NVIDIA's published figures for the H100 SXM, in XLA's format for a compilation target.
H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84929347584,
    "memory_bandwidth": 3352320000000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
TARGET = (
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 } "
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in H100.items())} }}"
)
LAUNCH = re.compile(r" (fusion|custom-call|copy|sort)\(")


def size_of(p: int) -> tuple[int, int]:
    """Datasets and rows."""
    return (100_000, 205) if p <= 4 else (10_000, 1_025) if p <= 10 else (500, 2_050)


def compiled_for_h100(function: Callable[..., Any], argument: Any) -> Any:
    device = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1").devices[0]
    placed = jax.tree.map(lambda leaf: leaf.update(sharding=single_device_sharding(device)), argument)
    return jax.jit(function).lower(placed).compile()


def step_kernels(text: str, datasets: int, n: int) -> tuple[int, int]:
    """Kernels in a step of the main Newton loop, and those of them that touch an array of the data's size."""
    bodies = dict(re.findall(r"^(%\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    data_sized = re.compile(rf"\[{datasets},(\d+,)?{n}[,\]]")
    loops = [bodies[name] for name in re.findall(r" while\(.*body=(%[\w.-]+)", text)]
    counts = [(0, 0)]
    for body in loops:
        if " while(" not in body and data_sized.search(body):
            types = dict(re.findall(r"(%\S+) = (\(.*?\) |\S+)", body))
            launches = [
                line.split(", kind=")[0].split(", metadata=")[0] for line in body.splitlines() if LAUNCH.search(line)
            ]
            wide = [
                line
                for line in launches
                if any(data_sized.search(types.get(name, "")) for name in re.findall(r"%[\w.-]+", line))
            ]
            counts.append((len(launches), len(wide)))
    return max(counts)


def programs(p: int, dtype: Any) -> Iterator[tuple[str, Callable[..., Any], Any]]:
    """Each name, function and argument. What follows a fit is compiled without the fit."""
    datasets, n = size_of(p)
    x, seed = jax.ShapeDtypeStruct((datasets, n, p), dtype), jax.ShapeDtypeStruct((), np.uint32)
    fit, design = partial(mvt.fit, q=0.95), np.random.default_rng(0).standard_normal((n, 3)).astype(dtype)
    yield "`fit`", fit, x
    yield "`sample`", lambda s: mvt.sample(jax.random.key(s), np.zeros(p), np.eye(p), 3, (datasets, n), dtype), seed
    data = {"loc": [0] * p, "scatter": np.eye(p).tolist(), "df": 3, "n": n}
    spec = checked_spec(
        {"replicates": datasets, "dtype": dtype.__name__, "data": data, "estimators": [{"name": "MLq", "q": 0.95}]}
    )
    yield "study block", lambda first: block_estimates(spec, spec.scenarios[0], first, datasets), seed
    yield '`"auto"`', partial(mvt.fit, q="auto"), x
    yield '`"marginalize"`', partial(fit, nan_policy="marginalize"), x
    yield "`regress`", lambda y: mvt.regress(y, design, q=0.95), x
    fitted = jax.eval_shape(fit, x), x
    yield "`logpdf`", lambda both: mvt.logpdf(both[1], *(part[:, None] for part in both[0].params)), fitted
    yield "`standard_errors`", lambda both: mvt.standard_errors(*both), fitted
    yield "`diagnostics`", lambda both: mvt.diagnostics(*both), fitted


def described(compiled: Any, p: int, dtype: Any) -> list[Any]:
    text, (datasets, n) = compiled.as_text(), size_of(p)
    calls = {call.strip("_").split("$")[0].split("_")[0] for call in re.findall(r'custom_call_target="([^"]+)', text)}
    scratch = compiled.memory_analysis().temp_size_in_bytes / (datasets * n * p * np.dtype(dtype).itemsize)
    in_step, wide = step_kernels(text, datasets, n)
    return [
        len(re.findall(r" fusion\(", text)),
        in_step or "",
        wide or "",
        ", ".join(sorted(calls & {"cublas", "cusolver"})),
        f"{scratch:.2f}",
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    probes.gpu_tricks = lambda _: Target("gpu", combiners=True)  # as on a device that passes their check
    dtype = np.float32 if "float32" in sys.argv else np.float64
    rows = [
        [name, p, *described(compiled_for_h100(function, argument), p, dtype)]
        for p in [int(word) for word in sys.argv[1:] if word != "float32"] or [2]
        for name, function, argument in programs(p, dtype)
    ]
    print_table(["Program", "p", "Kernels", "In a step", "Of data size", "Library calls", "Scratch / data"], rows)


if __name__ == "__main__":
    main()
