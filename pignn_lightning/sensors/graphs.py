"""Graph networks as models of the sensors task."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.nn import GATConv, SimpleConv

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.graph import edges
from pignn_lightning.model.copies import call_on_copies
from pignn_lightning.sensors.belief import Belief, SensorModel, check_sizes, head_scales
from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.regression import Regression
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.sensors.settings import CORRECTION, LEAST_DIVISOR

_CHANNELS = 3
_LOGGER, _METER, _STATE = range(_CHANNELS)  # A node has a value of each of these kinds.
_READ_FEATURES = 2 * _CHANNELS  # Each value has a mark that says whether it is there.
_PHYSICAL_FEATURES = 4  # This many features come from the file's state and the regression.


class OnGraph(SensorModel):
    """This model runs a torch-geometric network on a batch's disjoint copies of the water network.

    `network(in_channels=..., out_channels=3)` makes a module that is called as `module(x, edge_index)`, with
    `batch` too if it takes that. Its outputs at each node are the head, the logarithm of its spread, and a score for a
    leak in the pipes that meet there.

    A node's features are its reading and a mark that it has one, the same for the flow meters at it, and the level of a
    tank or the state of a switch there, with a mark. With `physics`, they also hold the file's head, the regression's
    change to it, that change beside the neighbours', the reading's innovation and a learned embedding, and the
    output corrects the regression.

    Args:
        layout: the water network and its sensors.
        network: the class of the graph network, or a function that makes it.
        physics: whether it corrects the regression, or starts from nothing.
    """

    edge_index: Tensor
    links: Tensor
    places: Tensor
    centres: Tensor
    deviations: Tensor
    head_centre: Tensor
    head_scales: Tensor
    datums: Tensor

    def __init__(self, layout: SensorLayout, network: Callable[..., nn.Module], physics: bool = True) -> None:
        super().__init__(layout)
        if not isinstance(physics, bool):
            raise InputError("The model's physics must be true or false.")
        if not callable(network) or isinstance(network, nn.Module):
            raise InputError("The model's network must be a class whose config has `_partial_: true`.")
        water = layout.network
        sensors = layout.sensors
        links = torch.tensor(np.stack([water.starts, water.ends]))
        self.nodes = len(water.node_names)
        self.junctions = water.junction_count
        self.register_buffer("links", links, persistent=False)
        self.register_buffer("edge_index", edges(*links), persistent=False)
        self.register_buffer("places", _places(layout), persistent=False)
        self.register_buffer("datums", torch.tensor([sensor.datum for sensor in sensors]), persistent=False)
        self.register_buffer("centres", torch.zeros(len(sensors)))
        self.register_buffer("deviations", torch.ones(len(sensors)))
        self.register_buffer("head_centre", torch.zeros(()))
        self.register_buffer("head_scales", torch.ones(self.junctions))
        self.regression = Regression(layout) if physics else None
        self.embedding = nn.Parameter(torch.randn(self.nodes, CORRECTION.embedding)) if physics else None
        further = _PHYSICAL_FEATURES + CORRECTION.embedding if physics else 0
        self.network = network(in_channels=_READ_FEATURES + further, out_channels=3)
        self.no_leak = nn.Parameter(torch.zeros(1, 1))

    def fit(self, samples: SensorSamples) -> None:
        heads = samples.junction_heads
        readings = samples.seen.readings
        is_meter = readings.new_tensor([sensor.on_link for sensor in self.layout.sensors]).bool()
        self.head_centre.copy_(heads.mean())
        self.head_scales.fill_(heads.std() + CORRECTION.least_head_scale)
        self.centres.copy_(torch.where(is_meter, 0.0, self.head_centre - self.datums))
        self.deviations.copy_(torch.where(is_meter, readings.abs().mean(dim=0) + LEAST_DIVISOR, self.head_scales[0]))
        if self.regression is not None:
            self.regression.fit(samples)
            self.head_scales.copy_(head_scales(self.regression(samples.seen), samples))

    def _at_nodes(self, readings: Tensor, states: Tensor) -> Tensor:
        """Return, as [samples, nodes, 3], the values of loggers, of meters and of states, each at its node."""
        values = torch.cat([readings, states], dim=1)
        at_nodes = values.new_zeros(len(values), self.nodes * _CHANNELS).index_add(1, self.places, values)
        return at_nodes.view(-1, self.nodes, _CHANNELS)

    def _physical(self, seen: Observations, regression: Regression) -> tuple[Tensor, Tensor]:
        """Return the regression's heads, and the further features."""
        features = regression.features(seen)
        start = regression.heads(seen, features)
        scale = self.head_scales.mean()
        at_junctions = torch.stack([seen.file_heads - self.head_centre, start - seen.file_heads], dim=2) / scale
        heads = nn.functional.pad(at_junctions, (0, 0, 0, self.nodes - self.junctions))
        sources, targets = self.edge_index
        laplacian = torch.zeros_like(heads[..., 1]).index_add(1, targets, heads[:, sources, 1] - heads[:, targets, 1])
        precision = regression.precision
        innovations = (features.innovations.double() @ precision / precision.diag().sqrt()).float()
        innovations = self._at_nodes(innovations, torch.zeros_like(seen.states)).sum(dim=2)
        heads = heads / CORRECTION.head_feature_unit
        return start, torch.cat([heads, laplacian[..., None], innovations[..., None]], dim=2).asinh()

    def forward(self, seen: Observations) -> Belief:
        count = len(seen)
        readings = (seen.readings - self.centres) / self.deviations
        marks = self._at_nodes(readings.isfinite().float(), seen.states.isfinite().float())
        start = self.head_centre
        parts = [self._at_nodes(readings.nan_to_num(), seen.states.nan_to_num()), marks]
        if self.regression is not None and self.embedding is not None:
            start, physical = self._physical(seen, self.regression)
            parts += [physical, self.embedding.expand(count, -1, -1)]
        outputs = call_on_copies(self.network, torch.cat(parts, dim=2), self.edge_index)
        if not isinstance(outputs, Tensor) or outputs.shape != (count * self.nodes, 3):
            raise InputError(f"{type(self.network).__name__} must return a tensor of the shape [nodes, out_channels].")
        outputs = outputs.view(count, self.nodes, 3)
        heads, spreads = outputs[:, : self.junctions, :2].unbind(dim=2)
        leaks = torch.cat([outputs[:, self.links, 2].sum(dim=1), self.no_leak.expand(count, 1)], dim=1)
        return self.belief(start + heads * self.head_scales, spreads + self.head_scales.log(), leaks)


