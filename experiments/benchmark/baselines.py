"""Timing EPANET's engine and WNTR's two simulators on given samples."""

import logging
import tempfile
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import wntr
from numpy.typing import NDArray

from pignn_lightning import Network
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import Engine, open_engine
from pignn_lightning.formats.inp.to_wntr import write_model
from pignn_lightning.network.elements import Demand, Times

ACCURACY = 1e-5  # the lowest that a file may set; rounding keeps the engine from 1e-6 on many networks
ONE_STEP = 1.0  # in place of an accuracy: the engine's cheapest setting, a single Newton step (TRIALS 1)

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Timing:
    seconds: float
    samples: int
    heads: Floats  # of every sample, in SI units
    flows: Floats


def _steady(network: Network) -> Network:
    return replace(network, categories=(), patterns={}, demand_multiplier=1.0, times=Times())


def engine(network: Network, demands: Floats, diameters: Floats | None, accuracy: float = ACCURACY) -> Timing:
    """EPANET 2.3 in process, each sample starting from the last one's flows. Only `runH` is on the clock."""
    units = network.units
    solving = 0.0
    heads = []
    flows = []
    with tempfile.TemporaryDirectory() as folder:
        write_model(_steady(network).to_wntr(), path := Path(folder, "network.inp"))
        with open_engine(path) as opened:
            warm_up(opened, accuracy)
            for sample, row in enumerate(demands):
                set_demands(opened, row / units.flow)
                for link, size in enumerate([] if diameters is None else diameters[sample].tolist(), start=1):
                    en.setlinkvalue(opened.handle, link, en.DIAMETER, size / units.diameter)
                solving += solve_warm(opened)
                heads.append(opened.node_values(en.HEAD) * units.length)
                flows.append(opened.link_values(en.FLOW) * units.flow)
    return Timing(solving, len(demands), np.array(heads), np.array(flows))


def warm_up(opened: Engine, accuracy: float) -> None:
    """Solve once in full, and then set the accuracy of the solves to come."""
    en.setoption(opened.handle, en.ACCURACY, ACCURACY)
    en.initH(opened.handle, en.NOSAVE)
    solve_warm(opened)
    if accuracy == ONE_STEP:
        en.setoption(opened.handle, en.TRIALS, 1)
        en.setoption(opened.handle, en.UNBALANCED, 0)
    else:
        en.setoption(opened.handle, en.ACCURACY, accuracy)


def set_demands(opened: Engine, demands: Floats) -> None:
    for node, demand in enumerate(demands.tolist(), start=1):
        en.setbasedemand(opened.handle, node, 1, demand)


def solve_warm(opened: Engine) -> float:
    """Seconds in `runH`. Where EPANET cannot go on from its last state, only its fresh start is counted."""
    clock = time.perf_counter
    run = opened.run
    for _ in range(2):
        began = clock()
        code = run()
        spent = clock() - began
        if code <= 100:
            break
        en.initH(opened.handle, en.INITFLOW)
    return spent


def simulator(name: str, network: Network, demands: Floats, diameters: Floats | None) -> Timing:
    """`run_sim` of a WNTR simulator. Demands become patterns of one run; new diameters need a run each."""
    if diameters is not None:
        runs = [
            simulator(name, replace(network, diameters=sizes.copy()), row[None], None)
            for row, sizes in zip(demands, diameters, strict=True)
        ]
        heads, flows = (np.concatenate([getattr(run, part) for run in runs]) for part in ("heads", "flows"))
        return Timing(sum(run.seconds for run in runs), len(runs), heads, flows)
    bases = np.abs(demands).mean(axis=0)
    used = np.flatnonzero(bases).tolist()
    model = replace(
        _steady(network),
        categories=tuple(Demand(node, float(bases[node]), f"p{node}") for node in used),
        patterns={f"p{node}": tuple((demands[:, node] / bases[node]).tolist()) for node in used},
        times=Times(duration=3600 * (len(demands) - 1)),
    ).to_wntr()
    model.options.hydraulic.accuracy = ACCURACY
    logging.getLogger("wntr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        prefix = (str(Path(folder, "run")),) if name == "EpanetSimulator" else ()
        ready = time.perf_counter()
        results = getattr(wntr.sim, name)(model).run_sim(*prefix)
        seconds = time.perf_counter() - ready
    heads = results.node["head"][network.node_names].to_numpy(float)
    flows = results.link["flowrate"][network.link_names].to_numpy(float)
    return Timing(seconds, len(demands), heads, flows)
