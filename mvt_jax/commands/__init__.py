"""What each command of `mvt-jax` prints and writes. Private."""
