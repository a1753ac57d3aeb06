"""The paper's f2: from flows to heads, and from those heads back to flows (eq. 2 and section 3.4). It has no weights.

Flows are in m³/s and heads in m, relative to the highest reservoir. Tensors are [links or nodes, samples].
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pignn_lightning.hydraulics.constants import FREE, PINNING
from pignn_lightning.hydraulics.graph import Graph
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.model.kernels import propagation
from pignn_lightning.model.kernels.twins import faster_on_cpu
from pignn_lightning.model.settings import RULES


def f2(
    problem: Problem, flows: Tensor, modes: Tensor | None, signed: Tensor | None = None, losses: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the heads h̃ that the flows q̂ give, and the flows q̃ that those heads give.

    Args:
        modes: which links are closed or regulating; None if there are only open pipes, as in the paper.
        signed: [1, samples]. Where false, a head falls along an edge by the ReLU of its loss, as in eq. 6. Elsewhere,
            and by default, it changes by the whole loss, which a node behind a pump or with no inflow needs.
        losses: the head losses of `flows`, if the caller has them already.
    """
    losses = problem.losses(flows, modes)[0] if losses is None else losses  # eq. 4
    signed = torch.ones_like(problem.datum, dtype=torch.bool) if signed is None else signed
    known, penalties = _known_heads(problem, modes)
    heads = propagate(problem.graph, known, losses, signed, penalties)  # eqs. 6 and 7
    return heads, problem.flows_from(Point(flows, heads, modes))  # eq. 8


@faster_on_cpu(propagation.propagate)
def propagate(graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, penalties: Tensor | None = None) -> Tensor:
    """Return the fixed point of the recursion."""
    *_, heads = recursion(graph, known, losses, signed, penalties)
    return heads


def recursion(
    graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, penalties: Tensor | None
) -> Iterator[Tensor]:
    """Yield the heads for j = 0 to J.

    Each node takes the highest head that a neighbour offers it, and known heads stay.

    `known` is −∞ where a head is unknown. Offers are compared by their `ranks`, which are the paper's heads less any
    `penalties` on the way. The gradient follows the winning edges alone.
    """
    sources = torch.cat([graph.starts, graph.ends])
    targets = torch.cat([graph.ends, graph.starts])
    drops = torch.cat([losses, -losses])
    costs = drops.detach().relu() + (0 if penalties is None else penalties.repeat(2, 1))
    drops = torch.where(signed, drops, drops.relu())
    receivers = targets[:, None].expand_as(costs)
    edges = torch.arange(len(costs), device=costs.device)[:, None]
    heads = known
    ranks = known.detach()
    for _ in range(graph.nodes):
        yield heads
        messages = ranks[sources] - costs  # eq. 6
        best = ranks.scatter_reduce(0, receivers, messages, "amax")  # eq. 7
        raised = (best > ranks) & known.isinf()
        if not raised.any():
            return
        winning = torch.where(messages == best[targets], edges, 0)
        winners = torch.zeros_like(ranks, dtype=torch.int64).scatter_reduce(0, receivers, winning, "amax")
        heads = torch.where(raised, (heads[sources] - drops).gather(0, winners), heads)
        ranks = torch.where(raised, best, ranks)


def _known_heads(problem: Problem, modes: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return the heads of reservoirs, tanks and the nodes that valves regulate; and each link's penalty, if any
    has one.
    """
    known = problem.with_fixed_heads(-math.inf)
    switches = problem.switches
    if switches is None or modes is None:
        return known, None
    valves = switches.regulators
    if valves is not None:
        pinned = torch.where(modes[valves.pins.links] == PINNING, valves.targets, -math.inf)
        known = known.scatter_reduce(0, valves.pins.nodes[:, None].expand_as(pinned), pinned, "amax")
    # A regulating valve costs more than a closed link, and an outlet, which is no real link, more than either.
    rank = (modes != FREE).double() + (modes == PINNING) + 3 * ~switches.is_real
    return known, RULES.closed_link_penalty * rank
