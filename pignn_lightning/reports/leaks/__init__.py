"""The page of `pignn leaks`, which report.py builds."""
