"""Send blocks to a Dask cluster. Results come back to this process, so no shared disk is needed."""

import uuid
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

from mvt_jax.extras import require
from mvt_jax.study.blocks import Block, BlockResult, narrowed, run_block
from mvt_jax.study.design import Spec

_IN_FLIGHT_PER_THREAD = 2


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for an address, closed afterwards; or the caller's own client, or None, as it is."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    with require("distributed", "cluster").Client(scheduler, set_as_default=False) as client:
        yield client


def run_on_cluster(spec: Spec, blocks: Iterator[Block], client: Any) -> Generator[BlockResult | None, None, None]:
    """Yield each result, and None while waiting. Dask reruns a dead worker's blocks."""
    distributed = require("distributed", "cluster")
    running: set[Any] = set()
    try:
        while True:
            # Asked each time, since workers come and go.
            room = _IN_FLIGHT_PER_THREAD * max(1, sum(client.nthreads().values())) - len(running)
            for block in islice(blocks, max(room, 0)):
                running.add(
                    client.submit(partial(run_block, narrowed(spec, block), block), key=f"mvt-block-{uuid.uuid4().hex}")
                )
            if not running and room > 0:
                return
            with suppress(TimeoutError):
                distributed.wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
            yield None
            for future in [future for future in running if future.done()]:
                running.remove(future)
                yield future.result()
    finally:
        client.cancel(list(running))
