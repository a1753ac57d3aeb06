"""This folder draws random networks, for training one model that serves them all. `settings.py` has their numbers."""
