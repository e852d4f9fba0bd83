"""The same p x p algebra in several forms, each the fastest for some p and size of job."""

from mvt_jax.numerics.algebra.arrays import ArrayAlgebra, LoopAlgebra, TiledAlgebra
from mvt_jax.numerics.algebra.base import Algebra, Small
from mvt_jax.numerics.algebra.libraries import FusedLibraryAlgebra, LibraryAlgebra, MixedAlgebra, TiledMixedAlgebra
from mvt_jax.numerics.algebra.scalars import ScalarAlgebra

__all__ = [
    "Algebra",
    "ArrayAlgebra",
    "FusedLibraryAlgebra",
    "LibraryAlgebra",
    "LoopAlgebra",
    "MixedAlgebra",
    "ScalarAlgebra",
    "Small",
    "TiledAlgebra",
    "TiledMixedAlgebra",
]
