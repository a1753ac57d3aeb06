"""Speeds at equal error: each method runs at its cheapest setting that meets a target on the timed samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from experiments.benchmark.baselines import ONE_STEP, Timing
from experiments.benchmark.clock import in_turns, on_threads, seconds
from pignn_lightning import Network, State

Errors = dict[str, float]

BATCH = 1024  # samples
#: The target of a converged answer, on Σ|error| / Σ|flow| over the batch. The engine cannot do much better everywhere.
CONVERGED = {"total": 1e-5}
#: Settings, from the cheapest on.
ACCURACIES = ONE_STEP, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6
TOLERANCES = 1.0, 3e-1, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-8, 1e-10
ITERATIONS = 1, 2, 3, 4, 5, 6, 7, 8, 10, 20

_SINGLE_CALLS = 48


@dataclass(frozen=True)
class Method:
    """`run` times the batch at a setting, and `single` gives the seconds per call with one sample in each."""

    settings: tuple[float, ...]
    run: Callable[[Any], Timing]
    measure: Callable[[Timing], Errors]
    single: Callable[[Any], float] | None = None
    known: dict[float, Errors] = field(default_factory=dict)

    def errors(self, setting: float) -> Errors:
        if setting not in self.known:
            self.known[setting] = self.measure(self.run(setting))
        return self.known[setting]

    def cheapest(self, target: Errors) -> float:
        for setting in self.settings:
            if all(self.errors(setting)[name] <= most for name, most in target.items()):
                return setting
        raise ArithmeticError(f"no setting meets {target}; the errors are {self.known}")

    def seconds(self, setting: float) -> float:
        """For each sample of the batch."""
        timing = self.run(setting)
        return timing.seconds / timing.samples


def ours(
    function: Callable[..., State],
    network: Network,
    inputs: dict[str, Any],
    measure: Callable[[Timing], Errors],
    option: str,
    threads: int = 1,
) -> Method:
    """The whole call is timed, from arrays in to every head and flow out. `option` is `tolerance` or `iterations`."""
    count = len(inputs["demands"])
    rows = [{name: value[i] for name, value in inputs.items()} for i in range(min(count, _SINGLE_CALLS))]

    def run(setting: float) -> Timing:
        found, call = list[State](), partial(function, network, **{option: setting})
        with on_threads(threads):
            call(**rows[0])  # what is done once for a network is not on the clock
            spent = seconds(lambda: found.append(call(**inputs)))
        return Timing(spent, count, np.asarray(found[0].heads), np.asarray(found[0].flows))

    def single(setting: float) -> float:
        with on_threads(1):
            return seconds(lambda: [function(network, **row, **{option: setting}) for row in rows]) / len(rows)

    return Method(TOLERANCES if option == "tolerance" else ITERATIONS, run, measure, single)


def matched(methods: Mapping[str, Method], target: Errors, rounds: int) -> dict[str, dict[str, Any]]:
    """Each method's setting, errors and microseconds per sample: in the batch, and for ours in a call of its own."""
    settings = {name: method.cheapest(target) for name, method in methods.items()}
    timers: dict[tuple[str, str], Callable[[], float]] = {}
    for name, method in methods.items():
        timers[name, "microseconds"] = partial(method.seconds, settings[name])
        if method.single:
            timers[name, "single_microseconds"] = partial(method.single, settings[name])
    found = {name: {"setting": setting, **methods[name].errors(setting)} for name, setting in settings.items()}
    for (name, key), spent in in_turns(timers, rounds).items():
        found[name][key] = 1e6 * spent
    return found
