"""Tables of the learned estimator."""

from typing import Any

from experiments.markdown.common import number, results, source, table, title

Row = dict[str, Any]

_METHODS = {
    "file": "file",
    "interpolation": "interpolation",
    "regression": "regression",
    "gaussian": "`estimate`",
    "bayes": "Bayes' rule",
    "untrained": "untrained",
    "model": "model",
}
_TIMED = "gaussian", "bayes"
_GAIN = "% under Bayes' rule"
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


def _gain(row: Row, other: str) -> str:
    return _percent(1 - row["mae_m"]["model"] / row["mae_m"][other])


def _gain_on_bayes(row: Row) -> str:
    """With two standard errors of the difference."""
    return f"{_gain(row, 'bayes')} ± {_percent(2 * row['standard_error_m'] / row['mae_m']['bayes'])}"


def _seeds(first: Row) -> list[Row]:
    return _rows(first["group"], network=first["network"])


def _beside_bayes() -> list[tuple[Row, Row]]:
    """Each network's first run, and its figures on the further samples."""
    further = {row["network"]: row for row in results("sensors")["bayes"]}
    return [(first, further[first["network"]]) for first in _firsts("main", "l_town")]


def sensor_errors() -> str:
    rows = [
        [f"{_name(row)}; {first['sensors']} sensors", *_metres(row, *_METHODS), _gain_on_bayes(row)]
        for first, row in _beside_bayes()
    ]
    return f"{table(['head error, m', *_METHODS.values(), _GAIN], rows)}\n\n{source('sensors')}"


def sensor_errors_without_faults() -> str:
    rows = []
    for row in _firsts("no_faults"):
        best = min((key for key in _METHODS if key not in ("model", "untrained")), key=row["mae_m"].get)
        rows.append([_name(row), *_metres(row, *_METHODS), _gain(row, best)])
    return table(["head error, m", *_METHODS.values(), "% under the best baseline"], rows)


def sensor_limit() -> str:
    found = results("sensors")["limit"]
    best, model, bayes, gaussian = _metres(found, "best", "model", "bayes", "gaussian")
    return (
        "On the paper's Zhi Jiang, noise hides most faults, and no method can do much better. On "
        f"{found['samples']:,} samples, the best possible estimator, which weights 262,144 simulated cases, has "
        f"{best} m, the model {model}, Bayes' rule {bayes} and `estimate` {gaussian}."
    )


def sensor_errors_under_pressure() -> str:
    keys = ("gaussian", "bayes", "untrained", "model")
    rows = []
    for _, row in _beside_bayes():
        rest = row["without_negative_pressures"]
        if rest["samples"] < row["samples"]:
            share = _percent(rest["samples"] / row["samples"])
            rows.append([_name(row), share, *_metres(rest, *keys), _gain_on_bayes(rest)])
    return table(["head error, m", "% of the samples", *(_METHODS[key] for key in keys), _GAIN], rows)


def sensor_seeds() -> str:
    firsts = _firsts("main", "l_town")
    coverages = [run["coverage"] for first in firsts for run in _seeds(first)]
    errors = [[run["mae_m"]["model"] for run in _seeds(first)] for first in firsts]
    widest = max(max(seeds) / min(seeds) - 1 for seeds in errors)
    margins = "; ".join(f"{_name(first)}, {number(first['margin_m'])} m" for first in firsts)
    return (
        f"On each run's test samples, the 95 % intervals hold {_percent(min(coverages))} to {_percent(max(coverages))} "
        f"% of the heads. Their mean half-widths are: {margins}. Where three seeds were trained, their errors differ "
        f"by at most {_percent(widest)} %."
    )


def sensor_leaks() -> str:
    rows = []
    for _, row in _beside_bayes():
        pair = row["leaks"]["model"], row["leaks"]["bayes"]
        hits = [
            f"{' / '.join(_percent(each[key]) for each in pair)} ({_percent(pair[0][f'{key}_by_chance'])})"
            for key in ("first", "shortlist")
        ]
        rows.append([_name(row), *hits, " / ".join(f"{each['bits']:.2f}" for each in pair)])
    header = ["the model / Bayes' rule", "% of leaks ranked first (by chance)", "% in the first ten (by chance)"]
    return table([*header, "bits gained"], rows)


def sensor_speeds() -> str:
    trainings = {row["network"]: row["training_cpu_seconds"] for row in _firsts("main", "l_town")}
    rows = []
    for row in results("sensors")["timing"]:
        batch = row["batch"]
        single = row["single"]
        times = trainings[row["network"]], batch["model"], batch["gaussian"], batch["bayes"]
        ratios = [f"{number(batch[key] / batch['model'])} ({number(single[key] / single['model'])})" for key in _TIMED]
        rows.append([_name(row), *map(number, times), *ratios])
    header = ["CPU time", "training, s", "model, µs a sample", *(f"{_METHODS[key]}, µs" for key in _TIMED)]
    return table([*header, *(f"{_METHODS[key]} ÷ model" for key in _TIMED)], rows)


def sensor_ablation() -> str:
    runs = {row["variant"]: row for row in _rows("main", "ablation", network="modena")}
    rows = []
    for variant, label in _VARIANTS.items():
        run = runs[variant]
        figures = *_metres(run, "untrained", "model"), _percent(run["coverage"]), f"{run['leaks']['bits']:.2f}"
        rows.append([label, f"{run['parameters']:,}", f"{run['training_cpu_seconds']:.0f}", *figures])
    header = ["on Modena", "parameters", "training, CPU s", "untrained, m", "trained, m", "% in intervals"]
    return table([*header, "bits on leaks"], rows)


def sensor_other_scenarios() -> str:
    rows = []
    for row in results("sensors")["surprises"]:
        trained = _TESTS["faults" if row["group"] == "main" else "no_faults"]
        figures = *_metres(row, "untrained", "model"), _percent(row["coverage"])
        rows.append([_name(row), _TESTS[row["tested"]], trained, *figures])
    return table(["network", "tested", "trained", "untrained, m", "model, m", "% in intervals"], rows)
