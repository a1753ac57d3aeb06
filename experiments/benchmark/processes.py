"""What whole commands cost: start-up, memory, and a training step of the paper's recipe."""

import shutil
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch

from experiments.benchmark.clock import in_turns
from experiments.benchmark.pipes import THREADS, Samples
from experiments.common import measured
from pignn_lightning import Network
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.loss import Loss
from pignn_lightning.model.paper import PaperRule


def _pignn(folder: Path, *arguments: str) -> dict[str, float]:
    command = [sys.executable, "-m", "pignn_lightning.predict", *arguments, "--output", str(folder / "out")]
    cost = measured(command, folder / "output.txt")
    shutil.rmtree(folder / "out")
    return cost


def start_up(folder: Path) -> dict[str, float]:
    """Seconds for `pignn Hanoi` by either method once its kernels are compiled, and for importing PyTorch alone."""
    timers = {
        "model": partial(_pignn, folder, "Hanoi"),
        "exact": partial(_pignn, folder, "Hanoi", "--method", "exact"),
        "imports": partial(measured, [sys.executable, "-c", "import torch"], folder / "output.txt"),
    }
    return in_turns({name: partial(_seconds, timer) for name, timer in timers.items()}, 5)


def _seconds(timer: Callable[[], dict[str, float]]) -> float:
    return timer()["seconds"]


def many_rows(folder: Path, path: Path, rows: int, form: str) -> dict[str, Any]:
    """`pignn` on a table of demands. Tables in and out have the same format."""
    network = Network.from_inp(path)
    table = folder / f"demands.{form}"
    demands = network.demands * np.random.default_rng(0).normal(1, 0.1, (rows, network.junction_count))
    frame = pl.DataFrame(demands, schema=network.junction_names, orient="row")
    if form == "parquet":
        frame.write_parquet(table)
    else:
        frame.write_csv(table, float_scientific=True, float_precision=5)
    cost = _pignn(folder, str(path), "--demands", str(table), "--units", "si", "--method", "exact", "--format", form)
    return {"network": path.stem, "rows": rows, "format": form, **cost}


def long_run(folder: Path, name: str, days: int) -> dict[str, Any]:
    options = "--duration", f"{days}d", "--format", "parquet", "--quantities", "pressures", "flows"
    return {"network": name, "days": days, **_pignn(folder, "simulate", name, *options)}


def paper_step(network: Network, quick: bool) -> float:
    """Seconds for a step of `experiment=paper` on all threads, averaged over K from 10 to 15."""
    rule = PaperRule()
    threads = torch.get_num_threads()
    optimiser = torch.optim.Adam(rule.parameters(), 1e-4)
    times = []
    conditions = Samples.draw(network, 2 if quick else 48, vary_diameters=True).conditions()
    torch.set_num_threads(THREADS)
    for iterations in (1, 2) if quick else (10, *range(10, 16)):  # the first step warms up
        began = time.perf_counter()
        problem = Problem.of(network, conditions)
        optimiser.zero_grad()
        Loss().of(rule(problem, iterations)).mean().backward()
        torch.nn.utils.clip_grad_norm_(rule.parameters(), float(problem.demands.mean()))
        optimiser.step()
        times.append(time.perf_counter() - began)
    torch.set_num_threads(threads)
    return statistics.mean(times[1:])
