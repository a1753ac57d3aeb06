"""The routed rule as an `UpdateRule`, and the networks that it refuses."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from pignn_lightning.errors import InputError, listing
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.f1 import GCN
from pignn_lightning.model.own import OwnF1, built_f1
from pignn_lightning.model.routed.features import EDGE_FEATURES, NODE_FEATURES, OUTPUTS
from pignn_lightning.model.routed.iteration import RoutedIteration
from pignn_lightning.model.rule import UpdateRule, checked_flags, checked_sizes, checked_whole_number
from pignn_lightning.network.network import Network


class RoutedRule(UpdateRule):
    """This is an update rule with no factorisation: sweeps over the pipes keep the mass balance, and f1 learns the
    rest.

    It takes pipes, open or closed, with reservoirs and tanks as fixed heads. docs/research/routed.md derives it.

    Args:
        width, layers: f1's latent dimension and its number of GCN layers.
        hops: how many times in an iteration the junctions hand their surplus of water to their pipes.
        pooled: whether pools of junctions do so too, which carries a surplus across a large network.
        conjugate: whether a step makes use of the last one, to which it is then conjugate.
        f1: a neural network of your own, in place of the paper's: a class or function that takes `node_features`,
            `edge_features` and `outputs`, and returns the module.
    """

    name = "routed"
    _f1_settings = ("width", "layers")

    def __init__(
        self,
        width: int = 32,
        layers: int = 1,
        hops: int = 12,
        pooled: bool = True,
        conjugate: bool = True,
        f1: OwnF1 | None = None,
    ) -> None:
        switches = checked_flags(pooled=pooled, conjugate=conjugate)
        super().__init__(**checked_sizes(width, layers), hops=checked_whole_number("hops", hops, 0, 1000), **switches)
        self.method = RoutedIteration(hops, pooled, conjugate)
        if f1 is None:
            self.f1: Any = GCN(NODE_FEATURES, EDGE_FEATURES, OUTPUTS, width, layers)
            nn.init.zeros_(self.f1.lambda_out.weight)  # so that the untrained rule takes its plain step
        else:
            self._use_own(built_f1(f1, NODE_FEATURES, EDGE_FEATURES, OUTPUTS))

    def steps(self, problem: Problem) -> Iterator[FlowEstimate]:
        self.check(problem.network)
        if not problem.demands.is_cpu:
            raise InputError(f"model={self.title} runs its hydraulics on the CPU, so its inputs must be there.")
        self._check_tanks(problem)
        return self.method.steps(self.f1, problem)

    def check(self, network: Network) -> None:
        if not network.junction_count:
            raise InputError(f"{network.name} has no junctions, so model={self.title} has no water to route.")
        tanks = {f"tank {name}" for name in network.tank_names}
        others = [each for each in dict.fromkeys(network.elements_beyond_pipes()) if each not in tanks]
        if others:
            raise InputError(
                f"model={self.title} handles pipes, reservoirs and tanks only, and {network.name} has "
                f"{listing(others)}. The shipped model and model=projected take those."
            )

    def _check_tanks(self, problem: Problem) -> None:
        """Refuse a tank that is full or empty.

        A full or empty tank lets water pass one way only, and no link switches in this rule.
        """
        switches = problem.switches
        if switches is None:
            return
        one_way = (switches.lower.isfinite() | switches.upper.isfinite()) & ~switches.shut
        pipes = [problem.network.link_names[link] for link in one_way.any(dim=1).nonzero()[:, 0]]
        if pipes:
            raise InputError(
                f"model={self.title} cannot take a tank that is full or empty, as is the one on pipe {listing(pipes)} "
                f"of {problem.network.name} in sample {int(one_way.any(dim=0).nonzero()[0])}. Give it a level between "
                "its limits. The shipped model and model=projected take any level."
            )
