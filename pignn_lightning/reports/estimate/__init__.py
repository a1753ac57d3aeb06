"""The pages of `pignn estimate`: report.py, with the sections of faults.py, and learned.py for `--weights`."""
