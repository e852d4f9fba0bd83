"""Describe a study. Private."""
