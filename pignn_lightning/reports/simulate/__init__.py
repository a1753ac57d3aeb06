"""The page of `pignn simulate`. report.py builds it from what block.py gathers while the scenarios run."""
