"""Comparing a compiled kernel with its plain PyTorch twin."""

import torch
from hypothesis import strategies as st

seeds = st.integers(0, 10**6)


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def same_with_gradients(first, second, *inputs):
    results = []
    for function in (first, second):
        leaves = [value.clone().requires_grad_() for value in inputs]
        outputs = function(*leaves)
        total = sum((output * torch.linspace(-1, 2, output.numel()).view(output.shape)).sum() for output in outputs)
        results.append([*outputs, *torch.autograd.grad(total, leaves)])
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)
