import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mvt_jax.study.measures.moment_tables import PackedMoments, merged
from mvt_jax.study.measures.moments import Moments

KEYS = [("ML", "df", "mean"), ("ML", "df", "mse"), ("MLq", "df", "mean")]


@given(st.lists(st.lists(st.sampled_from(KEYS), unique=True), max_size=5))
def test_blocks_merge_by_key_whichever_keys_they_have_and_in_whatever_order(keys_by_block):
    rng = np.random.default_rng(0)
    blocks = [{key: rng.lognormal(KEYS.index(key), size=9) for key in keys} for keys in keys_by_block]
    whole = merged(PackedMoments.of({key: Moments.of(values) for key, values in each.items()}) for each in blocks)
    assert list(whole) == list(dict.fromkeys(key for keys in keys_by_block for key in keys))
    for key, found in whole.items():
        values = np.concatenate([each[key] for each in blocks if key in each])
        want = (len(values), values.mean(), *(len(values) * stats.moment(values, power) for power in (2, 3, 4)))
        assert found == pytest.approx(want, rel=1e-9)


def test_a_packed_table_comes_back_exactly_from_a_worker():
    table = dict(zip(KEYS, [Moments(10**9, 0.1, 1e300, -3.0, 5.0), Moments(2, np.inf), Moments()], strict=True))
    found = pickle.loads(pickle.dumps(PackedMoments.of(table))).unpacked()
    np.testing.assert_equal(found, table)
    assert all(type(each.size) is int for each in found.values())
