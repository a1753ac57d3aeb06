"""The paper's robustness figure, taken further."""

from typing import Any

from matplotlib.figure import Figure

from experiments.common import Experiment, named_network, start
from experiments.generalisation import TELLING
from experiments.measure import errors_of, shipped_and_untrained
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.emulator import load_rule
from pignn_lightning.model.conjugate import ConjugateRule
from pignn_lightning.model.projected import ProjectedRule

_SWEEPS = {
    "diameter": ("noise on each pipe's diameter, σ", (0.0, 1 / 30, 0.05, 0.08, 0.1, 0.15, 0.2, 0.3)),
    "junction": ("noise on each junction's demand, σ", (0.0, 0.1, 0.2, 0.3, 0.5, 1.0)),
}
_STYLES = {"trained": "-", "untrained": ":", "conjugate": "--"}


def robustness(experiment: Experiment) -> None:
    """Train on Area C under the paper's noise, then raise the noise on diameters and on demands."""
    network = named_network("l_town_c")
    trained = load_rule(experiment.run("train", "train", "network=l_town_c")["model_file"])
    shipped, warm = shipped_and_untrained().values()
    models = {
        "default rule, K = 20": (trained, ProjectedRule(), 20),
        f"shipped model, K = {TELLING}": (shipped, warm, TELLING),
    }
    (scenarios, samples) = (2, 4) if experiment.quick else (30, 96)
    rows = list[Any]()
    for kind, (_, sigmas) in _SWEEPS.items():
        for sigma in sigmas[::4] if experiment.quick else sigmas:
            source = Source(network, Noise(diameter=sigma) if kind == "diameter" else Noise(junction=sigma), samples)
            for name, (rule, control, k) in models.items():
                rules = {"trained": rule, "untrained": control, "conjugate": ConjugateRule.beside(rule)}
                found = errors_of({weights: (each, k) for weights, each in rules.items()}, source, scenarios)
                rows.append(
                    {"noise": kind, "sigma": sigma, "model": name} | {key: found[key]["flows"] for key in found}
                )
    experiment.save({"robustness": drawn(rows)}, samples=scenarios * samples, rows=rows)


def drawn(rows: list[Any]) -> Figure:
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    for axes, (kind, (label, _)) in zip(figure.subplots(1, 2, sharey=True), _SWEEPS.items(), strict=True):
        for colour, name in enumerate(dict.fromkeys(row["model"] for row in rows)):
            chosen = [row for row in rows if (row["noise"], row["model"]) == (kind, name)]
            for weights, style in _STYLES.items():
                points = [row["sigma"] for row in chosen], [row[weights] for row in chosen]
                axes.plot(*points, style, marker=".", color=f"C{colour}", label=f"{name}, {weights}")
        axes.axvline(getattr(Noise(), kind), color="red", linewidth=0.8, label="σ in training on Area C")
        axes.set(xlabel=label, yscale="log")
    figure.axes[0].set(ylabel="flow MRAE (%) on Area C")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=8)
    return figure


if __name__ == "__main__":
    start("robustness", robustness)
