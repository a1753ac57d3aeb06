"""A scenario in the layout of WNTR's results."""

from typing import Any

import numpy as np
import pandas as pd
from wntr.sim import SimulationResults

from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.settings import Selection

_OF_NODES = {"heads": "head", "pressures": "pressure", "demands": "demand"}
_OF_LINKS = {"flows": "flowrate", "velocities": "velocity", "head_losses": "headloss", "statuses": "status"}


def results_of(network: Network, selection: Selection, times: list[int], kept: dict[str, Array]) -> Any:
    """Return results as `EpanetSimulator` does: a source's demand is its inflow, and a pipe's loss is per metre."""
    nodes = selection.nodes
    links = selection.links
    if "demands" in kept:
        sources = nodes[selection.junctions :, None]
        signs = (network.ends == sources).astype(float) - (network.starts == sources)
        inflows = kept["flows"] @ signs[:, links].T if "flows" in kept else np.zeros((len(times), len(sources)))
        inflows[:, np.delete(signs, links if "flows" in kept else [], axis=1).any(axis=1)] = np.nan
        kept = kept | {"demands": np.concatenate([kept["demands"], inflows], axis=1)}
    if "head_losses" in kept:
        losses = np.where(network.is_pump[links], kept["head_losses"], np.abs(kept["head_losses"]))
        losses /= np.where(network.is_pipe, network.lengths, 1)[links]
        kept = kept | {"head_losses": losses * (kept.get("statuses", 1) != 0)}

    def frames(titles: dict[str, str], names: list[str]) -> dict[str, pd.DataFrame]:
        return {title: pd.DataFrame(kept[name], times, names) for name, title in titles.items() if name in kept}

    results = SimulationResults()
    results.network_name = network.name
    results.node = frames(_OF_NODES, [network.node_names[node] for node in nodes])
    results.link = frames(_OF_LINKS, [network.link_names[link] for link in links])
    return results
