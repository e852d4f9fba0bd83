"""Against JAX's hangs and failed allocations."""
