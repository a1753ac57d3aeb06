"""The page of `pignn calibrate`. report.py builds it, with the sections of tables.py and charts.py."""
