"""How well each estimator did. Private."""
