"""Scenarios, their EPANET references, and the Lightning data module."""
