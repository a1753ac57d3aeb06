"""The most likely state of a whole network from a few readings, and how far to trust it."""
