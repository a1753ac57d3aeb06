"""The pages of `pignn estimate`: report.py, with the sentences of verdict.py and the sections of faults.py, and
learned.py for `--weights`. Both have the chart of junction_chart.py.
"""
