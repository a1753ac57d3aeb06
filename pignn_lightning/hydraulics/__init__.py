"""Steady-state hydraulics, with no learning.

Inside this package, tensors are float64 with links or nodes on the first axis and samples on the last.
"""
