"""A study's folder. Private."""
