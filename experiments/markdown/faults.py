"""The docs' tables of `estimate --faults`."""

from statistics import geometric_mean
from typing import Any

from experiments.markdown.common import number, results, source, table, title

Row = dict[str, Any]


def _by_network() -> dict[str, list[Row]]:
    """Each network's seeds, which have equally many samples."""
    groups: dict[str, list[Row]] = {}
    for row in results("faults")["rows"]:
        groups.setdefault(row["network"], []).append(row)
    return groups


def _mean(seeds: list[Row], *keys: str) -> float:
    values: list[Any] = seeds
    for key in keys:
        values = [value[key] for value in values]
    return float(sum(values) / len(values))


def _ratio(seeds: list[Row], samples: str) -> float:
    return _mean(seeds, samples, "bayes", "error") / _mean(seeds, samples, "plain", "error")


def _change(ratio: float) -> str:
    return f"{100 * (ratio - 1):+.1f}"


def overall_ratio(samples: str) -> float:
    """The head error with `--faults` over that without, as a geometric mean over the networks."""
    return geometric_mean(_ratio(seeds, samples) for seeds in _by_network().values())


def _comparison(samples: str) -> str:
    rows = []
    for name, seeds in _by_network().items():
        errors = [number(_mean(seeds, samples, method, "error"), 3) for method in ("plain", "bayes")]
        ratios = [_ratio([row], samples) for row in seeds]
        change = f"{_change(_ratio(seeds, samples))} ({_change(min(ratios))} to {_change(max(ratios))})"
        shares = ("plain", "heads_held"), ("bayes", "heads_held"), ("bayes", "flows_held")
        held = [f"{100 * _mean(seeds, samples, *keys):.1f}" for keys in shares]
        rows.append([title(name), sum(row[samples]["samples"] for row in seeds), *errors, change, *held])
    rows.append(["geometric mean", "", "", "", _change(overall_ratio(samples)), "", "", ""])
    header = ["head error (m)", "samples", "plain", "`--faults`", "change (%)", "heads held, plain (%)"]
    every = results("faults")["rows"]
    plain, bayes = (sum(row[samples][method]["unconverged"] for row in every) for method in ("plain", "bayes"))
    failures = f"Rows that did not converge count like any other: {plain} plain, and {bayes} with `--faults`."
    return f"{table([*header, 'heads held (%)', 'flows held (%)'], rows)}\n\n{failures}"


def faults_accuracy() -> str:
    return f"{_comparison('faulty')} {source('faults')}"


def faults_without_any() -> str:
    return _comparison("sound")


def faults_found() -> str:
    found = results("faults")
    rows = []
    times = {row["network"]: row for row in found["timing"]}
    for name, seeds in _by_network().items():
        listed = [f"{100 * _mean(seeds, 'faulty', 'bayes', kind, 'listed'):.0f}" for kind in ("leak", "closure")]
        seconds = [number(times[name][method]) for method in ("plain", "bayes")]
        rows.append([title(name), seeds[0]["pumps"], seeds[0]["loggers"], *listed, *seconds])
    header = ["network", "pumps", "loggers", "leak among the five listed (%)", "closure among the five listed (%)"]
    named = [
        row[each]["bayes"][kind]
        for row in found["rows"]
        for each in ("faulty", "sound")
        for kind in ("leak", "closure")
    ]
    confident, right = (sum(each[key] for each in named) for key in ("confident", "confident_and_right"))
    sure = f"In all these samples, {confident} pipes were given a chance over 90 %, and {right} of them had the fault."
    return f"{table([*header, 's a sample, plain', 's a sample, `--faults`'], rows)}\n\n{sure}"
