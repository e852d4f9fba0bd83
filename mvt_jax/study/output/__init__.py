"""Show a finished study. Private."""
