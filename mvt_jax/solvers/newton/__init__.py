"""The default iteration. Private."""
