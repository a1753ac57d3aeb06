"""The docs' tables of calibration."""
