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

_SINGLE_CALLS = 256  # which are timed, and whose errors decide their setting


@dataclass(frozen=True)
class Method:
    """`run` times the batch at a setting. `single` is the same method with a call for each sample."""

    settings: tuple[float, ...]
    run: Callable[[Any], Timing]
    measure: Callable[[Timing], Errors]
    single: "Method | None" = None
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
    singly: bool = True,
) -> Method:
    """The whole call is timed, from arrays in to every head and flow out. `option` is `tolerance` or `iterations`."""
    count = len(inputs["demands"])
    rows = [{name: value[i] for name, value in inputs.items()} for i in range(min(count, _SINGLE_CALLS))]

    def run(setting: float) -> Timing:
        found = list[State]()
        call = partial(function, network, **{option: setting})
        with on_threads(threads):
            call(**rows[0])  # what is done once for a network is not on the clock
            spent = seconds(lambda: found.append(call(**inputs)))
        return Timing(spent, count, np.asarray(found[0].heads), np.asarray(found[0].flows))

    def one_by_one(setting: float) -> Timing:
        found = list[State]()
        call = partial(function, network, **{option: setting})
        with on_threads(1):
            spent = seconds(lambda: found.extend(call(**row) for row in rows))
        heads, flows = (np.concatenate([getattr(state, name) for state in found]) for name in ("heads", "flows"))
        return Timing(spent, len(rows), heads, flows)

    settings = TOLERANCES if option == "tolerance" else ITERATIONS
    return Method(settings, run, measure, Method(settings, one_by_one, measure) if singly else None)


def matched(methods: Mapping[str, Method], target: Errors, rounds: int) -> dict[str, dict[str, Any]]:
    """Each method's setting, errors and microseconds per sample. NAME_single is NAME with a call for each sample."""
    methods = {**methods, **{f"{name}_single": method.single for name, method in methods.items() if method.single}}
    settings = {name: method.cheapest(target) for name, method in methods.items()}
    times = in_turns({name: partial(method.seconds, settings[name]) for name, method in methods.items()}, rounds)
    return {
        name: {"setting": setting, **methods[name].errors(setting), "microseconds": 1e6 * times[name]}
        for name, setting in settings.items()
    }
