"""Compiled CPU kernels. Each has a plain PyTorch twin one level up, which serves other devices."""
