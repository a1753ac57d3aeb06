"""The paper's f1: a graph convolutional network without biases (eq. 1 and section 3.2).

Tensors are [nodes or edges, samples, features], since every sample of a batch shares one graph. On a CPU, faster
code with the same result may stand in for `GCN.forward`, but only as long as this file is not edited.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, selu
from torch_geometric.nn import MessagePassing

from pignn_lightning.model.kernels.aggregation import CompiledMax


class GCN(nn.Module):
    """This network has the embeddings α and β, `layers` rounds of message passing, and the read-out λ(SeLU(g_u ‖ g_v ‖
    z_e)).
    """

    def __init__(
        self, node_features: int, edge_features: int, outputs: int, width: int, layers: int, floored: bool = False
    ) -> None:
        super().__init__()
        self.alpha = nn.Linear(node_features, width, bias=False)
        self.beta = nn.Linear(edge_features, width, bias=False)
        self.layers = nn.ModuleList(GCNLayer(width, floored) for _ in range(layers))
        self.lambda_in = nn.Linear(3 * width, width, bias=False)
        self.lambda_hidden = nn.Linear(width, width, bias=False)
        self.lambda_out = nn.Linear(width, outputs, bias=False)

    def forward(self, nodes: Tensor, edges: Tensor, edge_index: Tensor) -> Tensor:
        """Map the features D and Q to λ's result, [edges, samples, outputs].

        If `edges` has rows for only half the edges, they stand for both directions.
        """
        dtype = self.alpha.weight.dtype
        nodes = self.alpha(selu(nodes.to(dtype)))  # g
        edges = self.beta(selu(edges.to(dtype)))  # z
        if len(edges) < edge_index.shape[1]:
            edges = torch.cat([edges, edges])
        for layer in self.layers:
            nodes, edges = layer(nodes, edges, edge_index)
        of_source, of_target, of_edge = self.read_out().chunk(3, dim=1)
        nodes = selu(nodes)
        return (
            linear(nodes, of_source).index_select(0, edge_index[0])
            + linear(nodes, of_target).index_select(0, edge_index[1])
            + linear(selu(edges), of_edge)
        )

    def read_out(self) -> Tensor:
        """Return λ as one matrix [outputs, 3 · width], since it has no activation between its layers."""
        return self.lambda_out.weight @ self.lambda_hidden.weight @ self.lambda_in.weight


class GCNLayer(MessagePassing):
    """A layer computes m_e = γ(SeLU(g_u ‖ g_v ‖ z_e)) for e = e_vu;  g_v ← η(max_u m_e);  z_e ← m_e.

    γ's two node blocks are applied to the nodes before they are gathered, which is the same function at less cost.
    With `floored`, the maximum is never below zero, as in the authors' code.
    """

    def __init__(self, width: int, floored: bool = False) -> None:
        super().__init__(aggr=CompiledMax(), node_dim=0)  # torch-geometric's "max", with a faster gradient
        self.floored = floored
        self.gamma = nn.Linear(3 * width, width, bias=False)
        self.eta = nn.Linear(width, width, bias=False)

    def forward(self, nodes: Tensor, edges: Tensor, edge_index: Tensor) -> tuple[Tensor, Tensor]:
        of_source, of_target, of_edge = self.gamma.weight.chunk(3, dim=1)
        nodes = selu(nodes)
        messages = self.edge_updater(
            edge_index,
            source=linear(nodes, of_source),
            target=linear(nodes, of_target),
            own=linear(selu(edges), of_edge),
        )
        return self.propagate(edge_index, messages=messages, size=(len(nodes), len(nodes))), messages

    def edge_update(self, source_j: Tensor, target_i: Tensor, own: Tensor) -> Tensor:
        return source_j.add_(target_i).add_(own)

    def message(self, messages: Tensor) -> Tensor:
        return messages

    def update(self, inputs: Tensor) -> Tensor:
        return self.eta(inputs.relu() if self.floored else inputs)
