"""Tables of the learned estimator."""

from typing import Any

from experiments.markdown.common import number, results, source, table, title

Row = dict[str, Any]

_BASELINES = {"file": "file", "interpolation": "interpolation", "regression": "regression", "gaussian": "`estimate`"}
_NETWORKS = {"zhijiang_published": "Zhi Jiang, as published", "zhijiang": "Zhi Jiang, the paper's"}
_VARIANTS = {
    "0": "`model=corrected`, the default",
    "physics": "the default with `loss=sensors_physics`",
    "plain": "`model=plain`",
    "graph": "`model=graph`",
    "gatres": "`model=gatres`",
}
_TESTS = {"faults": "with faults", "no_faults": "without faults", "no_states": "with faults, and no states given"}


def _rows(*groups: str, network: str | None = None) -> list[Row]:
    return [row for row in results("sensors")["rows"] if row["group"] in groups and network in (None, row["network"])]


def _firsts(*groups: str) -> list[Row]:
    return [row for row in _rows(*groups) if row["variant"] == "0"]


def _name(row: Row) -> str:
    return _NETWORKS.get(row["network"], title(row["network"]))


def _metres(row: Row, *keys: str) -> list[str]:
    return [number(row["mae_m"][key], 3) for key in keys]


def _percent(share: float) -> str:
    return f"{100 * share:.1f}"


def _gain(row: Row, beside: Row) -> str:
    """Under the best of the baselines that were measured in `beside`."""
    best = min(error for key, error in beside["mae_m"].items() if key in _BASELINES)
    return _percent(1 - row["mae_m"]["model"] / best)


def _seeds(first: Row) -> list[Row]:
    return _rows(first["group"], network=first["network"])


def _beside_baselines(firsts: list[Row], labels: list[str]) -> str:
    rows = []
    for first, label in zip(firsts, labels, strict=True):
        runs = _seeds(first)
        errors, gains = [_metres(run, "model")[0] for run in runs], [_gain(run, first) for run in runs]
        rows.append([label, *_metres(first, *_BASELINES, "untrained"), " / ".join(errors), " / ".join(gains)])
    return table(["head error, m", *_BASELINES.values(), "untrained", "model", "% under the best baseline"], rows)


def sensor_errors() -> str:
    firsts = _firsts("main", "l_town")
    labels = [f"{_name(row)}; {row['sensors']} sensors" for row in firsts]
    return f"{_beside_baselines(firsts, labels)}\n\n{source('sensors')}"


def sensor_errors_without_faults() -> str:
    firsts = _firsts("no_faults")
    return _beside_baselines(firsts, [_name(row) for row in firsts])


def sensor_limit() -> str:
    found = results("sensors")["limit"]
    errors = found["mae_m"]
    names = {"gaussian": "`estimate`", "model": "the model", "best": "the best possible estimator"}
    rows = [[name, *_metres(found, key), _percent(1 - errors[key] / errors["gaussian"])] for key, name in names.items()]
    return table([f"on {found['samples']:,} further samples", "head error, m", "% under `estimate`"], rows)


def sensor_errors_under_pressure() -> str:
    rows = [
        [_name(row), _percent(row["share"]), *_metres(row, "gaussian", "untrained", "model"), _gain(row, row)]
        for row in results("sensors")["pressurised"]
    ]
    return table(["head error, m", "% of the samples", "`estimate`", "untrained", "model", "% under `estimate`"], rows)


def sensor_intervals_and_leaks() -> str:
    rows = []
    for first in _firsts("main", "l_town"):
        leaks, coverage = first["leaks"], " / ".join(_percent(run["coverage"]) for run in _seeds(first))
        hits = [f"{_percent(leaks[key])} ({_percent(leaks[f'{key}_by_chance'])})" for key in ("first", "shortlist")]
        rows.append([_name(first), coverage, number(first["margin_m"]), *hits, f"{leaks['bits']:.2f}"])
    header = ["network", "% of heads in their intervals", "mean margin, m", "% of leaks ranked first (by chance)"]
    return table([*header, "% in the first ten (by chance)", "bits gained"], rows)


def sensor_speeds() -> str:
    trainings = {row["network"]: row["training_cpu_seconds"] for row in _firsts("main", "l_town")}
    rows = []
    for row in results("sensors")["timing"]:
        batch, single = row["batch"], row["single"]
        times = trainings[row["network"]], batch["model"], batch["gaussian"]
        rows.append([_name(row), *map(number, times), *(number(t["gaussian"] / t["model"]) for t in (batch, single))])
    header = ["CPU time", "training, s", "model, µs a sample", "`estimate`, µs a sample", "ratio"]
    return table([*header, "ratio, one sample at a time"], rows)


def sensor_ablation() -> str:
    runs, rows = {row["variant"]: row for row in _rows("main", "ablation", network="modena")}, []
    for variant, label in _VARIANTS.items():
        run = runs[variant]
        figures = *_metres(run, "untrained", "model"), _percent(run["coverage"]), f"{run['leaks']['bits']:.2f}"
        rows.append([label, f"{run['parameters']:,}", f"{run['training_cpu_seconds']:.0f}", *figures])
    header = ["on Modena", "parameters", "training, CPU s", "untrained, m", "trained, m", "% in intervals"]
    return table([*header, "bits on leaks"], rows)


def sensor_surprises() -> str:
    rows = []
    for row in results("sensors")["surprises"]:
        trained = _TESTS["faults" if row["group"] == "main" else "no_faults"]
        figures = *_metres(row, "untrained", "model"), _percent(row["coverage"])
        rows.append([_name(row), _TESTS[row["tested"]], trained, *figures])
    return table(["network", "tested", "trained", "untrained, m", "model, m", "% in intervals"], rows)
