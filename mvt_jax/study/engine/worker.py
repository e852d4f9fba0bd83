"""What a cluster's worker does with a block."""

import pickle
from collections.abc import Mapping

import mvt_jax
from mvt_jax.batching.machine.host_limits import core_count, core_pool, core_share
from mvt_jax.scoped import scoped
from mvt_jax.study.engine.blocks import BlockResult, run_block
from mvt_jax.study.engine.versions import versions


def run_sent_block(version: str, threads_by_pool: Mapping[int, int], arguments: bytes) -> BlockResult:
    """Run a block on this thread's share of the cores that it has in common with other workers' threads."""
    # The caller checks workers too, but one can join and take a block before it has looked.
    if version != mvt_jax.__version__:
        raise RuntimeError(f"a worker has mvt_jax {mvt_jax.__version__}, and the caller has {version}")
    cores = core_count()
    with scoped(core_share, max(1, cores // threads_by_pool.get(core_pool(), cores))):
        return run_block(*pickle.loads(arguments))._replace(worker_versions=versions())
