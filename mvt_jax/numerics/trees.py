"""`where` for whole pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def select(condition: Array, when_true: Tree, when_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)