def _places(layout: SensorLayout) -> Tensor:
    """Return the column of each sensor and then of each state, among all channels of all nodes.

    What belongs to a link stands at its end.
    """
    network = layout.network
    places = [(network.ends[each.index], _METER) if each.on_link else (each.index, _LOGGER) for each in layout.sensors]
    places += [(tank.node, _STATE) for tank in network.tanks]
    places += [(node, _STATE) for node in network.ends[layout.switches]]
    return torch.tensor([_CHANNELS * node + channel for node, channel in places])


class GATRes(nn.Module):
    """This network has residual blocks of graph attention, in the manner of GATRes (Truong, Tello, Lazovik and Degeler,
    2024).

    A block has an attention layer with two heads, one with a single head, and a mean over each node and its neighbours,
    which has no weights. Its input is added to that.
    """

    def __init__(self, in_channels: int, out_channels: int, width: int = 32, depth: int = 15) -> None:
        super().__init__()
        check_sizes(width, depth)
        self.first = nn.Linear(in_channels, width)
        self.last = nn.Linear(width, out_channels)
        self.wide = nn.ModuleList(GATConv(width, width, heads=2) for _ in range(depth))
        self.narrow = nn.ModuleList(GATConv(2 * width, width) for _ in range(depth))
        self.mean = SimpleConv("mean", combine_root="self_loop")

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        x = self.first(x)
        for wide, narrow in zip(self.wide, self.narrow, strict=True):
            x = (x + self.mean(narrow(wide(x, edge_index).relu(), edge_index), edge_index)).relu()
        return self.last(x)
