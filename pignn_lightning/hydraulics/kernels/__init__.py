"""Compiled CPU kernels. Each has a plain PyTorch twin one level up, which serves other devices.

A kernel works on a block of samples at once. Each sample has a lane, which is one element of a SIMD vector, and a set
of lanes is an integer with a bit for each. `steady.py` is the entry point, and `layout.py` names the arrays.
"""
