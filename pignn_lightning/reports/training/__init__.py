"""What a run of `train` or `evaluate` shows: `report.html`, `metrics.json` and the table on the terminal.

`forward.py`, `benchmark.py` and `sensors.py` each write one kind of page, from the template of the same name. To add a
section, pass its values or its figure to `write_page` there, and show them in that template. The figures and the
verdicts themselves are worked out in `evaluation/` and `sensors/`.
"""
