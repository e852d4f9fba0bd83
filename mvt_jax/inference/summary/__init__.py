"""A fit with its errors, as a table. Private."""
