from mvt_jax.batching.traced import solve_traced as solve_differentiably
