"""Speed and memory, side by side with EPANET. Run it on an idle machine."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.benchmark import compiling, pipes, processes, real, runs, solver, studies
from experiments.benchmark.matching import BATCH
from experiments.common import PAPER_NETWORKS, Experiment, named_file, named_network, start
from pignn_lightning.evaluation.published import TITLES
from pignn_lightning.formats.inp.to_wntr import write_model

PROTOCOL = 20_160  # samples
_CURVES = {
    "exact": "solve, by tolerance",
    "engine": "EPANET 2.3 engine, by accuracy",
    "model": "shipped model, by K",
    "untrained": "the same rule untrained, by K",
}
_POINTS = {
    "paper_rule": "the paper's rule, K = 20",
    "EpanetSimulator": "EpanetSimulator",
    "WNTRSimulator": "WNTRSimulator",
}
_DRAWN = ("pescara", "zhijiang")


def _figure(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    rows = [row for row in rows if "curves" in row]
    for axes, row in zip(figure.subplots(1, len(rows), sharey=True, squeeze=False)[0], rows, strict=True):
        for method, label in _CURVES.items():
            axes.plot(*zip(*row["curves"][method], strict=True), "o-", markersize=4, label=label)
        for method, label in _POINTS.items():
            point = (row["paper_rule"] | row["wntr"])[method]
            axes.plot(point["microseconds"], point["flows"], "D", markersize=4, label=label)
        axes.set(xscale="log", yscale="log", xlabel="µs per sample, one thread", title=TITLES[row["network"]])
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("flow MRAE (%)")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, fontsize=9, frameon=False)
    return figure


def _pipes(name: str, quick: bool) -> list[dict[str, Any]]:
    network = named_network(name)
    if quick:
        return [pipes.compare(pipes.Samples.draw(network, 4, True), True, 1)]
    return [
        pipes.compare(pipes.Samples.draw(network, BATCH, vary), vary and name in _DRAWN, 5) for vary in (False, True)
    ]


def _commands(quick: bool) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_model(named_network("l_town_c").to_wntr(), area_c := folder / "Area C.inp")
        if quick:
            return [processes.many_rows(folder, area_c, 4, "parquet")]
        cases = [(area_c, rows, form) for form in ("csv", "parquet") for rows in (PROTOCOL, 10 * PROTOCOL)]
        cases += [(named_file("L-TOWN"), 10_000, "csv"), (named_file("BWSN_Network_2"), 1000, "parquet")]
        return [*(processes.many_rows(folder, *case) for case in cases), processes.long_run(folder, "L-TOWN", 365)]


def _start_up() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return processes.start_up(Path(folder))


def bench(experiment: Experiment) -> None:
    """Time our methods, EPANET's engine and WNTR's simulators on the same samples."""
    quick = experiment.quick
    part = experiment.part
    names = PAPER_NETWORKS[:1] if quick else (*PAPER_NETWORKS, "modena", "kl")
    rows = [row for name in names for row in part(name, partial(_pipes, name, quick))]

    def real_network(title: str) -> dict[str, Any]:
        return real.compare(title, real.Case.draw(real.NETWORKS[title], 16 if quick else BATCH), 1 if quick else 5)

    timed = [("Net1", 2, 1)] if quick else [("Net3", 256, 9), ("L-TOWN", 256, 1)]
    experiment.save(
        {"error_against_time": _figure(rows)},
        threads=pipes.THREADS,
        pipes=rows,
        real=[part(title, partial(real_network, title)) for title in list(real.NETWORKS)[: 1 if quick else None]],
        through_time=[part(f"{case[0]} through time", partial(runs.compare, *case)) for case in timed],
        studies=part("studies", partial(studies.compare, "Net3" if quick else "ky4", 1 if quick else 3)),
        every_network=part("every network", partial(solver.every_network, quick)),
        single_calls=part("single calls", partial(solver.single_calls, quick)),
        thread_gains=part("threads", partial(solver.thread_gains, quick)),
        gradient_costs=part("gradients", partial(solver.gradient_costs, quick)),
        gradients_through_time=[
            part(f"{title} gradient through time", partial(runs.gradient_cost, title, 1 if quick else 5))
            for title in list(runs.GRADIENT_NETWORKS)[: 1 if quick else None]
        ],
        commands=part("commands", partial(_commands, quick)),
        start_up={} if quick else part("start-up", _start_up),
        first_uses=[] if quick else part("first uses", compiling.first_uses),
        paper_step_seconds=part(
            "paper", partial(processes.paper_step, named_network("hanoi" if quick else "pescara"), quick)
        ),
    )


if __name__ == "__main__":
    start("bench", bench)
