"""The page of `pignn predict`, which report.py builds."""
