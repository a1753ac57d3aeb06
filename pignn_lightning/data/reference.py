"""Converged EPANET answers, for metrics only. They never reach the model or its loss."""

import hashlib
import logging
import os
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from wntr.epanet.exceptions import EpanetException
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

from pignn_lightning.data.settings import SCENARIOS
from pignn_lightning.errors import InputError
from pignn_lightning.files import cache_folder, replacing
from pignn_lightning.formats.inp.to_wntr import file_units, to_wntr, write_model
from pignn_lightning.formats.inp.toolkit import INITFLOW, decimal_points
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.network.elements import ACTIVE
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Operation

FORMAT_VERSION = 1

# These fields of a network are left out of the cache's key. The last two enter it where a network has any.
_NOT_IN_KEY = ("patterns", "vertices", "link_tags", "operation", "leaks", "own_pressure_demand")
_UNBALANCED = (1, 2)  # EPANET's warnings that it ran out of trials


class Reference(NamedTuple):
    """These are EPANET's answers in SI units, with samples first.

    A sample that EPANET could not solve is NaN throughout.
    """

    heads: NDArray[np.float64]
    flows: NDArray[np.float64]
    demands: NDArray[np.float64]  # These are the delivered demands, with the flows of emitters.


def cached_reference(network: Network, conditions: Conditions) -> Reference:
    """Return EPANET's answers, from the cache if they are there.

    Jobs that race for one entry each write it whole, so they need no lock.
    """
    path = cache_folder() / "references" / f"v{FORMAT_VERSION}-{_digest(network, conditions)}.npz"
    try:
        with np.load(path, allow_pickle=False) as stored:
            return Reference(*(stored[name] for name in Reference._fields))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        reference = run_epanet(network, conditions)
    with replacing(path) as draft:
        np.savez(draft, **reference._asdict())
    return reference


def _digest(network: Network, conditions: Conditions) -> str:
    digest = hashlib.sha256()
    values = [getattr(network, item.name) for item in fields(network) if item.name not in _NOT_IN_KEY]
    values += [value for value in (network.leaks, network.own_pressure_demand) if value]
    for value in [*values, *(tensor.numpy() for _, tensor in conditions.items())]:
        digest.update(
            f"{value.shape}".encode() + value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        )
    return digest.hexdigest()


def run_epanet(network: Network, conditions: Conditions) -> Reference:
    """Solve each sample through WNTR's toolkit, which returns doubles."""
    logging.getLogger("wntr.epanet.toolkit").setLevel(logging.CRITICAL)  # its warnings are checked here
    if network.leaks or network.own_pressure_demand or any(valve.kind == "PCV" for valve in network.valves):
        raise InputError(
            f"{network.name} has leaks, a PCV or pressure limits per junction. train and evaluate measure errors "
            "against EPANET 2.2, which cannot model those. The shipped model and the exact solver do take this network."
        )
    plain = _without_time(network)
    model = to_wntr(plain)
    sizes = len(network.node_names), len(network.link_names), network.junction_count
    reference = Reference(*(np.full((len(conditions), size), np.nan) for size in sizes))
    options = model.options.hydraulic
    options.accuracy = SCENARIOS.accuracy
    options.trials = SCENARIOS.trials
    options.unbalanced = "STOP"
    for flow_change, head_error in SCENARIOS.criteria:
        unsolved = np.flatnonzero(np.isnan(reference.heads[:, 0]))
        if not len(unsolved):
            break
        options.flowchange = flow_change / plain.units.flow
        options.headerror = head_error / plain.units.length
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "network.inp")
            write_model(model, path)
            engine = ENepanet()
            with decimal_points():
                engine.ENopen(_for_wntr(path), _for_wntr(path.with_suffix(".rpt")), "")
            try:
                _solve_samples(engine, plain, conditions, unsolved, reference)
            finally:
                engine.ENclose()
    return reference


def _for_wntr(path: Path) -> str:
    """Return a path as WNTR needs it.

    WNTR encodes a path as Latin-1, so it gets the text that gives the system's own bytes.
    """
    encoded = str(path).encode("mbcs") if os.name == "nt" else os.fsencode(path)
    return encoded.decode("latin-1")


