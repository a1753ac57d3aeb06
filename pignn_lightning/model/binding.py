"""Calling a rule's f1 on the graph of a batch."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from pignn_lightning.errors import InputError
from pignn_lightning.model.copies import on_copies
from pignn_lightning.model.devices import call_f1
from pignn_lightning.model.f1 import GCN
from pignn_lightning.model.kernels import layers
from pignn_lightning.model.kernels.stock import is_stock


def bound(f1: nn.Module, edge_index: Tensor, outputs: int) -> Callable[[Tensor, Tensor], Tensor]:
    """Return f1 as a function of node and edge features [rows, samples, features].

    Half the edges may stand for both.
    """
    if not isinstance(f1, GCN):
        return partial(_call_own, f1, edge_index, outputs)
    if len(f1.layers) and f1.alpha.out_features % layers.BLOCK == 0 and is_stock(f1):
        return layers.on_graph(f1, edge_index)
    return lambda nodes, edges: call_f1(f1, nodes, edges, edge_index)


def _call_own(f1: nn.Module, edge_index: Tensor, outputs: int, nodes: Tensor, edges: Tensor) -> Tensor:
    edges = edges if len(edges) == edge_index.shape[1] else torch.cat([edges, edges])
    result = on_copies(f1, nodes.transpose(0, 1), edge_index, edges.transpose(0, 1))
    if result.shape[2] != outputs:
        raise InputError(f"This rule's f1 must return {outputs} values for each edge; got {result.shape[2]}.")
    return result.transpose(0, 1)
