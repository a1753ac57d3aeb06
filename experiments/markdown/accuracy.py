"""Tables of errors."""

import statistics
from itertools import starmap
from typing import Any

from experiments.forward import ROWS
from experiments.generalisation import TELLING
from experiments.markdown.common import number, results, source, spread, table, title
from experiments.markdown.routed import headline_rows
from experiments.paper_cpu import VARIANT_EPOCHS, VARIANT_NETWORK
from pignn_lightning.evaluation import published
from pignn_lightning.wording import joined

_QUANTITIES = {
    "flows": "flows",
    "heads": "heads",
    "demands": "demands d̂",
    "demands_f2": "demands d̃",
    "epanet_demands": "EPANET's demands",
}
_CONTROLLED = ("flows", "heads", "demands_f2")  # The tables show the controls for these quantities.
_CONTROLS = {"untrained": "untrained", "conjugate": "conjugate gradients"}


def _runs(scenarios: str) -> list[Any]:
    return [row for row in results("tables")["table_3"] if row["scenarios"] == scenarios]


def _paper(network: str, quantity: str, part: str = "mrae_percent") -> str:
    entry = published.table_3(network, part).get(quantity)
    return "-" if entry is None else f"{entry['mean']:g} ± {entry['std']:g}"


def table_2() -> str:
    rows = results("tables")["table_2"]
    return table(
        ["", *map(title, rows)],
        [
            *([key, *(row[key] for row in rows.values())] for key in ("nodes", "links", "reservoirs", "diameter")),
            ["degree (min, mean, max)", *("{}, {:.2f}, {}".format(*row["degree"]) for row in rows.values())],
        ],
    )


def _errors(runs: list[Any], quantity: str) -> list[str]:
    """The mean error of each run, with those of its controls."""
    return [_beside(run["mrae_percent"][quantity]["mean"], *(run[key][quantity] for key in _CONTROLS)) for run in runs]


def table_3() -> str:
    runs = _runs("paper")
    rows = []
    for quantity, label in _QUANTITIES.items():
        rows.append([label, *(spread(run["mrae_percent"][quantity]) for run in runs)])
        if quantity in _CONTROLLED:
            rows.append(["controls", *("; ".join(number(run[key][quantity]) for key in _CONTROLS) for run in runs)])
        if quantity != "demands_f2":
            rows.append(["*paper*", *(f"*{_paper(run['network'], quantity)}*" for run in runs)])
    best = "mrae_percent_best_95"
    rows += [
        ["flows, best 95 %", *(spread(run[best]["flows"]) for run in runs)],
        ["*paper*", *(f"*{_paper(run['network'], 'flows', best)}*" for run in runs)],
        ["flows left out", *(f"{run['entries_left_out']['flows']:,}" for run in runs)],
    ]
    shown = table(["", *(title(run["network"]) for run in runs)], rows)
    return f"{shown}\n\n{_worst(runs)} {source('tables')}"


def _worst(runs: list[Any]) -> str:
    head = number(max(run["worst_head_error_m"] for run in runs))
    flow = number(max(run["worst_flow_error_m3s"] for run in runs))
    of_f2 = max(run["conformity"] for run in runs)
    of_model = max(run["conformity_model_flows"] for run in runs)
    return (
        f"The worst errors are {head} m and {flow} m³/s, and the conformity C is at most {of_f2:.0f} for q̃ and "
        f"{of_model:.0f} for q̂."
    )


def table_3_wide() -> str:
    runs = _runs("wide")
    rows = [[_QUANTITIES[quantity], *_errors(runs, quantity)] for quantity in _CONTROLLED]
    return f"{table(['', *(title(run['network']) for run in runs)], rows)}\n\n{_worst(runs)}"


def training() -> str:
    costs = [run["training"] for run in _runs("paper")]
    seconds = [cost["seconds"] for cost in costs]
    memory = max(cost["peak_gb"] for cost in costs)
    return f"With the defaults, `train` takes {min(seconds):.0f} to {max(seconds):.0f} s and up to {memory:.2f} GB."


def _beside(trained: float, untrained: float, conjugate: float) -> str:
    return f"{number(trained)} ({number(untrained)}; {number(conjugate)})"


