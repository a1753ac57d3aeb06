"""The update rules, which improve an estimate of a network's flows K times, and their loss and weights.

The method is that of Ashraf, Strotherm, Hermes and Hammer, "Physics-Informed Graph Neural Networks for Water
Distribution Systems" (AAAI 2024). In each iteration, a graph network changes the flows (`f1.py`), and the hydraulic
laws turn those into heads and back into flows (`f2.py`). The loss is their disagreement and the error in the mass
balance (`loss.py`), so no simulator's answer is needed.

- `paper.py` is the rule as published.
- `projected.py` is the default: a preconditioned descent on the network's energy, whose step f1 shapes
  (`projection.py`, `features.py`), from a cold or a warm start (`cold.py`, `warm.py`). Its numbers are in
  `settings.py`.
- `routed/` does without that rule's factorisation.
- `conjugate.py` is the classical control, which learns nothing.

To add a rule, subclass `UpdateRule` (`rule.py`) and define one of two methods:

- `iterate(samples)` yields flows, and is written with the public functions of `physics.py`. It is the usual choice, and
  `Relaxation` in experiments/own_model is the shortest example.
- `steps(problem)` yields whole estimates on the solver's internal `Problem`. A rule needs it only if it has heads of
  its own or switches links. `PaperRule` is the shortest example.

Then copy `conf/model/projected.yaml`, which holds a rule's loss and training recipe too, and change `rule._target_`.
The files there that have an `estimator` belong to the sensors task. To make it a stock rule, which files of weights may
name, list it in `descriptions.py` and export it from `research.py`.
"""
