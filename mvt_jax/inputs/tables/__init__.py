"""Arrays, frames and groups, with their labels. Private."""
