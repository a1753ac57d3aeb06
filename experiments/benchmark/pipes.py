"""Timing every method on the same samples of a network of pipes and reservoirs."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from experiments.benchmark import baselines
from experiments.benchmark.baselines import Floats, Timing
from experiments.benchmark.clock import in_turns
from experiments.benchmark.matching import ACCURACIES, CONVERGED, Errors, Method, matched, ours
from experiments.measure import shipped_and_untrained
from pignn_lightning import Emulator, Network, solve
from pignn_lightning.data.reference import run_epanet
from pignn_lightning.data.scenarios import Noise, draw_scenario
from pignn_lightning.evaluation.metrics import mrae
from pignn_lightning.evaluation.published import table_3
from pignn_lightning.formats.inp.engine import relative_error
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.model.weights import paper_weights

THREADS = os.cpu_count() or 1

_SLOW_SAMPLES = 128  # for the paper's rule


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

    def inputs(self) -> dict[str, Floats]:
        return {"demands": self.demands} | ({} if self.diameters is None else {"diameters": self.diameters})

    def conditions(self) -> Conditions:
        return Conditions.of(self.network, **self.inputs())


def against_epanet(samples: Samples) -> Callable[[Timing], Errors]:
    """MRAE in percent, and Σ|error| / Σ|flow|. Every method but the paper's rule balances mass to rounding error."""
    reference = run_epanet(samples.network, samples.conditions())
    junctions = samples.network.junction_count

    def measure(timing: Timing) -> Errors:
        flows = reference.flows[: timing.samples]
        heads = reference.heads[: timing.samples]
        pairs = {"flows": (timing.flows, flows), "heads": (timing.heads[:, :junctions], heads[:, :junctions])}
        errors = {name: float(mrae(*map(torch.tensor, pair)).mean()) for name, pair in pairs.items()}
        return errors | {"total": relative_error(timing.flows, flows)}

    return measure


def engine(samples: Samples, measure: Callable[[Timing], Errors]) -> Method:
    return Method(ACCURACIES, partial(baselines.engine, samples.network, samples.demands, samples.diameters), measure)


def _methods(samples: Samples, measure: Callable[[Timing], Errors]) -> dict[str, Method]:
    network = samples.network
    inputs = samples.inputs()
    untrained = Emulator(shipped_and_untrained()["untrained"])
    return {
        "engine": engine(samples, measure),
        "exact": ours(solve, network, inputs, measure, "tolerance"),
        "exact_all_threads": ours(solve, network, inputs, measure, "tolerance", THREADS, singly=False),
        "checked": ours(Emulator.load().predict, network, inputs, measure, "tolerance"),
        "model": ours(partial(Emulator.load().predict, refine=False), network, inputs, measure, "iterations"),
        "untrained": ours(
            partial(untrained.predict, refine=False), network, inputs, measure, "iterations", singly=False
        ),
    }


def _paper_rule(samples: Samples, measure: Callable[[Timing], Errors]) -> dict[str, Any]:
    """At K = 20, against the engine at the error that it reaches."""
    predict = partial(Emulator.load(paper_weights(samples.network.name)).predict, refine=False)
    rule = Method((20,), ours(predict, samples.network, samples.inputs(), measure, "iterations").run, measure)
    target = {name: rule.errors(20)[name] for name in ("flows", "heads")}
    return matched({"paper_rule": rule, "engine": engine(samples, measure)}, target, 1)


def _wntr(samples: Samples, measure: Callable[[Timing], Errors]) -> dict[str, Any]:
    """WNTR's simulators have no cheaper setting that matters, since their time goes elsewhere."""
    found = {}
    for name, budget, most in (("EpanetSimulator", 200_000, 8), ("WNTRSimulator", 2_000, 2)):
        few = samples.first(budget // len(samples.network.link_names) if samples.diameters is None else most)
        timing = baselines.simulator(name, few.network, few.demands, few.diameters)
        found[name] = {"samples": timing.samples, "microseconds": 1e6 * timing.seconds / timing.samples}
        found[name] |= measure(timing)
    return found


def _curves(methods: dict[str, Method], rounds: int) -> dict[str, list[tuple[float, float]]]:
    """Microseconds and flow MRAE at every setting."""
    timers = {
        (name, each): partial(method.seconds, each) for name, method in methods.items() for each in method.settings
    }
    times = in_turns(timers, rounds)
    return {
        name: [(1e6 * times[name, each], method.errors(each)["flows"]) for each in method.settings]
        for name, method in methods.items()
    }


def compare(samples: Samples, curves: bool, rounds: int) -> dict[str, Any]:
    """At the error of a converged answer, and for a network of the paper at the errors of its Table 3."""
    network = samples.network
    measure = against_epanet(samples)
    methods = _methods(samples, measure)
    paper = table_3(network.name)

    def chosen(*names: str) -> dict[str, Method]:
        return {name: methods[name] for name in names}

    found: dict[str, Any] = {
        "network": network.name,
        "varies": "demands" if samples.diameters is None else "diameters",
        "samples": len(samples.demands),
        "converged": matched(chosen("engine", "exact", "exact_all_threads", "checked"), CONVERGED, rounds),
    }
    if paper:
        target = {name: paper[name]["mean"] for name in ("flows", "heads")}
        found["paper"] = matched(chosen("engine", "exact", "model", "untrained"), target, rounds)
        found["paper_rule"] = _paper_rule(samples.first(_SLOW_SAMPLES), measure)
        found["wntr"] = _wntr(samples, measure) | {"solve": found["converged"]["exact"]}
    if curves:
        found["curves"] = _curves(chosen("engine", "exact", "model", "untrained"), min(rounds, 3))
    return found