def _against_control(row: Any, weights: str, iterations: int, quantity: str = "flows") -> str:
    return _beside(*(row[name][str(iterations)][quantity] for name in (weights, *_CONTROLS)))


def headline_accuracy() -> str:
    runs = _runs("paper")
    shipped = [
        next(row for row in results("generalisation")["networks"] if row["network"] == r["network"]) for r in runs
    ]
    theirs = [row for row in results("paper_cpu")["runs"] if row["seed"] == 0]

    rows = [
        ["the paper's Table 3", 20, *(published.table_3(run["network"])["flows"]["mean"] for run in runs)],
        ["its rule, by our recipe (`make paper_cpu`)", 20, *_errors(theirs, "flows")],
        ["our default rule (`make tables`)", 20, *_errors(runs, "flows")],
        [
            "the shipped model (`make generalisation`)",
            TELLING,
            *(_against_control(r, "shipped", TELLING) for r in shipped),
        ],
        ["", 20, *(_against_control(row, "shipped", 20) for row in shipped)],
        *headline_rows(),
    ]
    shown = table(["trained (untrained; conjugate gradients)", "K", *(title(run["network"]) for run in runs)], rows)
    return f"{shown}\n\nMeasured on {results('tables')['hardware']}."


def paper_cpu() -> str:
    def cell(run: Any, quantity: str) -> str:
        ours = run["mrae_percent"][quantity]["mean"]
        theirs = published.table_3(run["network"])[quantity]["mean"]
        return f"{number(ours)} *({theirs:g})*" if ours < theirs else f"**{number(ours)}** *({theirs:g})*"

    runs = results("paper_cpu")["runs"]
    quantities = ("flows", "heads", "demands")
    rows = [
        [
            title(run["network"]),
            run["seed"],
            run["epochs"],
            f"{run['seconds'] / 60:.0f}",
            *(cell(run, q) for q in quantities),
            *(number(run[key]["flows"]) for key in _CONTROLS),
        ]
        for run in runs
    ]
    header = ["network", "seed", "epochs", "minutes", *(_QUANTITIES[name] for name in quantities)]
    header += [f"flows, {name}" for name in _CONTROLS.values()]
    size = f"{runs[0]['parameters']:,} parameters, {runs[0]['samples']:,} samples."
    return f"{table(header, rows)}\n\n{size} {source('paper_cpu')}"


def paper_recipe() -> str:
    rows = [
        [row["variant"], *(number(row[q]) for q in ("flows", "heads", "demands"))]
        for row in results("paper_cpu")["variants"]
    ]
    return table([f"{title(VARIANT_NETWORK)}, {VARIANT_EPOCHS} epochs", "flows", "heads", "demands d̂"], rows)


def baselines() -> str:
    found = results("baselines")
    groups = dict[tuple[str, bool], list[Any]]()
    for row in found["rows"]:
        groups.setdefault((row["model"], row["supervised"]), []).append(row)
    rows = [
        [
            {"projected": "the paper's", "gat": "GATv2"}[model],
            "EPANET's flows (supervised)" if supervised else "physics",
            f"{runs[0]['parameters']:,}",
            f"{statistics.median(run['seconds'] for run in runs):.0f} s",
            _seeds([run["flows"] for run in runs]),
        ]
        for (model, supervised), runs in groups.items()
    ]
    for key, name in _CONTROLS.items():
        rows.append([f"none: {name}", "nothing", "0", "-", number(found["rows"][0][key])])
    header = ["f1", "trained on", "parameters", "whole command", f"flow MRAE (%), K = {found['iterations']}"]
    return f"{table(header, rows)}\n\n{found['epochs']} epochs each. {source('baselines')}"


def _seeds(errors: list[float]) -> str:
    middle = number(statistics.median(errors))
    return middle if len(errors) == 1 else f"{middle} ({number(min(errors))} to {number(max(errors))})"


