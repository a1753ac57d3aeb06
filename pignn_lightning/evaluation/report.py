"""A run's results: `metrics.json`, the table on the terminal, and a self-contained `report.html`."""

import textwrap
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pignn_lightning.data.batches import ReferenceBatches
from pignn_lightning.evaluation import figures, published
from pignn_lightning.evaluation.metrics import Errors, measure
from pignn_lightning.evaluation.page import write_page
from pignn_lightning.evaluation.verdict import verdict
from pignn_lightning.model.rule import UpdateRule

FORMAT_VERSION = 1

ROW_LABELS = {
    "flows": "flows",
    "heads": "heads",
    "demands": "demands from the model's flows",
    "demands_f2": "demands from its heads",
    "epanet_demands": "EPANET's own demands",
}


def figure_text(entry: dict[str, float] | None) -> str:
    """mean ± spread"""
    return "-" if entry is None else f"{entry['mean']:.3g} ± {entry['std']:.2g}"


def terminal_table(metrics: dict[str, Any]) -> str:
    labelled = ", SUPERVISED by EPANET's flows" if metrics["supervised"] else ""
    lines = [
        f"{metrics['network']}: MRAE in % on {metrics['samples']:,} samples, "
        f"model={metrics['model']}, K={metrics['iterations']}{labelled}",
        f"{'':32}{'this model':<23}{'paper (K=20)':<18}the same rule untrained",
    ]
    for name, label in ROW_LABELS.items():
        ours, paper = metrics["mrae_percent"][name], metrics["paper"]["mrae_percent"].get(name)
        control = metrics["untrained"]["mrae_percent"][name]
        cells = [figure_text(entry).replace("±", "+-") for entry in (ours, paper, control)]
        lines.append(f"{label:32}{cells[0]:<23}{cells[1]:<18}{cells[2]}")
    if unsolved := metrics["samples_epanet_could_not_solve"]:
        lines.append(f"{unsolved} more samples are left out because EPANET could not solve them.")
    return "\n".join([*lines, "", textwrap.fill(metrics["verdict"], 100)])


def write_results(
    folder: Path,
    about: dict[str, Any],
    errors: Errors,
    rule: UpdateRule,
    control: UpdateRule,
    batches: ReferenceBatches,
    curves: figures.Curves,
) -> tuple[dict[str, Any], dict[str, Figure]]:
    """Returns the metrics and the report's figures.

    `about` names the network, weights and iterations, and `control` is the same rule untrained.
    """
    iterations, worst = about["iterations"], errors.worst_sample
    untrained = errors if control is rule else measure(control, batches, iterations)
    paper = {part: published.table_3(about["network"], part) for part in ("mrae_percent", "mrae_percent_best_95")}
    metrics = {
        "format_version": FORMAT_VERSION,
        **about,
        "model": rule.title,
        "supervised": rule.supervised,
        "parameters": sum(weight.numel() for weight in rule.parameters()),
        **errors.summary(),
        "paper": paper,
        "untrained": {"mrae_percent": untrained.summary()["mrae_percent"]},
    }
    by_iteration, of_control = (figures.errors_by_iteration(each, batches, iterations) for each in (rule, control))
    judged = verdict(metrics, *(each["flows"].nanmean(dim=1).tolist() for each in (by_iteration, of_control)))
    metrics["verdict"] = " ".join(judged.sentences)

    drawn = {"loss": figures.loss_curves(curves)} if curves.history else {}
    paper_flows = paper["mrae_percent"].get("flows", {}).get("mean")
    drawn["iterations"] = figures.error_against_iterations(by_iteration, of_control["flows"], iterations, paper_flows)
    if batches.source.network is not None:
        drawn["network"] = figures.mean_errors(batches.source.network, errors)
    drawn["worst"], worst_links = figures.worst_sample(rule, batches.between(worst, worst + 1), iterations)

    write_page(
        folder,
        Path(__file__).with_name("report.html.j2"),
        metrics,
        drawn,
        good=judged.good,
        labels=ROW_LABELS,
        text=figure_text,
        worst=divmod(worst, batches.source.samples),
        worst_error=float(errors.columns["flows"].nan_to_num(0).max()),
        worst_links=worst_links,
    )
    return metrics, drawn
