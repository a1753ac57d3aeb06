"""`simulate` against EPANET's engine on the same scenarios, and what its gradient costs."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from experiments.benchmark.baselines import Floats
from experiments.benchmark.clock import in_turns, on_threads, seconds
from experiments.common import named_file
from pignn_lightning import Network, simulate
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import open_engine

_ENGINE_SECONDS = 0.3  # of scenarios in a round
_DAY = 86400  # s
_AGREEMENT = 1e-3  # m
_SETTINGS = 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8  # of the engine's accuracy and our tolerance, from the cheapest on
_LEVELS = "tank levels, energy, events and the lowest pressure"
_ALL = "every result at every report time"

#: Those on which the gradient is timed, by title
GRADIENT_NETWORKS = {"Net3": "Net3", "C-Town": "Battle of the Calibration Networks System", "L-TOWN": "L-TOWN"}


def engine(path: Path, network: Network, factors: Floats, accuracy: float) -> tuple[float, Floats]:
    """Seconds per scenario in `runH` and `nextH`, which keep no results; and the last tank levels of those run."""
    spent = 0.0
    levels = []
    tanks = [tank.node for tank in network.tanks]
    with open_engine(path) as opened:
        handle = opened.handle
        run = opened.run
        advance = opened.advance
        step = opened.seconds
        en.setoption(handle, en.ACCURACY, accuracy)
        places = [
            (n, k) for n in range(1, network.junction_count + 1) for k in range(1, en.getnumdemands(handle, n) + 1)
        ]
        bases = [en.getbasedemand(handle, *place) for place in places]
        for row in factors:
            for (node, category), base in zip(places, bases, strict=True):
                en.setbasedemand(handle, node, category, base * float(row[node - 1]))
            en.initH(handle, en.INITFLOW)
            began = time.perf_counter()
            while run() <= 100 and advance() <= 100 and step.value:
                pass
            spent += time.perf_counter() - began
            levels.append(opened.node_values(en.HEAD)[tanks] * network.units.length - network.elevations[tanks])
            if spent > _ENGINE_SECONDS:
                break
    return spent / len(levels), np.array(levels)


def compare(name: str, scenarios: int, rounds: int) -> dict[str, Any]:
    """Times are for each scenario. `cases` gives the batch size of each, and what it keeps.

    Each side runs at its cheapest setting at which the first scenarios, up to 16, end with every tank within a
    millimetre of our run at a tolerance of 1e-10.
    """
    network = Network.from_inp(path := named_file(name))
    factors = np.random.default_rng(0).normal(1, 0.1, (scenarios, network.junction_count))

    def last_levels(tolerance: float) -> Floats:
        return (
            simulate(network, demand_factors=factors[:16], quantities=(), tolerance=tolerance)
            .tank_levels[:, -1]
            .numpy()
        )

    def error(levels: Floats) -> float:
        return float(np.abs(levels - truth[: len(levels)]).max())

    with on_threads(1):
        truth = last_levels(1e-10)
        accuracy = next(each for each in _SETTINGS if error(engine(path, network, factors[:16], each)[1]) < _AGREEMENT)
        tolerance = next(each for each in _SETTINGS if error(last_levels(each)) < _AGREEMENT)
        run = partial(simulate, network, tolerance=tolerance)
        reports = 1 + network.times.duration // network.times.report_step
        whole = factors[: max(32, 2**24 // (len(network.link_names) * reports))]
        timers = {
            "engine": lambda: engine(path, network, factors, accuracy)[0],
            "levels": lambda: seconds(lambda: run(demand_factors=factors, quantities=())) / scenarios,
            "all": lambda: seconds(lambda: run(demand_factors=whole)) / len(whole),
            "one": lambda: seconds(lambda: run(demand_factors=factors[0])),
        }
        times = in_turns(timers, rounds)
        ours = last_levels(tolerance)
        theirs = engine(path, network, factors[:1], accuracy)[1]
    return {
        "network": name,
        "hours": network.times.duration // 3600,
        "accuracy": accuracy,
        "tolerance": tolerance,
        "milliseconds": {key: 1e3 * value for key, value in times.items()},
        "cases": {
            "engine": {"scenarios": 1, "kept": "nothing"},
            "levels": {"scenarios": scenarios, "kept": _LEVELS},
            "all": {"scenarios": len(whole), "kept": _ALL},
            "one": {"scenarios": 1, "kept": _ALL},
        },
        "level_difference": float(np.abs(ours[0] - theirs[0]).max()),
    }


def _loss(network: Network, factors: torch.Tensor, roughness: torch.Tensor, keep_all: bool, **options: Any) -> Any:
    """Of a day. It reads every pressure and flow, if they are kept."""
    quantities = None if keep_all else ()
    run = simulate(
        network, demand_factors=factors, roughness=roughness, duration=_DAY, quantities=quantities, **options
    )
    loss = run.tank_levels.sum() + run.energy.sum() / 100
    return loss + run.pressures.mean() + run.flows.mean() if keep_all else loss


def _gradient(network: Network, factors: torch.Tensor, roughness: torch.Tensor, keep_all: bool, **options: Any) -> Any:
    leaves = factors.clone().requires_grad_(), roughness.clone().requires_grad_()
    return torch.autograd.grad(_loss(network, *leaves, keep_all, **options), leaves)


def _peak_megabytes(function: Callable[[], Any]) -> float:
    """Of NumPy's arrays, which hold the results and all that is kept for the gradient."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _gradient_error(network: Network, factors: torch.Tensor, roughness: torch.Tensor) -> float:
    """Relative to a central difference, when the demands and the roughness all grow in proportion."""
    step = 1e-6
    options = {"whole_seconds": False, "tolerance": 1e-10}
    by_factors, by_roughness = _gradient(network, factors, roughness, True, **options)
    above, below = (_loss(network, factors * f, roughness * f, True, **options) for f in (1 + step, 1 - step))
    slope = (by_factors * factors).sum() + (by_roughness * roughness).sum()
    return abs(float(slope * 2 * step / (above - below)) - 1)


def gradient_cost(title: str, rounds: int) -> dict[str, Any]:
    """A day with and without the gradient by every demand factor and roughness. Times are for the whole batch."""
    network = Network.from_inp(named_file(GRADIENT_NETWORKS[title]))
    factors = torch.tensor(np.random.default_rng(0).normal(1, 0.1, (16, network.junction_count)))
    roughness = torch.tensor(network.roughness)
    cases = []
    with on_threads(1):
        error = _gradient_error(network, factors[:1], roughness)
        for scenarios, keep_all in ((16, True), (16, False), (1, True)):
            given = network, factors[:scenarios], roughness, keep_all
            calls = {"without": partial(_loss, *given), "with": partial(_gradient, *given)}
            times = in_turns({key: partial(seconds, call) for key, call in calls.items()}, rounds)
            cases.append(
                {
                    "scenarios": scenarios,
                    "kept": _ALL if keep_all else _LEVELS,
                    "milliseconds": {key: 1e3 * value for key, value in times.items()},
                    "ratio": times["with"] / times["without"],
                    "peak_megabytes": {key: _peak_megabytes(call) for key, call in calls.items()},
                }
            )
    return {"network": title, "hours": _DAY // 3600, "cases": cases, "finite_difference_error": error}
