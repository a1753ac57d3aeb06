"""The docs' tables of estimation."""