def robustness() -> str:
    found = results("robustness")
    tables = []
    for noise, label in (("diameter", "σ of diameters"), ("junction", "σ of each demand")):
        rows = dict[str, list[Any]]()
        for row in (row for row in found["rows"] if row["noise"] == noise):
            rows.setdefault(row["model"], []).append(row)
        header = [label, *(f"{row['sigma']:.2g}" for row in next(iter(rows.values())))]
        cells = []
        for name, each in rows.items():
            cells += [
                [shown, *(number(row[key]) for row in each)] for key, shown in ({"trained": name} | _CONTROLS).items()
            ]
        tables.append(table(header, cells))
    return "\n\n".join([*tables, f"{found['samples']:,} samples for each figure. {source('robustness')}"])


def ablation() -> str:
    found = results("ablation")
    errors = {(row["variant"], row["network"], k): seeds for row in found["rows"] for k, seeds in row["flows"].items()}
    variants, networks, ks = (list(dict.fromkeys(key[i] for key in errors)) for i in range(3))
    columns = [(network, k) for k in ks for network in networks]

    rows = [[variant, *(_seeds(errors[variant, *column]) for column in columns)] for variant in variants]
    header = ["flow MRAE (%)", *(f"{title(network)}, K = {k}" for network, k in columns)]
    return f"{table(header, rows)}\n\n{found['epochs']} epochs each, {found['samples']:,} samples. {source('ablation')}"


def universal() -> str:
    found = results("universal")
    return (
        f"It has {found['parameters']:,} parameters in a file of {found['bytes'] / 1000:.1f} kB, and trains in "
        f"{found['training_seconds'] / 60:.0f} minutes on one thread. {source('universal')}"
    )


def generalisation() -> str:
    found = results("generalisation")
    steps = (TELLING, 20)
    columns = [("flows", TELLING), ("flows", 20), ("heads", TELLING)]
    networks = table(
        ["network", "samples", *(f"{quantity}, K = {k}" for quantity, k in columns)],
        [
            [
                title(row["network"]),
                f"{row['shipped']['20']['samples']:,}",
                *(_against_control(row, "shipped", k, quantity) for quantity, k in columns),
            ]
            for row in found["networks"]
        ],
    )
    changes = table(
        ["Pescara with", "variants", *(f"flows, K = {k}" for k in steps), "the worst variant, K = 20"],
        [
            [
                row["change"],
                row["variants"],
                *(_against_control(row, "shipped", k) for k in steps),
                number(row["worst"]),
            ]
            for row in found["changes"]
        ],
    )
    return f"{networks}\n\n{changes}\n\n{source('generalisation')}"


def shipped_against_controls() -> str:
    curves = results("generalisation")["controls"]
    rows = []
    for curve in curves:
        ours = curve["shipped"]
        rows.append([title(curve["network"]), *(number(each["total"]) for each in ours.values())])
        for key, name in _CONTROLS.items():
            rows.append([f"{name} ÷ shipped", *(_ratios(curve[key].get(k), ours[k]) for k in ours)])
    return table(["", *("the start" if k == "0" else f"K = {k}" for k in curves[0]["shipped"])], rows)


def _ratios(control: Any, ours: Any) -> str:
    """The control's error over the model's at one K: in total, and in brackets in MRAE."""
    if control is None:
        return "-"
    return f"{number(control['total'] / ours['total'])} ({number(control['flows'] / ours['flows'])})"


def forward() -> str:
    found = results("forward")["rows"]

    def cells(name: str, row: Any) -> list[str]:
        times = row["time_over_solver"]
        without = f", without {joined(row['scored_without'])}" if row["scored_without"] else ""
        return [
            ROWS[name].rule and f"`{ROWS[name].rule}`",
            ROWS[name].weights,
            f"**{number(row['score'])}**{without}",
            *map(number, row["by_iterations"].values()),
            number(row["score_beyond_pipes"]),
            f"{number(times['2'])} to {number(times['20'])}" if ROWS[name].rule else "1",
        ]

    exact = found["exact"]
    steps = [f"K = {k}" for k in exact["by_iterations"]]
    header = ["`model`", "`weights`", "score", *steps, "beyond pipes", "time over the solver's"]
    facts = (
        f"Version {exact['version']} of the suite. The score's floor is {number(exact['floor'])}, and the exact solver "
        f"takes {number(exact['solver_us'])} µs for a sample."
    )
    return f"{table(header, starmap(cells, found.items()))}\n\n{facts} {source('forward')}"
