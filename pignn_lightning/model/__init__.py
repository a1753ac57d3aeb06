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

To add a rule, subclass `UpdateRule` (`rule.py`) with the functions of `physics.py`, and give it a file in
`conf/model/`. To make it a stock rule, which files of weights may name, list it in `descriptions.py`.
"""