def _without_time(network: Network) -> Network:
    """Return the network with no demands or patterns, and with names that any file can hold."""
    return replace(
        network,
        node_names=[f"N{i}" for i in range(len(network.node_names))],
        link_names=[f"L{i}" for i in range(len(network.link_names))],
        categories=(),
        patterns={},
        operation=Operation(),
        demand_multiplier=1.0,
        reservoirs=tuple(replace(reservoir, pattern=None) for reservoir in network.reservoirs),
        pumps=tuple(replace(pump, pattern=None, price_pattern=None) for pump in network.pumps),
        units=file_units(network),
    )


def _solve_samples(
    engine: Any, network: Network, conditions: Conditions, samples: NDArray[np.int64], reference: Reference
) -> None:
    units = network.units
    junctions = network.junction_count
    nodes = np.array([engine.ENgetnodeindex(name) for name in network.node_names])
    links = np.array([engine.ENgetlinkindex(name) for name in network.link_names])
    pumps = [pump.link for pump in network.pumps]
    sized = ~network.is_pump
    given = {name: np.broadcast_to(v.numpy(), (len(conditions), v.shape[1])) for name, v in conditions.items()}
    set_node = engine.ENsetnodevalue
    set_link = engine.ENsetlinkvalue
    inputs: list[tuple[Callable[..., None], int, NDArray[Any], NDArray[Any]]] = [
        (set_node, EN.BASEDEMAND, nodes[:junctions], given["demands"] / units.flow),
        (
            set_node,
            EN.ELEVATION,
            nodes[[r.node for r in network.reservoirs]],
            given["reservoir_heads"] / units.length,
        ),
        (set_link, EN.DIAMETER, links[sized], given["diameters"][:, sized] / units.diameter),
        (set_link, EN.INITSETTING, links[pumps], given["pump_speeds"] * given["statuses"][:, pumps]),
    ]
    if (given["tank_levels"] != network.tank_levels).any():  # setting a full tank's own level can overshoot its top
        margin = SCENARIOS.level_margin
        low, high = np.array([(tank.minimum + margin, tank.maximum - margin) for tank in network.tanks]).T
        levels = given["tank_levels"].clip(low, high) / units.length
        inputs.append((set_node, EN.TANKLEVEL, nodes[[t.node for t in network.tanks]], levels))
    if (given["roughness"] != network.roughness).any():
        unit = units.roughness(network.headloss)
        pipes = network.is_pipe
        inputs.append((set_link, EN.ROUGHNESS, links[pipes], given["roughness"][:, pipes] / unit))
    settings = np.zeros(given["statuses"].shape)
    for valve, values in zip(network.valves, given["valve_settings"].T, strict=True):
        settings[:, valve.link] = values / units.setting(valve.kind)
    switched = (given["statuses"] != network.statuses).any(axis=0) & sized
    switched[[valve.link for valve in network.valves]] |= (given["valve_settings"] != network.valve_settings).any(
        axis=0
    )

    def read(get: Callable[[int, int], float], indices: NDArray[Any], quantity: int) -> NDArray[np.float64]:
        return np.array([get(index, int(quantity)) for index in indices.tolist()])

    engine.ENopenH()
    last = None
    for sample in samples:
        for setter, quantity, indices, values in inputs:
            changed = slice(None) if last is None else values[sample] != values[last]
            for index, value in zip(indices[changed].tolist(), values[sample, changed].tolist(), strict=True):
                setter(index, int(quantity), value)
        for link in np.flatnonzero(switched):
            status = given["statuses"][sample, link]
            quantity, value = (EN.INITSETTING, settings[sample, link]) if status == ACTIVE else (EN.INITSTATUS, status)
            set_link(int(links[link]), int(quantity), float(value))
        last = sample
        engine.ENinitH(INITFLOW)  # Fresh flows keep each answer from depending on the one before.
        try:
            engine.ENrunH()
        except EpanetException:
            continue
        if engine.errcode in _UNBALANCED:
            continue
        flows = read(engine.ENgetlinkvalue, links, EN.FLOW) * units.flow
        demands = given["demands"][sample]
        if network.emitters or network.pressure_driven:
            demands = read(engine.ENgetnodevalue, nodes[:junctions], EN.DEMAND) * units.flow
        inflows = np.bincount(network.ends, flows, len(nodes)) - np.bincount(network.starts, flows, len(nodes))
        if np.abs(inflows[:junctions] - demands).sum() <= SCENARIOS.lost_water * np.abs(flows).sum():
            reference.heads[sample] = read(engine.ENgetnodevalue, nodes, EN.HEAD) * units.length
            reference.flows[sample] = flows
            reference.demands[sample] = demands
    engine.ENcloseH()
