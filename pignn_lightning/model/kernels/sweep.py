"""The routed rule's sweep and its gradient, from one kernel. The twin is `model.routed.sweeps.sweep`."""

from typing import Any

import torch
from torch import Tensor

from pignn_lightning.hydraulics.kernels.compiler import kernel
from pignn_lightning.hydraulics.kernels.lanes import Array


def sweep(values: Tensor, shares: Tensor, senders: Tensor, receivers: Tensor) -> Tensor:
    return _Sweep.apply(values, shares, senders, receivers)


@kernel
def _pass_on(totals: Array, shares: Array, senders: Array, receivers: Array) -> None:
    for pipe in range(len(shares)):
        totals[receivers[pipe]] += shares[pipe] * totals[senders[pipe]]


def _swept(values: Tensor, shares: Tensor, senders: Tensor, receivers: Tensor) -> Tensor:
    totals = values.detach().clone(memory_format=torch.contiguous_format)
    _pass_on(totals.numpy(), *(part.detach().contiguous().numpy() for part in (shares, senders, receivers)))
    return totals


class _Sweep(torch.autograd.Function):
    """A sweep is linear in its values, and its transpose is the sweep over the same pipes in reverse."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, shares: Tensor, senders: Tensor, receivers: Tensor) -> Tensor:
        totals = _swept(values, shares, senders, receivers)
        ctx.save_for_backward(totals, shares, senders, receivers)
        return totals

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_totals: Tensor) -> tuple[Tensor, Tensor, None, None]:
        totals, shares, senders, receivers = ctx.saved_tensors
        by_values = _swept(by_totals, shares.flip(0), receivers.flip(0), senders.flip(0))
        by_shares = by_values.index_select(0, receivers) * totals.index_select(0, senders)
        return by_values, by_shares, None, None
