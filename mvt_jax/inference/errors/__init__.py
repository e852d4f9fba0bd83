"""Standard errors and confidence intervals. Private."""
