"""EPANET 2.3 on a file through time, as the reference for `simulate`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import Engine, open_engine
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.compiled import volume_at
from pignn_lightning.simulation.settings import Stepping


class EpanetRun(NamedTuple):
    """Arrays are [report times, columns] in SI units."""

    converged: bool  # at every step
    times: list[int]
    levels: np.ndarray
    pressures: np.ndarray
    flows: np.ndarray
    energy: np.ndarray  # [pumps], in kWh
    cost: float  # of that energy, at the tariff for all pumps


def mend_empty_tanks(engine: Engine, network: Network) -> None:
    """After EPANET has moved on to its next step, empty each tank that has under half a second's outflow left.

    EPANET leaves that much when it rounds the time down, and then draws on the tank for the whole of the next step.
    The toolkit sets the tank's initial level along with its present one, so the engine cannot start again afterwards.
    """
    handle = engine.handle
    units = network.units
    for tank in network.tanks:
        node = tank.node + 1
        outflow = -en.getnodevalue(handle, node, en.DEMAND) * units.flow
        level = en.getnodevalue(handle, node, en.HEAD) * units.length - network.elevations[tank.node]
        left = volume_at(network, tank, level) - volume_at(network, tank, tank.minimum)
        if 0 < left <= 0.5 * outflow:
            en.setnodevalue(handle, node, en.TANKLEVEL, en.getnodevalue(handle, node, en.MINLEVEL))


def solve_mended(engine: Engine, network: Network, solve: Callable[[], int]) -> int:
    mend_empty_tanks(engine, network)  # before the first step no tank has an outflow, so this does nothing
    return solve()


def epanet_run(path: Path) -> EpanetRun:
    """At accuracy 1e-5. At 1e-6 EPANET breaks down on some files, and at their own it can be metres off.

    Tanks that run empty are mended, as `mend_empty_tanks` describes.
    """
    network = read_inp(path)
    reports = set(Stepping.of(network).times.tolist())
    units = network.units
    converged = True
    times = []
    heads = []
    flows = []
    moments = []
    powers = []
    with open_engine(path) as engine:
        engine.run = partial(solve_mended, engine, network, engine.run)
        for time, sound in engine.steps():
            converged &= sound
            moments.append(min(time, network.times.duration))
            powers.append([en.getlinkvalue(engine.handle, pump.link + 1, en.ENERGY) for pump in network.pumps])
            if time in reports:
                times.append(time)
                heads.append(engine.node_values(en.HEAD) * units.length)
                flows.append(engine.link_values(en.FLOW) * units.flow)
    pressures = np.array(heads) - network.elevations
    energy = np.diff(moments)[:, None] * np.array(powers)[:-1] / 3600
    prices = network.operation.tariff.price * network.pattern_at(network.operation.tariff.pattern, moments[:-1])
    levels = pressures[:, [tank.node for tank in network.tanks]]
    return EpanetRun(
        converged, times, levels, pressures, np.array(flows), energy.sum(axis=0), float((prices @ energy).sum())
    )
