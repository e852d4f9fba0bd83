"""Tests of hypotheses, with p-values from a parametric bootstrap."""
