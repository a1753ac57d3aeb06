"""The docs' tables of leaks."""
