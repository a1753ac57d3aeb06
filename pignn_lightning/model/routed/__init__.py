"""The routed rule: one set of weights for every network of pipes, by passes over the pipes alone.

The method is a nonlinear conjugate-gradient descent on the network's energy, among the flows that balance mass. Its
preconditioner is Jacobi's iteration on all levels of an aggregation multigrid, whose coefficients f1 learns. It is this
project's own, and docs/research/routed.md derives it. An iteration (`iteration.py`) has these steps:

1. f1 reads each pipe's features, and gives its coefficients (`features.py`).
2. A sweep down from the sources gives the heads, and so each pipe's correction (`sweeps.py`).
3. Junctions and pools of junctions even out the correction's surplus of water in a few hops (`pools.py`).
4. A sweep up to the sources takes the rest of that surplus, so that mass balances (`sweeps.py`).
5. The flows take the best step in the plane of the result and the last step.

`rule.py` has the class and what it refuses, `graph.py` a batch as one graph, and `settings.py` the method's numbers.
Hydraulics run in float64, and f1 in float32.
"""

from pignn_lightning.model.routed.rule import RoutedRule

__all__ = ["RoutedRule"]  # configs and stored weights name it by this path
