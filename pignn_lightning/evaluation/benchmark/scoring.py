"""Running a rule on the benchmark: the error and the time of each case, and the score."""

import re
import time
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass
from pathlib import PurePath
from statistics import geometric_mean
from typing import Any

import torch
from tqdm import tqdm

from pignn_lightning.data.batches import problem_of
from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.benchmark.suite import ShiftedSamples, Suite, file_name
from pignn_lightning.evaluation.settings import EVALUATION
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.network.network import Network


@dataclass(frozen=True)
class CaseScore:
    """This is a rule's result on one network, under one shift and at one K."""

    network: str
    shift: str
    iterations: int
    scored: bool  # whether it is part of `score`, rather than of `score_beyond_pipes`
    trained_on_network: bool
    samples: int  # the number of samples that EPANET solved
    mrae_flows_percent: float
    mrae_heads_percent: float
    floor_percent: float  # a smaller flow error counts as this
    cpu_us_per_sample: float


@dataclass(frozen=True)
class Result:
    suite: Suite
    cases: list[CaseScore]
    refused: dict[str, str]  # the rule's reason, for each network that it does not take

    def where(self, **values: Any) -> list[CaseScore]:
        return [case for case in self.cases if all(getattr(case, key) == value for key, value in values.items())]

    def error(self, **values: Any) -> float | None:
        """Return the geometric mean of the flow errors of the cases with these values, each held between floor and
        ceiling.
        """
        errors = [max(case.mrae_flows_percent, case.floor_percent) for case in self.where(**values)]
        # NaN counts as the ceiling too.
        return _mean([error if error < self.suite.ceiling else self.suite.ceiling for error in errors])

    def microseconds(self, **values: Any) -> float | None:
        """Return the geometric mean of the CPU time for a sample, over the cases with these values."""
        return _mean([case.cpu_us_per_sample for case in self.where(**values)])

    @property
    def score(self) -> float:
        score = self.error(scored=True)
        assert score is not None
        return score

    def summary(self) -> dict[str, Any]:
        """Return what `metrics.json` has under `benchmark`."""
        return {
            "name": self.suite.name,
            "version": self.suite.version,
            "score": self.score,
            "score_beyond_pipes": self.error(scored=False),
            "floor": _mean([case.floor_percent for case in self.where(scored=True)]),
            "refused": self.refused,
            "scored_without": [name for name in self.suite.scored if name in self.refused],
            "cases": [asdict(case) for case in self.cases],
        }


@torch.no_grad()
def run_suite(rule: UpdateRule, suite: Suite, trials: list[ShiftedSamples], trained_on: Collection[str] = ()) -> Result:
    """Measure a rule on every case.

    `trained_on` has the names or the paths of the networks that trained the rule's weights.
    """
    reasons = {trial.network: _refusal(rule, trial.batch.network) for trial in trials}
    refused = {network: reason for network, reason in reasons.items() if reason}
    if refused.keys() >= set(suite.scored):
        raise InputError(f"This rule takes none of the networks that make the score. {refused[suite.scored[0]]}")
    seen = set(map(_plain_name, trained_on))
    taken = [trial for trial in trials if trial.network not in refused]
    cases: list[CaseScore] = []
    for trial in tqdm(taken, desc="Benchmark", unit="batch", delay=2, disable=None, leave=False):
        cases += _cases(rule, suite, trial, _plain_name(file_name(trial.network)) in seen)
    return Result(suite, cases, refused)


def _refusal(rule: UpdateRule, network: Network) -> str | None:
    try:
        rule.check(network)
    except InputError as error:
        return str(error) or "It gives no reason."
    return None


def _plain_name(network: str) -> str:
    """Return a name that is the same for a config, a file and a path, such as l_town, L-TOWN
    and networks/L-TOWN.inp.
    """
    return re.sub(r"[\W_]", "", PurePath(network).name.casefold().removesuffix(".inp"))


def _cases(rule: UpdateRule, suite: Suite, trial: ShiftedSamples, trained_on_network: bool) -> Iterable[CaseScore]:
    problem = problem_of(trial.batch)
    rule(problem, 1)  # what is done once for a network, such as finding its own state, stays off the clock
    for iterations in suite.iterations:
        estimate, seconds = _timed(rule, problem, iterations)
        yield CaseScore(
            network=trial.network,
            shift=trial.shift,
            iterations=iterations,
            scored=trial.network in suite.scored,
            trained_on_network=trained_on_network,
            samples=int(trial.solved.sum()),
            mrae_flows_percent=trial.error(estimate, "flows"),
            mrae_heads_percent=trial.error(estimate, "heads"),
            floor_percent=trial.floor,
            cpu_us_per_sample=1e6 * seconds / suite.samples,
        )


def _timed(rule: UpdateRule, problem: Problem, iterations: int) -> tuple[FlowEstimate, float]:
    """Return the first call's estimate, and the mean CPU time of a call in seconds."""
    began = time.process_time()
    estimate = rule(problem, iterations)
    calls = 1
    while time.process_time() - began < EVALUATION.least_timed:
        rule(problem, iterations)
        calls += 1
    return estimate, (time.process_time() - began) / calls


def _mean(values: list[float]) -> float | None:
    return geometric_mean(values) if values else None
