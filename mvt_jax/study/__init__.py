"""Monte Carlo studies: describe a design, run it on any number of devices, and read the results."""

from mvt_jax.study.output.result import Result
from mvt_jax.study.running import load, replicate_data, run
from mvt_jax.study.spec.reading import SpecError
from mvt_jax.study.store.manifest import FolderError

__all__ = ["FolderError", "Result", "SpecError", "load", "replicate_data", "run"]
