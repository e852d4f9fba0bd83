"""Simulate and fit a study, here or on a cluster. Private."""
