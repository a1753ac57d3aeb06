"""A run's results: `metrics.json`, the table on the terminal, and a self-contained `report.html`."""

import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pignn_lightning.data.batches import ReferenceBatches
from pignn_lightning.data.datamodule import ScenarioDataModule
from pignn_lightning.evaluation import figures, published
from pignn_lightning.evaluation.controls import LABELS, Controls
from pignn_lightning.evaluation.metrics import Errors, measure
from pignn_lightning.evaluation.page import Picture, RunResults, png, write_page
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
_PAPER_PARTS = ("mrae_percent", "mrae_percent_best_95")


@dataclass(frozen=True)
class Section:
    """What was found on one network."""

    metrics: dict[str, Any]
    control_errors: dict[str, Errors]
    good: bool
    pictures: dict[str, bytes]
    worst: tuple[int, int]  # the scenario and the sample
    worst_error: float
    worst_links: list[tuple[str, float, float, float]]


def figure_text(entry: dict[str, float] | None) -> str:
    """mean ± spread"""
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


def write_results(
    folder: Path,
    about: dict[str, Any],
    errors: dict[str, Errors],
    rule: UpdateRule,
    controls: Controls,
    data: ScenarioDataModule,
    curves: figures.Curves,
    extra: dict[str, Any],
) -> RunResults:
    """`about` names the weights and K, `errors` are each network's, and `extra` is added to the metrics."""
    about = about | {"model": rule.title, "supervised": rule.supervised}
    about["parameters"] = sum(weight.numel() for weight in rule.parameters())
    sections = {}
    for name, found in errors.items():
        heading = {"network": name, "test_only": name not in data._trained_on}
        sections[name] = _section(heading | about, found, rule, controls, data._test[name])
    trained = [name for name in sections if name in data._trained_on]
    overall = sections[trained[0]].metrics if len(trained) == 1 else _pooled(about, trained, errors, sections)
    networks = {name: section.metrics for name, section in sections.items()}
    metrics = {"format_version": FORMAT_VERSION, **overall, "networks": networks, **extra}

    drawn: dict[str, Picture] = {"loss": figures.loss_curves(curves)} if curves.history else {}
    flows = {name: _flow_errors(each) for name, each in networks.items()}
    if len(sections) > 1:
        drawn["networks"] = figures.errors_by_network(flows)
    prefixes = {name: f"{name}/" if len(sections) > 1 else "" for name in sections}
    for name, section in sections.items():
        drawn |= {prefixes[name] + kind: picture for kind, picture in section.pictures.items()}
    values = {"sections": sections, "prefixes": prefixes, "flows": flows, "labels": ROW_LABELS, "text": figure_text}
    write_page(folder, Path(__file__).with_name("report.html.j2"), metrics, drawn, **values)

    parts = {"": overall} | {prefixes[name]: each for name, each in networks.items()}
    logged = {f"{key}/{prefix}mrae_flows": _flows(each[key]) for key in controls for prefix, each in parts.items()}
    rows = [{"network": name, "test only": networks[name]["test_only"], **each} for name, each in flows.items()]
    text = "\n\n".join(map(terminal_table, networks.values()))
    return RunResults(metrics, drawn, text, _flows(overall), logged, rows)


def _flows(metrics: dict[str, Any]) -> float:
    return metrics["mrae_percent"]["flows"]["mean"]


def _flow_errors(metrics: dict[str, Any]) -> dict[str, float]:
    """The mean flow MRAE of the model and of its controls, by their labels."""
    methods = {"this model": metrics, "untrained": metrics["untrained"], "conjugate gradients": metrics["conjugate"]}
    return {label: _flows(each) for label, each in methods.items()}


def _section(
    about: dict[str, Any], errors: Errors, rule: UpdateRule, controls: Controls, batches: ReferenceBatches
) -> Section:
    iterations = about["iterations"]
    source = batches.source
    beside = {key: errors if each is rule else measure(each, batches, iterations) for key, each in controls.items()}
    paper: dict[str, Any] = {part: published.table_3(source.name, part) for part in _PAPER_PARTS}
    paper["departure"] = published.departure(batches, iterations) if paper["mrae_percent"] else None
    metrics = about | errors.summary() | {"paper": paper}
    metrics |= {key: _control_summary(each) for key, each in beside.items()}
    by_iteration = figures.errors_by_iteration(rule, batches, iterations)
    of_controls = {
        key: (by_iteration if each is rule else figures.errors_by_iteration(each, batches, iterations))["flows"]
        for key, each in controls.items()
    }
    judged = verdict(
        metrics, *(each.nanmean(dim=1).tolist() for each in (by_iteration["flows"], *of_controls.values()))
    )
    metrics["verdict"] = " ".join(judged.sentences)

    paper_flows = paper["mrae_percent"].get("flows", {}).get("mean")
    drawn = {"iterations": figures.error_against_iterations(by_iteration, of_controls, iterations, paper_flows)}
    if source.network is not None:
        drawn["network"] = figures.mean_errors(source.network, errors)
    worst = errors.worst_sample
    drawn["worst"], worst_links = figures.worst_sample(rule, batches.between(worst, worst + 1), iterations)
    pictures = {kind: png(figure) for kind, figure in drawn.items()}
    worst_error = float(errors.columns["flows"].nan_to_num(0).max())
    return Section(metrics, beside, judged.good, pictures, divmod(worst, source.samples), worst_error, worst_links)


def _control_summary(errors: Errors) -> dict[str, Any]:
    return {"mrae_percent": errors.summary()["mrae_percent"]}


def _pooled(
    about: dict[str, Any], names: list[str], errors: dict[str, Errors], sections: dict[str, Section]
) -> dict[str, Any]:
    """The usual keys for several networks together. Their verdicts follow one another."""
    controls = [sections[name].control_errors for name in names]
    return {
        "network": ", ".join(names),
        "test_only": False,
        **about,
        **Errors.joined([errors[name] for name in names]).summary(),
        "paper": {part: {} for part in _PAPER_PARTS} | {"departure": None},
        **{key: _control_summary(Errors.joined([each[key] for each in controls])) for key in LABELS},
        "verdict": " ".join(f"{name}: {sections[name].metrics['verdict']}" for name in names),
    }
