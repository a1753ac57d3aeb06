"""Measuring an update rule against EPANET.

`metrics.py` has the errors, and `controls.py` the methods that learn nothing. `summary.py` measures a rule beside them
on each network, and `verdict.py` says what the figures mean. The pages are written in `reports/training/`.
"""
