"""What a user must be told of a finished run."""

from collections.abc import Iterator, Mapping
from typing import Any

from mvt_jax.study.engine.scheduling import Store, blocks_of


def run_notices(manifest: Mapping[str, Any], summary: Any, store: Store) -> Iterator[str]:
    design, replicates = manifest["design"], manifest["replicates"]
    raised = summary[(summary.quantity == "status") & (summary.measure == "RAISED") & (summary.value > 0)]
    for name, rows in raised.groupby("estimator", sort=False):
        scenario = int(rows.scenario.min())
        blocks = map(store.first_raised, blocks_of(scenario, replicates, manifest["block_size"]))
        first = next(each[name] for each in blocks if name in each)
        yield (
            f"{name!r} raised on {rows.value.sum():,.0f} of {replicates * len(design['scenarios']):,} datasets, which "
            f"count as failed. The first was replicate {first.replicate} of scenario {scenario}: {first.message}"
        )
    estimands = {name for each in design.get("estimands", ()) for name in each}
    if unused := sorted(estimands - set(summary.quantity.unique())):
        yield f"No estimator returned {unused[0]!r}, for which estimands gives a truth."
