"""`python -m mvt_jax` is `mvt-jax`."""

import sys

from mvt_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
