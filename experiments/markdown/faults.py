"""The docs' tables of `estimate --faults`."""

from statistics import geometric_mean
from typing import Any

from experiments.markdown.common import number, results, source, table, title

Row = dict[str, Any]


def _by_network() -> dict[str, list[Row]]:
    """Return each network's seeds, which have equally many samples."""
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
    """Return the head error with `--faults` over that without, as a geometric mean over the networks."""
    return geometric_mean(_ratio(seeds, samples) for seeds in _by_network().values())


def _failures(samples: str) -> str:
    rows = results("faults")["rows"]
    plain, bayes = (sum(row[samples][method]["unconverged"] for row in rows) for method in ("plain", "bayes"))
    if not plain and not bayes:
        return "Every row converged."
    return f"Rows that did not converge count like any other: {plain} plain, and {bayes} with `--faults`."


def faults_accuracy() -> str:
    samples = "faulty"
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
    return f"{table([*header, 'heads held (%)', 'flows held (%)'], rows)}\n\n{_failures(samples)} {source('faults')}"


def faults_without_any() -> str:
    networks = _by_network()
    ratios = {name: _ratio(seeds, "sound") for name, seeds in networks.items()}
    worst = max(ratios, key=ratios.__getitem__)
    held = [100 * _mean(seeds, "sound", "bayes", "heads_held") for seeds in networks.values()]
    return (
        f"**With no fault, `--faults` costs accuracy.** Its error changes by {_change(overall_ratio('sound'))} % as a "
        f"geometric mean, from {_change(min(ratios.values()))} % to {_change(ratios[worst])} % on {title(worst)}. Its "
        f"intervals are too wide, and hold {min(held):.1f} to {max(held):.1f} % of the heads. {_failures('sound')}"
    )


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
