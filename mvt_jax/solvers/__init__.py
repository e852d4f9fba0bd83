"""Pure functions that fit one dataset. Private."""
