"""Random networks, for training one model that serves them all."""
