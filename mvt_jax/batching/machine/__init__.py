"""The cores, memory and devices at hand. Private."""
