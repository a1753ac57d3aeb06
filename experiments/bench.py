"""Speed and memory, side by side with EPANET. Run it on an idle machine."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.benchmark import baselines, processes
from experiments.benchmark.methods import THREADS, Samples, compare, looped_network, smallest_k, timed
from experiments.common import PAPER_NETWORKS, Experiment, named_network, start
from pignn_lightning import Emulator, Network, solve

METHODS = {
    "exact": "`solve`",
    "engine": "EPANET 2.3 engine",
    "model_fewest": "model, fewest K",
    "model": "model, K = 20",
    "default": "model, checked (default)",
    "paper_rule": "paper's rule, K = 20",
    "EpanetSimulator": "`EpanetSimulator`",
    "WNTRSimulator": "`WNTRSimulator`",
}
PROTOCOL = 20_160  # samples


def by_number_of_samples(network: Network, counts: list[int]) -> list[dict[str, Any]]:
    """The paper's figure, on one thread. Slow methods stop at the counts that they can reach."""
    everything, rows = Samples.draw(network, max(counts), vary_diameters=False), []
    for size in counts:
        some = everything.first(size)
        timings = {"exact": timed(solve, some, 1), "model": timed(Emulator.load().predict, some, 1, refine=False)}
        if size <= PROTOCOL:
            timings["engine"] = baselines.engine(network, some.demands, None)
            timings["EpanetSimulator"] = baselines.simulator("EpanetSimulator", network, some.demands, None)
        if size <= PROTOCOL // 100:
            timings["WNTRSimulator"] = baselines.simulator("WNTRSimulator", network, some.demands, None)
        rows += [{"method": name, "samples": size, "seconds": timing.seconds} for name, timing in timings.items()]
    return rows


def _figure(rows: list[dict[str, Any]], x: str, y: str, x_label: str, y_label: str) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for number, (method, label) in enumerate(METHODS.items()):
        if points := sorted((row[x], row[y]) for row in rows if row["method"] == method):
            axes.plot(*zip(*points, strict=True), ".-", color=f"C{number}", label=label.replace("`", ""))
    axes.set(xscale="log", yscale="log", xlabel=x_label, ylabel=y_label)
    figure.legend(loc="outside right upper", fontsize=9)
    return figure


def bench(experiment: Experiment) -> None:
    """Time our methods, EPANET's engine and WNTR's simulators on the same samples."""
    quick = experiment.quick
    if quick:
        sizes = {named_network("hanoi"): 32}
    else:
        sizes = {named_network(name): PROTOCOL for name in (*PAPER_NETWORKS, "modena")}
        sizes |= {named_network("kl"): 2016, looped_network(3000): 256, looped_network(10_000): 64}
    networks, rows = {network.name: network for network in sizes}, []
    for method in (solve, Emulator.load().predict):  # load the compiled kernels
        method(networks["hanoi"])
    with ProcessPoolExecutor(THREADS, multiprocessing.get_context("spawn")) as pool:
        hanoi = Samples.draw(networks["hanoi"], 2 * THREADS, vary_diameters=False)
        baselines.engines(pool, THREADS, hanoi.network, hanoi.demands, None)  # start the processes
        for network, size in sizes.items():
            print(network.name, flush=True)
            fewest = smallest_k(network, quick)
            for vary_diameters in (True,) if quick else (False, True):
                rows += compare(Samples.draw(network, size, vary_diameters), pool, fewest)

    area_c = networks["hanoi" if quick else "l_town_c"]
    scaling = by_number_of_samples(area_c, [4] if quick else [20, 201, 2016, PROTOCOL, 10 * PROTOCOL])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        start_up = processes.start_up(folder, quick)
        memory = processes.memory(folder, area_c, [4] if quick else [PROTOCOL, 10 * PROTOCOL], ["exact"])
        if not quick:
            memory += processes.memory(folder, networks["synthetic 10,000"], [1000], ["exact", "model"])
    single = [row for row in rows if row["threads"] == 1 and row["varies"] == rows[0]["varies"]]
    experiment.save(
        {
            "time_by_samples": _figure(scaling, "samples", "seconds", "samples of Area C", "seconds, one thread"),
            "time_by_size": _figure(single, "junctions", "microseconds", "junctions", "µs per sample, one thread"),
        },
        threads=THREADS,
        rows=rows,
        scaling=scaling,
        start_up=start_up,
        memory=memory,
        paper_step_seconds=processes.paper_step(networks["hanoi" if quick else "pescara"], quick),
    )


if __name__ == "__main__":
    start("bench", bench)
