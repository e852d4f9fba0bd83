import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mvt_jax as mvt
from tests.helpers import draws, slow


@pytest.fixture
def debugging():
    """For the whole process, as a user sets it, so that it reaches the worker threads."""
    for name in ("jax_debug_nans", "jax_debug_infs"):
        jax.config.update(name, True)
    yield
    for name in ("jax_debug_nans", "jax_debug_infs"):
        jax.config.update(name, False)


@pytest.mark.usefixtures("debugging")
@pytest.mark.parametrize("arguments", [{"df": np.inf}, slow({"method": "em"}), slow({"q": "auto"})], ids=str)
def test_debugging_nan_and_infinity_leaves_good_data_alone(arguments):
    assert mvt.fit(draws(5, 200, 2), **arguments).converged.all()
    with pytest.raises(FloatingPointError):  # the user's own code is still watched
        jnp.log(-1.0)
