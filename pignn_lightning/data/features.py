"""A sample's inputs as the features of a graph, and back."""

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch_geometric.data import Data

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.graph import edges
from pignn_lightning.hydraulics.problem import source_heads
from pignn_lightning.network.network import Network

_LEVEL_ROUNDING = 1e-3  # m; a head of some thousand metres in single precision is this exact

# These are the columns that `node_features` and `edge_features` give.
_DEMAND, _ELEVATION, _HEAD, _IS_FIXED = range(4)
_LENGTH, _DIAMETER, _ROUGHNESS, _STATUS, _IS_PUMP, _SETTING, _SIGN = range(7)


def node_features(network: Network, conditions: Conditions) -> Tensor:
    """Return, as [samples, nodes, 4], demand, elevation, fixed head or 0, and whether the head is fixed."""
    junctions = network.junction_count
    heads = source_heads(network, conditions)
    columns = (
        pad(conditions.demands, (0, heads.shape[1])),
        heads.new_tensor(network.elevations),
        pad(heads, (junctions, 0)),
        pad(torch.ones_like(heads), (junctions, 0)),
    )
    return torch.stack([column.expand(len(conditions), -1) for column in columns], dim=-1)


def edge_features(network: Network, conditions: Conditions) -> Tensor:
    """Return, as [samples, 2 · links, 7], length, diameter, roughness, status, whether it is a pump, speed or setting,
    and sign.

    The sign is 1 on the edge that runs as its link does, which is the second half, and −1 on the other.
    """
    like = conditions.diameters
    count = len(conditions)
    settings = like.new_zeros(count, len(network.link_names))
    settings[:, [pump.link for pump in network.pumps]] = conditions.pump_speeds
    settings[:, [valve.link for valve in network.valves]] = conditions.valve_settings
    columns = [like.new_tensor(network.lengths), like, conditions.roughness, conditions.statuses]
    columns += [like.new_tensor(network.is_pump), settings]
    links = torch.stack([column.expand(count, -1) for column in columns], dim=-1)
    return torch.cat([pad(links, (0, 1), value=sign) for sign in (-1.0, 1.0)], dim=1)


def conditions_in(network: Network, batch: Data, drawn: Conditions | None) -> Conditions:
    """Return the inputs that a batch's features stand for.

    It refuses features that no inputs on this network would give.

    Features have single precision. Where one is the rounded value of `drawn`, that value is taken in full.
    """
    refusal = InputError(
        f"This batch is not one of {network.name}: its edges, elevations, lengths or marks differ. samples_of reads "
        "the physics from x and edge_attr, so a transform may change demands, heads and sizes there, or append "
        "columns. Keep scaled features in attributes of their own."
    )
    own = Conditions.of(network) if drawn is None else drawn
    pairs = edges(torch.tensor(network.starts), torch.tensor(network.ends))
    count = len(batch.x) // len(network.node_names)
    copies = pairs[:, None] + len(network.node_names) * torch.arange(count)[:, None]
    if not torch.equal(batch.edge_index.cpu(), copies.flatten(1)):
        raise refusal
    try:
        nodes = _in_full(batch.x, node_features(network, own), count)
        links = _in_full(batch.edge_attr, edge_features(network, own), count)
    except (RuntimeError, AttributeError):  # columns or rows are missing
        raise refusal from None
    conditions = _read(network, nodes, links[:, : len(network.link_names)])
    for given, expected in ((nodes, node_features(network, conditions)), (links, edge_features(network, conditions))):
        if not torch.allclose(given, expected, rtol=1e-6):
            raise refusal
    return conditions


def _in_full(features: Tensor, exact: Tensor, count: int) -> Tensor:
    given = features.cpu()[:, : exact.shape[2]].reshape(count, *exact.shape[1:])
    return torch.where(given == exact.float(), exact, given.double())


def _read(network: Network, nodes: Tensor, links: Tensor) -> Conditions:
    tanks = [tank.node for tank in network.tanks]
    levels = nodes[:, tanks, _HEAD] - nodes[:, tanks, _ELEVATION]
    lowest = levels.new_tensor([tank.minimum for tank in network.tanks])
    highest = levels.new_tensor([tank.maximum for tank in network.tanks])
    within = levels.clamp(lowest, highest)
    return Conditions.of(
        network,
        demands=nodes[:, : network.junction_count, _DEMAND],
        reservoir_heads=nodes[:, [reservoir.node for reservoir in network.reservoirs], _HEAD],
        tank_levels=torch.where((levels - within).abs() < _LEVEL_ROUNDING, within, levels),
        diameters=links[..., _DIAMETER],
        roughness=links[..., _ROUGHNESS],
        statuses=links[..., _STATUS],
        pump_speeds=links[:, [pump.link for pump in network.pumps], _SETTING],
        valve_settings=links[:, [valve.link for valve in network.valves], _SETTING],
    )
