"""Find the workers of a cluster that would take the same GPU, without starting JAX on it."""

import os
import pkgutil
import subprocess
from collections import defaultdict
from collections.abc import Mapping
from itertools import takewhile
from typing import NamedTuple

# A user who sets one of these has chosen how processes share a GPU's memory.
_SHARING = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_ALLOCATOR")


class GpuClaim(NamedTuple):
    process: int
    gpus: tuple[str, ...]  # UUIDs, since under SLURM each task may number another GPU 0


def _has_cuda_plugin() -> bool:
    try:
        import jax_plugins
    except ImportError:
        return False
    return any("cuda" in module.name for module in pkgutil.iter_modules(jax_plugins.__path__))


def _installed_gpus() -> list[str]:
    command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []


def gpu_claim() -> GpuClaim:
    """The GPUs of which JAX would reserve most of the memory in this process."""
    environment = os.environ
    platforms = environment.get("JAX_PLATFORMS") or "cuda"
    shares = any(map(environment.get, _SHARING)) or environment.get("XLA_PYTHON_CLIENT_PREALLOCATE", "").lower() in (
        "false",
        "0",
    )
    if shares or not ("cuda" in platforms or "gpu" in platforms) or not _has_cuda_plugin():
        return GpuClaim(os.getpid(), ())
    gpus = _installed_gpus()
    for variable in ("CUDA_VISIBLE_DEVICES", "JAX_CUDA_VISIBLE_DEVICES"):
        if (visible := environment.get(variable, "all")) != "all":
            by_name = {str(number): gpu for number, gpu in enumerate(gpus)} | {gpu: gpu for gpu in gpus}
            gpus = [by_name[name] for name in takewhile(by_name.__contains__, map(str.strip, visible.split(",")))]
    return GpuClaim(os.getpid(), tuple(gpus))


def sharing_notice(claims: Mapping[str, GpuClaim]) -> str | None:
    """`claims` is by each worker's address."""
    users: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for worker, claim in claims.items():
        for gpu in claim.gpus:
            users[gpu][claim.process] = worker
    if len(workers := sorted(max(users.values(), key=len, default={}).values())) < 2:
        return None
    return (
        f"{len(workers)} workers, among them {workers[0]} and {workers[1]}, would take the same GPU, and each would "
        "try to reserve 75% of its memory. Start one worker for each GPU, as in `CUDA_VISIBLE_DEVICES=0 dask worker "
        "ADDRESS --nworkers 1 --nthreads 2`, or keep them on the CPU with JAX_PLATFORMS=cpu"
    )
