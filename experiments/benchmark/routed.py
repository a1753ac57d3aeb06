"""The routed rule's time and memory: as networks grow, and against EPANET's engine at equal error."""

import sys
import tempfile
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import torch

from experiments.benchmark import pipes
from experiments.benchmark.clock import in_turns, on_threads, seconds
from experiments.benchmark.matching import matched, ours
from experiments.common import PAPER_NETWORKS, measured, named_network
from pignn_lightning import Emulator
from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.emulator import load_rule
from pignn_lightning.evaluation.metrics import mrae
from pignn_lightning.evaluation.published import table_3
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.model.routed import RoutedRule

SIZES = (1000, 3000, 6000, 12_000)  # pipes, roughly
SCALING_SAMPLES = 16
SCALING_ITERATIONS = 10
SPEED_SAMPLES = 256

_PIPES_PER_JUNCTION = 1.4  # a mesh; KL has 1.36
_SMALLEST = 30  # pipes of the network whose process gives the memory that the program itself needs


def _mesh(size: int, samples: int = SCALING_SAMPLES) -> Problem:
    """The first synthetic network that has within 5 % of this many pipes, with the loops of a mesh."""
    junctions = round(size / _PIPES_PER_JUNCTION)
    networks = (synthetic_network(seed, (junctions, junctions)) for seed in count())
    network: Any = next(each for each in networks if abs(len(each.link_names) / size - 1) < 0.05)
    return Problem.of(network, pipes.Samples.draw(network, samples, vary_diameters=True).conditions())


@torch.no_grad()
def scaling(weights: Path, quick: bool) -> list[dict[str, float]]:
    """The mean time of an iteration on one thread, with its share of the start and the routing; and the errors."""
    rule = load_rule(weights)
    problems = {size: _mesh(size) for size in ((_SMALLEST,) if quick else SIZES)}
    timers = {size: partial(seconds, partial(rule, problem, SCALING_ITERATIONS)) for size, problem in problems.items()}
    with on_threads(1):
        times = in_turns(timers, 1 if quick else 3)
    rows = []
    for size, problem in problems.items():
        exact = solve_conditions(problem.network, problem.conditions).flows
        estimates = rule.unrolled(problem, 20)
        row = {"pipes": problem.graph.links, "seconds": times[size] / SCALING_ITERATIONS}
        rows.append(row | {f"flows_{k}": float(mrae(estimates[k - 1].flows.T, exact).mean()) for k in (10, 20)})
    return rows


def memory(weights: Path) -> list[float]:
    """For each of `SIZES`, the peak memory in GB of a process that runs the rule, less that of one with no work."""

    def peak(size: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", __name__, str(weights), str(size)]
            return measured(command, Path(folder, "output.txt"))["peak_gb"]

    idle = peak(_SMALLEST)
    return [peak(size) - idle for size in SIZES]


def against_engine(weights: Path, quick: bool) -> list[dict[str, Any]]:
    """At the errors of the paper's Table 3, on samples that vary demands, and on others that vary diameters too."""
    models = {"routed": Emulator.load(weights), "untrained": Emulator(RoutedRule())}
    rows = []
    for name in PAPER_NETWORKS[: 1 if quick else None]:
        target = {quantity: table_3(name)[quantity]["mean"] for quantity in ("flows", "heads")}
        for vary in (False, True):
            samples = pipes.Samples.draw(named_network(name), 2 if quick else SPEED_SAMPLES, vary)
            measure = pipes.against_epanet(samples)
            methods = {"engine": pipes.engine(samples, measure)}
            for label, model in models.items():
                alone = partial(model.predict, refine=False)
                methods[label] = ours(alone, samples.network, samples.inputs(), measure, "iterations", singly=False)
            found = matched(methods, target, 1 if quick else 3)
            rows.append({"network": name, "varies": "diameters" if vary else "demands", "paper": found})
    return rows


if __name__ == "__main__":
    with torch.no_grad(), on_threads(1):
        load_rule(sys.argv[1])(_mesh(int(sys.argv[2])), SCALING_ITERATIONS)
