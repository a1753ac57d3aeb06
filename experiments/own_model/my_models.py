"""A researcher's own f1, rule, loss and sensor model, from public names. See docs/research/own-model.md."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch_geometric.nn import GATv2Conv

from pignn_lightning.research import Samples, UpdateRule, f2, project, run_f1


class GAT(nn.Module):
    """An f1 for either rule: from the features of nodes and edges to `outputs` numbers for each edge."""

    def __init__(self, node_features: int, edge_features: int, outputs: int, width: int = 16, heads: int = 4) -> None:
        super().__init__()
        self.nodes = nn.Linear(node_features, width)
        self.edges = nn.Linear(edge_features, width)
        self.attention = GATv2Conv(width, width // heads, heads, edge_dim=width, add_self_loops=False)
        last = nn.Linear(width, outputs, bias=False)
        nn.init.zeros_(last.weight)  # so that training starts from the rule's plain step
        self.read_out = nn.Sequential(nn.Linear(3 * width, width), nn.SELU(), last)

    def forward(self, x: Tensor, edge_index: Tensor, edge_attr: Tensor) -> Tensor:
        nodes = torch.selu(self.nodes(x))
        edges = torch.selu(self.edges(edge_attr))
        nodes = nodes + self.attention(nodes, edge_index, edges)
        return self.read_out(torch.cat([nodes[edge_index[0]], nodes[edge_index[1]], edges], dim=1))


class NodeGAT(nn.Module):
    """A network for task=sensors: from the features of nodes to `out_channels` numbers for each node."""

    def __init__(self, in_channels: int, out_channels: int, hidden_channels: int = 32, num_layers: int = 4) -> None:
        super().__init__()
        self.first = nn.Linear(in_channels, hidden_channels)
        self.last = nn.Linear(hidden_channels, out_channels)
        self.layers = nn.ModuleList(GATv2Conv(hidden_channels, hidden_channels) for _ in range(num_layers))
        nn.init.zeros_(self.last.weight)  # so that training starts from the regression
        nn.init.zeros_(self.last.bias)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        x = self.first(x)
        for layer in self.layers:
            x = x + layer(torch.selu(x), edge_index)
        return self.last(x)


class Relaxation(UpdateRule):
    """A rule: move each flow part of the way to the one that its heads imply, and restore the mass balance."""

    def __init__(self, heads: int = 2) -> None:
        super().__init__(heads=heads)
        self.f1 = GAT(node_features=1, edge_features=2, outputs=1, width=8, heads=heads)

    def iterate(self, samples: Samples) -> Iterator[Tensor]:
        flows = project(samples, samples.no_flows)
        scale = samples.demands.abs().mean(dim=1, keepdim=True)
        sources = len(samples.network.node_names) - samples.demands.shape[1]
        x = nn.functional.pad(samples.demands / scale, (0, sources))[..., None]
        while True:
            gap = (f2(samples, flows)[1] - flows).detach()
            edge_attr = torch.stack([flows.detach() / scale, gap / scale], dim=-1).abs().asinh().repeat(1, 2, 1)
            shares = run_f1(samples, self.f1, x, edge_attr)[:, : flows.shape[1], 0].sub(2).sigmoid()
            flows = project(samples, flows + shares * gap)
            yield flows


class SquaredGap:
    """A loss: a number for each sample, from its final flows."""

    def __call__(self, samples: Samples, flows: Tensor) -> Tensor:
        return (f2(samples, flows)[1] - flows).square().mean(dim=1).add(1e-30).log()
