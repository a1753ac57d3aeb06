"""Tables of the routed rule."""

import statistics
from typing import Any

from experiments.markdown.common import number, results, table, title
from experiments.routed import ITERATIONS

_QUANTITIES = {"flows": "flows", "heads": "heads", "demands_f2": "demands d̃"}


def _title(network: str) -> str:
    return title(network).removesuffix(" including water quality")


def _beside(trained: dict[str, float], untrained: dict[str, float], quantity: str = "flows") -> str:
    return f"{number(trained[quantity])} ({number(untrained[quantity])})"


def headline_rows() -> list[list[Any]]:
    """For the README's table of accuracy."""

    def cell(row: Any) -> str:
        trained, *controls = (number(row[key]["10"]["flows"]) for key in ("shipped", "untrained", "conjugate"))
        return f"{trained} ({'; '.join(controls)})"

    return [["the routed rule (`make routed`)", 10, *map(cell, results("routed")["table_3"])]]


def routed_table_3() -> str:
    networks = results("routed")["table_3"]
    rows = []
    for quantity, label in _QUANTITIES.items():
        rows.append([label, *(_beside(row["shipped"]["10"], row["untrained"]["10"], quantity) for row in networks)])
    for k in (10, 20):
        rows.append([f"flows of three seeds, K = {k}", *(_over_seeds(row, k) for row in results("routed")["seeds"])])
    header = ["MRAE in % at K = 10: trained (untrained)", *(_title(row["network"]) for row in networks)]
    return table(header, rows)


def _over_seeds(row: Any, iterations: int) -> str:
    errors = [seed[str(iterations)]["flows"] for seed in row["seeds"]]
    return " to ".join(dict.fromkeys((number(min(errors)), number(max(errors)))))


def routed_unseen() -> str:
    networks = results("routed")["unseen"]
    columns = [*((str(k), "flows") for k in ITERATIONS), ("10", "flows_solve")]

    def gain(k: str, quantity: str) -> str:
        ratios = (row["untrained"][k][quantity] / row["shipped"][k][quantity] for row in networks)
        return f"**{number(statistics.geometric_mean(ratios))}**"

    rows = [
        [
            _title(row["network"]),
            *(_beside(row["shipped"][k], row["untrained"][k], quantity) for k, quantity in columns),
            number(row["conjugate"]["10"]["flows"]),
        ]
        for row in networks
    ]
    rows.append(["untrained ÷ trained, geometric mean", *(gain(*column) for column in columns), ""])
    header = [*(f"K = {k}" for k in ITERATIONS), "K = 10, against `solve`", "conjugate gradients, K = 10"]
    return table(["flow MRAE in %: trained (untrained)", *header], rows)


def routed_ablation() -> str:
    rows = [
        [row["variant"], *(_beside(row["trained"][str(k)], row["untrained"][str(k)]) for k in ITERATIONS)]
        for row in results("routed")["ablation"]
    ]
    return table(["flow MRAE on KL in %: with f1 (without)", *(f"K = {k}" for k in ITERATIONS)], rows)


def routed_scaling() -> str:
    found = results("routed")
    rows = [
        [
            f"{row['pipes']:,}",
            number(1e3 * row["seconds"]),
            number(1e6 * row["seconds"] / row["pipes"]),
            number(1e3 * gigabytes),
            number(1e6 * gigabytes / row["pipes"]),
            number(row["flows_10"]),
            number(row["flows_20"]),
        ]
        for row, gigabytes in zip(found["scaling"], found["memory"], strict=True)
    ]
    header = [
        "pipes",
        "an iteration, ms",
        "µs a pipe",
        "peak memory, MB",
        "kB a pipe",
        "flow MRAE in %, K = 10",
        "K = 20",
    ]
    return table(header, rows)


def routed_training() -> str:
    found = results("routed")
    minutes = max(run["cpu_seconds"] for run in found["training"]) / 60
    memory = max(run["peak_gb"] for run in found["training"])
    return (
        f"f1 has {found['parameters']:,} weights. The slowest of three runs took {minutes:.0f} minutes of one core's "
        f"time and {memory:.1f} GB, on {found['hardware']}."
    )
