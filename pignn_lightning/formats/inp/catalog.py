"""The published networks: where their files come from, and the paper's changes to them."""

import hashlib
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pignn_lightning.errors import InputError
from pignn_lightning.files import cache_folder
from pignn_lightning.formats.inp.interface import Network
from pignn_lightning.formats.inp.shipped import epyt_folder
from pignn_lightning.network.checks import components
from pignn_lightning.network.elements import Reservoir

_WITHOUT_DOWNLOAD = "hanoi, fossolo, l_town_c, zhijiang, balerma, kl, l_town, synthetic and file"
_CONNECT_SECONDS = 3
_READ_SECONDS = 30


def fetch(url: str, sha256: str) -> Path:
    """Find a file in `PIGNN_NETWORK_PATH` or the cache, or else download it. The hash must match."""
    name = url.rpartition("/")[2]
    cache = cache_folder() / "networks"
    folders = [Path(part) for part in os.environ.get("PIGNN_NETWORK_PATH", "").split(os.pathsep) if part]
    for path in (folder / name for folder in [*folders, cache]):
        if path.is_file():
            if hashlib.sha256(path.read_bytes()).hexdigest() != sha256:
                raise InputError(
                    f"{path} is not the published file: its SHA-256 should be {sha256}. "
                    "Replace it, or use it as your own with network=file network.path=FILE."
                )
            return path
    import pooch  # This is slow to import, and seldom needed.
    import requests

    pooch.get_logger().setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(timeout=(_CONNECT_SECONDS, _READ_SECONDS))
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", name, cache, downloader=downloader))
    except (requests.RequestException, ValueError) as error:
        why = "the download has the wrong hash" if type(error) is ValueError else "the download failed"
        raise InputError(
            f"{name} is missing and {why}. Get it from {url} and put it in {cache}, or in a folder named "
            f"by PIGNN_NETWORK_PATH. These networks need no download: {_WITHOUT_DOWNLOAD}."
        ) from None


def load(
    name: str,
    *,
    path: str | None = None,
    encoding: str | None = None,
    epyt: str | None = None,
    url: str | None = None,
    sha256: str | None = None,
    behind_tank: str | None = None,
    feed: tuple[float, float, float] | None = None,
    pattern_step: int | None = None,
    reservoir_head: float | None = None,
    demand_multiplier: float | None = None,
    demand_divisor: float = 1.0,
) -> Network:
    """Load a network as a config in `conf/network/` describes it."""
    if path is not None:
        file = Path(path).expanduser()
    elif epyt is not None:
        file = epyt_folder() / epyt
    elif url is not None and sha256 is not None:
        file = fetch(url, sha256)
    else:
        raise InputError("network=file needs network.path=FILE.inp.")
    network = Network.from_inp(file, encoding=encoding)
    if behind_tank is not None:
        network = _zone_behind(network, behind_tank)
    if feed is not None:
        feeds = np.maximum(network.starts, network.ends) >= network.junction_count
        sizes = dict(zip(("lengths", "diameters", "roughness"), feed, strict=True))
        changed: dict[str, Any] = {key: np.where(feeds, size, getattr(network, key)) for key, size in sizes.items()}
        network = replace(network, **changed)
    if pattern_step is not None:
        network = replace(network, times=replace(network.times, pattern_step=pattern_step))
    reservoirs = network.reservoirs
    elevations = network.elevations.copy()
    if reservoir_head is not None:
        reservoirs = tuple(Reservoir(reservoir.node, reservoir_head) for reservoir in reservoirs)
        elevations[[reservoir.node for reservoir in reservoirs]] = reservoir_head
    multiplier = network.demand_multiplier if demand_multiplier is None else demand_multiplier
    return replace(
        network,
        name=network.name if path is not None else name,
        reservoirs=reservoirs,
        elevations=elevations,
        demand_multiplier=multiplier / demand_divisor,
    )


def _zone_behind(network: Network, tank_name: str) -> Network:
    """Return the junctions that pipes alone join to a tank, with the tank as their only reservoir."""
    if tank_name not in network.tank_names:
        raise InputError(f"{network.name} has no tank {tank_name}.")
    tank = network.tanks[network.tank_names.index(tank_name)]
    labels = components(network, network.is_pipe)
    nodes = np.append(np.flatnonzero(labels[: network.junction_count] == labels[tank.node]), tank.node)
    index = np.full(len(labels), -1)
    index[nodes] = np.arange(len(nodes))
    links = np.flatnonzero(network.is_pipe & (index[network.starts] >= 0) & (index[network.ends] >= 0))
    per_link = ("lengths", "diameters", "roughness", "minor_losses", "statuses")
    return Network(
        name=network.name,
        node_names=[network.node_names[node] for node in nodes],
        link_names=[network.link_names[link] for link in links],
        elevations=network.elevations[nodes],
        coordinates=network.coordinates[nodes],
        starts=index[network.starts[links]],
        ends=index[network.ends[links]],
        categories=tuple(
            replace(d, junction=int(index[d.junction])) for d in network.categories if index[d.junction] >= 0
        ),
        reservoirs=(Reservoir(len(nodes) - 1, float(network.elevations[tank.node]) + tank.level),),
        patterns=network.patterns,
        headloss=network.headloss,
        units=network.units,
        times=network.times,
        **{name: getattr(network, name)[links] for name in per_link},
    )
