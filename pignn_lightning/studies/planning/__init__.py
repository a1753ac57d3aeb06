"""Planning studies on top of the exact solver. Each solves many variants of one network in a batch.

Fire flow (`fire.py`) finds the largest extra demand at each hydrant that keeps the service pressure. It is a secant
method safeguarded by bisection (`fire_search.py`), in which each trial is a steady state (`fire_trials.py`).

Criticality (`closures.py`) is a contingency analysis. It closes each link, or each valve segment (`segments.py`), and
measures the demand that is lost when demand depends on pressure (`outages.py`).

Least-cost design (`least_cost.py`) chooses diameters from a catalogue, subject to limits (`limits.py`). `sizing.py`
states that problem, and `design_search.py` solves it by a continuous relaxation, integer programs and annealing.

A study starts from the network at one time of its run (`load_case.py`). `settings.py` has the numbers of each method.
"""
