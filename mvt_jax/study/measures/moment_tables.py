"""The moments of all the variables of a block, and those of several blocks merged."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from mvt_jax.study.measures.moments import Moments

Key = tuple[str, str, str]  # estimator, quantity and variable
MomentTable = dict[Key, Moments]


@lru_cache(maxsize=8)
def _shared(keys: tuple[Key, ...]) -> tuple[Key, ...]:
    """One copy for all the blocks that have these keys, which take more memory than their numbers."""
    return keys


class PackedMoments(NamedTuple):
    """A table as one array. Hundreds of objects for each block would fill memory and busy the garbage collector."""

    keys: tuple[Key, ...]
    fields: np.ndarray  # a row for each field of `Moments`, a column for each key

    @classmethod
    def of(cls, table: MomentTable) -> "PackedMoments":
        numbers = np.fromiter(chain.from_iterable(table.values()), float)
        return cls(_shared(tuple(table)), numbers.reshape(len(table), len(Moments._fields)).T)

    def unpacked(self) -> MomentTable:
        rows = zip(self.keys, self.fields.T.tolist(), strict=True)
        return {key: Moments(int(size), *rest) for key, (size, *rest) in rows}

    def for_keys(self, keys: tuple[Key, ...]) -> Moments:
        """With an array for each field. A key that the table lacks has no values."""
        if keys == self.keys:
            return Moments(*self.fields)
        table = self.unpacked()
        return Moments(*PackedMoments.of({key: table.get(key, Moments()) for key in keys}).fields)


def merged(blocks: Iterable[PackedMoments]) -> MomentTable:
    total = PackedMoments.of({})
    for block in blocks:
        keys = total.keys if block.keys == total.keys else tuple(dict.fromkeys(total.keys + block.keys))
        total = PackedMoments(keys, np.array(total.for_keys(keys).merged(block.for_keys(keys))))
    return total.unpacked()
