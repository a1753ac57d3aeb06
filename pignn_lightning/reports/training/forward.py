"""The results of a run of the forward task: `metrics.json`, the table on the terminal, and `report.html`."""

import textwrap
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pignn_lightning.evaluation.controls import LABELS
from pignn_lightning.evaluation.summary import FORMAT_VERSION, NetworkSummary, RunSummary
from pignn_lightning.reports.training import figures
from pignn_lightning.reports.training.page import Picture, RunResults, png, write_page

ROW_LABELS = {
    "flows": "flows",
    "heads": "heads",
    "demands": "demands from the model's flows",
    "demands_f2": "demands from its heads",
    "epanet_demands": "EPANET's own demands",
}


def figure_text(entry: dict[str, float] | None) -> str:
    """Return a mean and its spread, or a dash if there is none."""
    return "-" if entry is None else f"{entry['mean']:.3g} ± {entry['std']:.2g}"


def terminal_table(metrics: dict[str, Any]) -> str:
    labelled = ", SUPERVISED by EPANET's flows" if metrics["supervised"] else ""
    unseen = ", which this run did not train on" if metrics["test_only"] and metrics["split"] == "test" else ""
    lines = [
        f"{metrics['network']}{unseen}: MRAE in % on {metrics['samples']:,} samples, "
        f"model={metrics['model']}, K={metrics['iterations']}{labelled}",
        _line("", ["this model", "paper (K=20)", "untrained", "conjugate gradients"]),
    ]
    controls = [metrics[name] for name in LABELS]
    for name, label in ROW_LABELS.items():
        entries = [each["mrae_percent"].get(name) for each in (metrics, metrics["paper"], *controls)]
        lines.append(_line(label, [figure_text(entry).replace("±", "+-") for entry in entries]))
    if unsolved := metrics["samples_epanet_could_not_solve"]:
        lines.append(f"{unsolved} more samples are left out because EPANET could not solve them.")
    return "\n".join([*lines, "", textwrap.fill(metrics["verdict"], 100)])


def _line(label: str, cells: list[str]) -> str:
    return "{:32}{:<21}{:<17}{:<21}{}".format(label, *cells)


def write_results(folder: Path, summary: RunSummary, curves: figures.Curves, extra: dict[str, Any]) -> RunResults:
    """Write the page and the metrics, to which `extra` is added."""
    sections = summary.networks
    overall = summary.overall
    networks = {name: section.metrics for name, section in sections.items()}
    metrics = {"format_version": FORMAT_VERSION, **overall, "networks": networks, **extra}

    drawn: dict[str, Picture] = {"loss": figures.loss_curves(curves)} if curves.history else {}
    flows = {name: _flow_errors(each) for name, each in networks.items()}
    if len(sections) > 1:
        drawn["networks"] = figures.errors_by_network(flows)
    prefixes = {name: f"{name}/" if len(sections) > 1 else "" for name in sections}
    for name, section in sections.items():
        drawn |= {prefixes[name] + kind: png(figure) for kind, figure in _figures_of(section).items()}
    values = {"sections": sections, "prefixes": prefixes, "flows": flows, "labels": ROW_LABELS, "text": figure_text}
    write_page(folder, "forward.html.j2", metrics, drawn, **values)

    parts = {"": overall} | {prefixes[name]: each for name, each in networks.items()}
    logged = {f"{key}/{prefix}mrae_flows": _flows(each[key]) for key in LABELS for prefix, each in parts.items()}
    rows = [{"network": name, "test only": networks[name]["test_only"], **each} for name, each in flows.items()]
    text = "\n\n".join(map(terminal_table, networks.values()))
    return RunResults(metrics, drawn, text, _flows(overall), logged, rows)


def _figures_of(section: NetworkSummary) -> dict[str, Figure]:
    iterations = section.metrics["iterations"]
    paper = section.metrics["paper"]["mrae_percent"].get("flows", {}).get("mean")
    drawn = {"iterations": figures.error_against_iterations(section.curves, section.control_curves, iterations, paper)}
    if section.network is not None:
        drawn["network"] = figures.mean_errors(section.network, section.errors)
    drawn["worst"] = figures.worst_errors(section.worst)
    return drawn


def _flows(metrics: dict[str, Any]) -> float:
    return metrics["mrae_percent"]["flows"]["mean"]


def _flow_errors(metrics: dict[str, Any]) -> dict[str, float]:
    """Return the mean flow MRAE of the model and of its controls, by their labels."""
    methods = {"this model": metrics, "untrained": metrics["untrained"], "conjugate gradients": metrics["conjugate"]}
    return {label: _flows(each) for label, each in methods.items()}
