"""Timing every method on the same samples of a network of pipes and reservoirs."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from experiments.benchmark import baselines
from experiments.benchmark.baselines import KEPT, Floats, Timing
from experiments.benchmark.clock import in_turns, on_threads, seconds
from experiments.common import named_network, named_source
from experiments.measure import mean_errors
from pignn_lightning import Emulator, Network, State, solve
from pignn_lightning.data.reference import run_epanet
from pignn_lightning.data.scenarios import Noise, draw_scenario
from pignn_lightning.emulator import load_rule
from pignn_lightning.evaluation.metrics import mrae
from pignn_lightning.evaluation.published import table_3
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.model.kernels.runner import Effort
from pignn_lightning.model.projected import ProjectedRule, kernel_for
from pignn_lightning.model.weights import paper_weights

THREADS = os.cpu_count() or 1
_CURVE = (1, 2, 3, 4, 5, 6, 8, 10)  # iterations


@dataclass(frozen=True)
class Samples:
    network: Network
    demands: Floats
    diameters: Floats | None

    @classmethod
    def draw(cls, network: Network, size: int, vary_diameters: bool) -> "Samples":
        """Junctions vary on their own, so that no solver can just rescale the last answer."""
        rng = np.random.default_rng(0)
        demands = draw_scenario(network, Noise(junction=0.1), rng, size).demands.numpy()
        factors = rng.normal(1, 1 / 30, (size, len(network.link_names))) if vary_diameters else None
        return cls(network, demands, None if factors is None else network.diameters * factors)

    def first(self, size: int) -> "Samples":
        return Samples(self.network, self.demands[:size], None if self.diameters is None else self.diameters[:size])

    def conditions(self) -> Conditions:
        return Conditions.of(self.network, demands=self.demands, diameters=self.diameters)


def fewest_k(name: str, quick: bool) -> dict[str, Any]:
    """The fewest iterations at which the shipped model beats Table 3 under the paper's noise, and its start's error."""
    network, noise = named_network(name), named_source(name).noise
    paper, rule, size = table_3(name), load_rule(None), (2, 8) if quick else (30, 96)
    for iterations in range(1, 21):
        errors = mean_errors(rule, network, noise, *size, iterations)
        if all(errors[name] < paper[name]["mean"] for name in ("flows", "heads", "demands")):
            break
    else:
        raise ArithmeticError(f"the shipped model does not beat the paper on {network.name}")
    kernel = kernel_for(rule, network)
    assert kernel is not None
    factorisations = kernel.answers(Conditions.of(network), Effort(iterations), raw=True)[1]
    return {
        "iterations": iterations,
        "factorisations": int(factorisations[0]),
        "flows": errors["flows"],
        "flows_at_start": mean_errors(rule, network, noise, *size, 0)["flows"],
        "flows_untrained": mean_errors(ProjectedRule(warm=True), network, noise, *size, iterations)["flows"],
    }


def _timed(method: Callable[..., State], samples: Samples, threads: int = 1, **options: Any) -> Timing:
    """Arrays in to arrays out, after a first call on one sample."""
    found = []

    def call(some: Samples) -> None:
        found.append(method(samples.network, demands=some.demands, diameters=some.diameters, **options))

    with on_threads(threads):
        call(samples.first(1))
        spent = seconds(lambda: call(samples))
    return Timing(
        spent, len(samples.demands), *(part[:KEPT].numpy().copy() for part in (found[1].heads, found[1].flows))
    )


def _baseline(function: Callable[..., Timing], samples: Samples, **options: Any) -> Timing:
    return function(samples.network, samples.demands, samples.diameters, **options)


def _methods(samples: Samples, fewest: int | None, curves: bool) -> dict[tuple[str, float], Callable[[], Timing]]:
    """By name and setting. Slower methods get fewer samples."""
    size, shipped, untrained = (
        len(samples.demands),
        Emulator.load().predict,
        Emulator(ProjectedRule(8, warm=True)).predict,
    )
    some, few = samples.first(max(size // 5, 16)), samples.first(max(size // 20, 16))
    methods: dict[tuple[str, float], Callable[[], Timing]] = {
        ("exact_all_threads", THREADS): partial(_timed, solve, samples, THREADS),
        ("default", 1e-6): partial(_timed, shipped, some),
    }
    for accuracy in (baselines.ACCURACY, *((1e-1, 1e-2, 1e-3) if curves else ())):
        methods["engine", accuracy] = partial(_baseline, baselines.engine, few, accuracy=accuracy)
    for tolerance in (1e-10, *((1e-2, 1e-4, 1e-6) if curves else ())):
        methods["exact", tolerance] = partial(_timed, solve, samples, tolerance=tolerance)
    for k in {fewest or 20, 20, *(_CURVE if curves else ())}:
        methods["model", k] = partial(_timed, shipped, some if k < 4 else few, iterations=k, refine=False)
    for k in _CURVE if curves else ():
        methods["untrained", k] = partial(_timed, untrained, few, iterations=k, refine=False)
    return methods


def _slow_methods(samples: Samples) -> dict[tuple[str, float], Timing]:
    links, paper = len(samples.network.link_names), Emulator.load(paper_weights(samples.network.name)).predict
    timings: dict[tuple[str, float], Timing] = {("paper_rule", 20): _timed(paper, samples.first(KEPT), refine=False)}
    for name, budget, most in (("EpanetSimulator", 200_000, 8), ("WNTRSimulator", 2_000, 2)):
        few = samples.first(budget // links if samples.diameters is None else most)
        timings[name, baselines.ACCURACY] = _baseline(partial(baselines.simulator, name), few)
    return timings


def compare(samples: Samples, fewest: int | None, curves: bool, rounds: int) -> list[dict[str, Any]]:
    """A row for each method and setting. Errors are on the first samples. `fewest` marks a network of the paper."""
    network, timings = samples.network, _slow_methods(samples) if fewest else {}

    def timer(key: tuple[str, float], method: Callable[[], Timing]) -> float:
        timings[key] = method()
        return timings[key].seconds

    times = in_turns(
        {key: partial(timer, key, each) for key, each in _methods(samples, fewest, curves).items()}, rounds
    )
    reference, rows = torch.from_numpy(run_epanet(network, samples.first(KEPT).conditions()).flows), []
    for key, timing in timings.items():
        kept = min(len(timing.flows), len(reference))
        flows, heads = torch.tensor(timing.flows[:kept]), torch.tensor(timing.heads[:kept])
        problem = Problem.of(network, samples.first(kept).conditions())
        residual, _ = problem.assess(Point(flows.T, heads.T - problem.datum, None), 0.0)
        rows.append(
            {
                "network": network.name,
                "varies": "demands" if samples.diameters is None else "diameters",
                "method": key[0],
                "setting": key[1],
                "samples": timing.samples,
                "microseconds": 1e6 * times.get(key, timing.seconds) / timing.samples,
                "flow_mrae": float(mrae(flows, reference[:kept]).nanmean()),
                "residual": float(residual.max()),
            }
        )
    return rows
