"""Max aggregation that remembers its winners, which makes the backward pass a single scatter."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.nn.aggr import MaxAggregation

from pignn_lightning.hydraulics.kernels.buffers import compiled
from pignn_lightning.hydraulics.kernels.compiler import kernel
from pignn_lightning.hydraulics.kernels.lanes import Array


class CompiledMax(MaxAggregation):
    """This is `MaxAggregation` over the first axis, with a CPU kernel. In a tie, one edge takes the gradient."""

    def forward(
        self, x: Tensor, index: Tensor, ptr: Tensor | None = None, dim_size: int | None = None, dim: int = 0
    ) -> Tensor:
        if dim != 0 or dim_size is None or not compiled(x) or x.element_size() < 4:
            return super().forward(x, index, ptr, dim_size, dim)
        return _Max.apply(x.flatten(1), index, dim_size).view(dim_size, *x.shape[1:])


@kernel
def _find_winners(messages: Array, targets: Array, best: Array, winners: Array) -> None:
    for edge in range(len(targets)):
        message = messages[edge]
        leading = best[targets[edge]]
        winner = winners[targets[edge]]
        for i in range(len(message)):
            take = (message[i] > leading[i]) | (winner[i] < 0)
            leading[i] = message[i] if take else leading[i]
            winner[i] = np.int32(edge) if take else winner[i]


@kernel
def _scatter_to_winners(by_best: Array, targets: Array, winners: Array, by_messages: Array) -> None:
    for edge in range(len(targets)):
        gradient = by_best[targets[edge]]
        winner = winners[targets[edge]]
        scattered = by_messages[edge]
        for i in range(len(scattered)):
            scattered[i] = gradient[i] * np.float32(winner[i] == np.int32(edge))


class _Max(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, messages: Tensor, targets: Tensor, nodes: int) -> Tensor:
        best = messages.new_zeros(nodes, messages.shape[1])
        winners = torch.full(best.shape, -1, dtype=torch.int32)
        targets = targets.contiguous()
        _find_winners(messages.detach().contiguous().numpy(), targets.numpy(), best.numpy(), winners.numpy())
        ctx.save_for_backward(targets, winners)
        return best

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_best: Tensor) -> tuple[Tensor, None, None]:
        targets, winners = ctx.saved_tensors
        by_messages = by_best.new_empty(len(targets), by_best.shape[1])
        _scatter_to_winners(by_best.contiguous().numpy(), targets.numpy(), winners.numpy(), by_messages.numpy())
        return by_messages, None, None
