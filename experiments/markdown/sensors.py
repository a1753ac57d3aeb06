"""The docs' tables of sensors."""
