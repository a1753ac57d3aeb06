"""The update rule as published: q̂ ← q̂ + f1(D, Q) (sections 3.2 to 3.5)."""

from collections.abc import Iterator

import torch

from pignn_lightning.errors import InputError, listing
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.status import FREE
from pignn_lightning.model.gcn import GCN
from pignn_lightning.model.rule import Step, UpdateRule
from pignn_lightning.network.network import Network


class PaperRule(UpdateRule):
    """D holds the true demands and d̂; Q holds q̂ and q̃.

    Two options, both off in the paper, let it learn on a CPU: `normalise` divides flows and demands by the
    sample's mean demand, and `zero_start` begins with no flow rather than with the flows that zero heads imply.
    """

    name = "paper"

    def __init__(self, width: int = 128, layers: int = 5, normalise: bool = False, zero_start: bool = False) -> None:
        super().__init__(width=width, layers=layers, normalise=normalise, zero_start=zero_start)
        self.f1 = GCN(node_features=2, edge_features=2, outputs=1, width=width, layers=layers)

    def check(self, network: Network) -> None:
        if others := network.elements_beyond_pipes():
            raise InputError(
                f"model=paper handles pipes and reservoirs only, and {network.name} has {listing(others)}. "
                "Use model=projected."
            )

    def steps(self, problem: Problem) -> Iterator[Step]:
        self.check(problem.network)
        graph, modes = problem.graph, problem.initial().modes
        is_open = 1.0 if modes is None else (modes == FREE).double()
        scale = torch.ones_like(problem.datum)
        if self.settings["normalise"]:
            scale = problem.demands.abs().mean(dim=0, keepdim=True).clamp(min=1e-12)
        signed = (problem.demands < 0).any(dim=0, keepdim=True)  # such a junction may have no inflow

        true_demands = demands = torch.cat([problem.demands, torch.zeros_like(problem.fixed_heads)])
        flows = torch.zeros_like(problem.start)
        if not self.settings["zero_start"]:
            zero_heads = problem.with_fixed_heads(-problem.datum.expand_as(problem.demands))
            flows = problem.flows_from(Point(flows, zero_heads, modes))
        flows_f2 = flows
        while True:
            nodes = torch.stack([true_demands, demands], dim=-1) / scale[..., None]
            edges = torch.stack([flows, flows_f2], dim=-1) / scale[..., None]
            change = self.f1(nodes, torch.cat([edges, -edges]), graph.edge_index)
            flows = flows + change[: graph.links, :, 0] * (scale * is_open)  # the reverse edges mirror these
            point = Point(flows, problem.heads_from(problem.linearise(flows, modes)[0], modes, signed), modes)
            yield Step(point, scale)
            demands, flows_f2 = graph.inflows(flows), problem.flows_from(point)
