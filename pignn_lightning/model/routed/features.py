"""What the routed rule's f1 sees and says. No feature has a dimension, so one f1 serves networks of every size."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pignn_lightning.hydraulics.graph import Graph
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.routed.pools import Pools
from pignn_lightning.model.routed.settings import ROUTING
from pignn_lightning.model.routed.sweeps import Routes

NODE_FEATURES = 3
EDGE_FEATURES = 20
OUTPUTS = 8  # the fields of `Coefficients`


@dataclass(frozen=True)
class Coefficients:
    """These are f1's outputs for each pipe, [links, samples]. With all of them zero, the rule takes its plain step."""

    share: Tensor  # the logarithm of a factor on the pipe's share p
    conductance: Tensor  # the logarithm of a factor on its conductance g
    curvature: Tensor  # the logarithm of a factor on its slope, where the step's length is chosen
    junction_part: Tensor  # the logarithm of a factor on the part that its junctions hand it in a hop
    pool_part: Tensor  # the logarithm of a factor on the part that its pools hand it
    first_momentum: Tensor  # the mean over the pipes is added to the logit of the first hop's momentum
    last_momentum: Tensor  # the mean over the pipes is added to the logit of the last hop's momentum
    last_step: Tensor  # the multiple of its last step that is added to its correction

    @classmethod
    def of(cls, outputs: Tensor) -> "Coefficients":
        """Read f1's result [2 · links, samples, OUTPUTS] as the bounded mean of each pipe's two edges."""
        forwards, backwards = outputs.float().chunk(2)
        bounded = ROUTING.output_bound * torch.tanh((forwards + backwards) / (2 * ROUTING.output_bound))
        return cls(*bounded.permute(2, 0, 1).contiguous().double())


def node_features(graph: Graph, samples: int) -> Tensor:
    """Return, as [nodes, samples, NODE_FEATURES], 1, whether the node is a source, and whether it is a dead end."""
    is_source = torch.arange(graph.nodes) >= graph.junctions
    is_dead_end = (graph.edge_index[0].bincount(minlength=graph.nodes) == 1) & ~is_source
    features = torch.stack([torch.ones_like(is_source), is_source, is_dead_end], dim=-1)
    return features.float()[:, None].expand(-1, samples, -1)


def edge_features(
    estimate: FlowEstimate, last_step: Tensor, size: Tensor, conductances: Tensor, routes: Routes, pools: Pools, k: int
) -> Tensor:
    """Return the features [2 · links, samples, EDGE_FEATURES], in the order of the graph's edges.

    Args:
        size: the flow at which the conductances were taken, which is positive.
        k: the number of the iteration, from 1.
    """
    graph = estimate.problem.graph
    order = routes.order
    at_nodes = torch.zeros_like(estimate.heads).index_add_(0, graph.starts, conductances)
    at_nodes.index_add_(0, graph.ends, conductances)
    to_source = routes.down(-order.directions / conductances, torch.zeros_like(estimate.problem.fixed_heads))
    of_start = _log(conductances / at_nodes.index_select(0, graph.starts))
    of_end = _log(conductances / at_nodes.index_select(0, graph.ends))
    round_trip = to_source.index_select(0, graph.starts) + to_source.index_select(0, graph.ends)
    gap = (estimate.flows_f2 - estimate.flows).float()
    flows = estimate.flows.float()
    last_step = last_step.float()
    size = size.float()
    undirected = [
        order.unlisted(routes.shares).float(),
        _log(conductances * round_trip),
        _log(conductances * graph.drops(to_source).abs()),
        pools.crossings.float().log1p(),
        _log(size / size.mean(dim=0)),
        flows.abs() / size,
        _log(gap.abs() / size),
        _log(last_step.abs() / size),
        torch.asinh(gap * flows.sign() / size),
        torch.asinh(last_step * flows.sign() / size),
        _log(gap.abs().mean(dim=0) / size.mean(dim=0)).expand_as(size),
        _log(last_step.abs().mean(dim=0) / size.mean(dim=0)).expand_as(size),
        torch.full_like(size, 1 / k),
    ]
    directed = [order.directions.float(), _relative(flows), _relative(gap), _relative(last_step), flows / size]
    forwards = torch.stack([*undirected, of_start, of_end, *directed])
    backwards = torch.stack([*undirected, of_end, of_start, *(-value for value in directed)])
    return torch.cat([forwards, backwards], dim=1).permute(1, 2, 0)


def _log(ratio: Tensor) -> Tensor:
    return ROUTING.log_scale * ratio.float().log().clamp(-ROUTING.log_limit, ROUTING.log_limit)


def _relative(values: Tensor) -> Tensor:
    """Return the values in units of the sample's mean size, compressed by asinh."""
    return torch.asinh(values / values.abs().mean(dim=0).clamp(min=torch.finfo(values.dtype).tiny))
