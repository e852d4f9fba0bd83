"""Tell the user why a fit failed, and what to do. Private."""
