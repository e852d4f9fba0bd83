"""The choice of q. Private."""
