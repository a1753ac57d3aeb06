"""Every rule and control that we ship, on `benchmark=forward`.

`--rows NAME...` measures only those rows, and keeps the others as they are recorded.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from experiments.common import Experiment, start
from pignn_lightning.emulator import load_rule
from pignn_lightning.evaluation.benchmark.exact import ExactSolver
from pignn_lightning.evaluation.benchmark.scoring import Result, run_suite
from pignn_lightning.evaluation.benchmark.suite import FORWARD, ShiftedSamples, Suite, trials
from pignn_lightning.evaluation.published import TITLES
from pignn_lightning.model.conjugate import ConjugateRule
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.model.weights import paper_weights

_QUICK = replace(FORWARD, scored=("Jilin",), beyond_pipes=("Net3",), shifts=FORWARD.shifts[:1], samples=4)
_PAPERS = "hanoi", "zhijiang"  # the smallest and the largest of the networks that `weights=paper` has a model for


@dataclass(frozen=True)
class Row:
    rule: str
    weights: str
    make: Callable[[Experiment], UpdateRule]


def _untrained(like: UpdateRule) -> UpdateRule:
    torch.manual_seed(0)
    return type(like)(**like.settings)


def _trained_by_default(experiment: Experiment) -> UpdateRule:
    return load_rule(experiment.run("train", "projected", "network=zhijiang")["model_file"])


def _papers(network: str, experiment: Experiment | None = None) -> UpdateRule:
    return load_rule(paper_weights(network))


#: In the order of the docs' table.
ROWS = {
    "shipped": Row("warm", "`shipped`, from synthetic networks", lambda _: load_rule(None)),
    "warm_untrained": Row("warm", "`untrained`", lambda _: _untrained(load_rule(None))),
    "warm_conjugate": Row("warm", "`conjugate`", lambda _: ConjugateRule(warm=True)),
    "projected": Row("projected", "from `make train`, on Zhi Jiang", _trained_by_default),
    "projected_untrained": Row("projected", "`untrained`", lambda _: ProjectedRule()),
    "conjugate": Row("projected", "`conjugate`", lambda _: ConjugateRule()),
    "routed": Row("routed", "`routed`, from synthetic networks", lambda _: load_rule("routed")),
    "routed_untrained": Row("routed", "`untrained`", lambda _: _untrained(load_rule("routed"))),
    **{f"paper_{name}": Row("paper", f"`paper`, from {TITLES[name]}", partial(_papers, name)) for name in _PAPERS},
    "paper_untrained": Row("paper", "untrained, at that size", lambda _: _untrained(_papers("hanoi"))),
    "exact": Row("", "the exact solver, converged", lambda _: ExactSolver()),
}


def _measured(rule: UpdateRule, suite: Suite, every: list[ShiftedSamples]) -> dict[str, Any]:
    """Times are over that of the exact solver in the same run, so that rows from different runs can be compared."""
    result = run_suite(rule.eval(), suite, every)
    scored = [trial for trial in every if trial.network in suite.scored and trial.network not in result.refused]
    solver = result if isinstance(rule, ExactSolver) else run_suite(ExactSolver(), suite, scored)
    summary = result.summary()
    return {
        **{key: summary[key] for key in ("version", "score", "score_beyond_pipes", "floor", "scored_without")},
        "parameters": sum(weight.numel() for weight in rule.parameters()),
        "by_iterations": {k: result.error(scored=True, iterations=k) for k in suite.iterations},
        "by_network": {name: result.error(network=name) for name in suite.scored + suite.beyond_pipes},
        "by_shift": {shift.name: result.error(scored=True, shift=shift.name) for shift in suite.shifts},
        "time_over_solver": {k: _time(result, iterations=k) / _time(solver) for k in suite.iterations},
        "solver_us": _time(solver),
    }


def _time(result: Result, **values: Any) -> float:
    microseconds = result.microseconds(scored=True, **values)
    assert microseconds is not None
    return microseconds


def _recorded(path: Path) -> dict[str, Any]:
    """The rows of this version of the suite."""
    rows = json.loads(path.read_text(encoding="utf-8"))["rows"] if path.exists() else {}
    return {name: row for name, row in rows.items() if row["version"] == FORWARD.version}


def forward(experiment: Experiment, names: Sequence[str] = ()) -> None:
    """Score every rule and control on the benchmark, or with --rows NAME... only those."""
    torch.set_num_threads(1)
    suite = _QUICK if experiment.quick else FORWARD
    usual = ["shipped", "conjugate"] if experiment.quick else list(ROWS)
    every = trials(suite)
    rows = _recorded(experiment.results / "forward.json") if names else {}

    def measured(name: str) -> dict[str, Any]:
        return _measured(ROWS[name].make(experiment), suite, every)

    for name in names or usual:
        rows[name] = experiment.part(name, partial(measured, name))
    experiment.save(rows={name: rows[name] for name in ROWS if name in rows})


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.forward", add_help=False, allow_abbrev=False)
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=[])
    options, others = parser.parse_known_args(arguments)
    body = partial(forward, names=options.rows)
    body.__doc__ = forward.__doc__
    start("forward", body, others)


if __name__ == "__main__":
    main()
