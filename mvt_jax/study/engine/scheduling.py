"""Run the blocks that a store lacks, and summarise the store. Needs only the core dependencies."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from typing import Any, Protocol

from mvt_jax.batching.machine.resources import usable_devices, worker_count
from mvt_jax.batching.progress import ProgressBar
from mvt_jax.batching.threads import run_in_threads
from mvt_jax.study.engine.blocks import Block, BlockResult, narrowed, run_block
from mvt_jax.study.engine.cluster import run_on_cluster
from mvt_jax.study.measures.performance import MomentTable, merged, summary_rows
from mvt_jax.study.spec.design import Spec


class Store(Protocol):
    def has(self, block: Block) -> bool: ...
    def put(self, result: BlockResult) -> None: ...
    def moments(self, block: Block) -> MomentTable: ...


class MemoryStore:
    def __init__(self) -> None:
        self.results: dict[Block, BlockResult] = {}

    def has(self, block: Block) -> bool:
        return block in self.results

    def put(self, result: BlockResult) -> None:
        self.results[result.block] = result

    def moments(self, block: Block) -> MomentTable:
        return self.results[block].moments


def blocks_of(scenario: int, replicates: int, block_size: int) -> Iterator[Block]:
    return (Block(scenario, first, min(block_size, replicates - first)) for first in range(0, replicates, block_size))


def _run_locally(spec: Spec, blocks: Iterator[Block], count: int) -> Generator[BlockResult | None, None, None]:
    devices = usable_devices()

    def work(worker: int, block: Block) -> BlockResult:
        try:
            return run_block(narrowed(spec, block), block, devices[worker % len(devices)])
        except Exception as error:
            block.named_in(error)
            raise

    return run_in_threads(work, blocks, min(worker_count(devices), count))


def fill(spec: Spec, store: Store, client: Any = None, progress: bool | None = None) -> None:
    def all_blocks() -> Iterator[Block]:
        for scenario in range(len(spec.scenarios)):
            yield from blocks_of(scenario, spec.replicates, spec.block_size)

    present = bytearray(map(store.has, all_blocks()))
    missing = (block for block, has in zip(all_blocks(), present, strict=True) if not has)
    done = sum(block.size for block, has in zip(all_blocks(), present, strict=True) if has)
    finished = (
        _run_locally(spec, missing, present.count(0)) if client is None else run_on_cluster(spec, missing, client)
    )
    with ProgressBar(spec.replicates * len(spec.scenarios), "replicates", progress, done) as bar, closing(finished):
        for result in finished:
            if result is not None:
                store.put(result)  # from this thread alone, so nothing is written once the call has ended
            bar.advance(result.block.size if result else 0)


def summarise(design: Mapping[str, Any], replicates: int, block_size: int, store: Store) -> list[dict[str, Any]]:
    """Blocks are merged in order, so the summary does not depend on the order in which they ran."""
    rows: list[dict[str, Any]] = []
    for number, scenario in enumerate(design["scenarios"]):
        moments = merged(map(store.moments, blocks_of(number, replicates, block_size)))
        rows += summary_rows(number, scenario, moments, replicates)
    return rows
