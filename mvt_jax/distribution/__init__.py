"""The multivariate t: parameters, density, sampling, scores and the consistency map. Private."""
