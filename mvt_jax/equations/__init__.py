"""The estimating equations at a finished fit, in NumPy or JAX. Private."""
