"""From a user's arrays to chunks on devices and back. Private."""
