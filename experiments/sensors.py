"""The learned estimator against those that need no learning. `--only timing` measures the speeds alone."""

import argparse
import json
import re
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from omegaconf import OmegaConf
from torch import Tensor

from experiments.common import Experiment, hardware, named_file, start
from experiments.sensors_limit import posterior_medians
from pignn_lightning.files import CONFIG_FOLDER, write_text
from pignn_lightning.formats.inp import catalog
from pignn_lightning.network.network import Network
from pignn_lightning.sensors.baselines import NAMES, Baselines, GaussianPrior, bayes, fitted_regression, heads_in
from pignn_lightning.sensors.belief import INTERVAL
from pignn_lightning.sensors.corrected import Corrected
from pignn_lightning.sensors.estimator import LearnedEstimator
from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.leak_scores import leak_scores
from pignn_lightning.sensors.placement import random_sensors
from pignn_lightning.sensors.scenarios import SensorSamples, Variation, draw, fitting_samples
from pignn_lightning.sensors.subsets import on_shared_samples
from pignn_lightning.sensors.weights import read_stored
from pignn_lightning.studies.measurements.sensor_lists import read_sensors

#: A config of `conf/network/`, and changes to it. That of Zhi Jiang has the paper's demands and reservoir.
NETWORKS: dict[str, tuple[str, dict[str, Any]]] = {
    "modena": ("modena", {}),
    "zhijiang_published": ("zhijiang", {"demand_divisor": 1, "reservoir_head": None}),
    "zhijiang": ("zhijiang", {}),
    "net3": ("net3", {}),
    "l_town": ("l_town", {}),
}
MAIN = "modena", "zhijiang_published", "zhijiang", "net3"
SEEDED = "modena", "zhijiang_published", "net3"

#: On Modena, with the steps in an epoch that take about the default model's CPU time. GATRes has longer.
ABLATION = {
    "physics": ("loss=sensors_physics", "model.steps=160"),
    "plain": ("model=plain", "model.steps=220"),
    "graph": ("model=graph",),
    "gatres": ("model=gatres",),
}

_QUICK = "trainer.max_epochs=1", "model.steps=10", "data.samples=32", "data.validation=8"
_KEPT = "mae_m", "coverage", "margin_m", "leaks", "training_cpu_seconds", "parameters", "samples", "baseline_settings"
_SAMPLES = 1024  # of the measurements that are made here, and not by a run
_BAYES_SAMPLES = {"l_town": 384}  # where Bayes' rule is too slow for as many
_TIMED_BAYES_SAMPLES = 32  # it takes one sample at a time, so a larger batch is no faster
_LEAST_CHANCE = 1e-12  # of a leak, so that its logarithm is finite


class Case(NamedTuple):
    group: str
    network: str
    variant: str
    overrides: tuple[str, ...]

    @property
    def label(self) -> str:
        return f"{self.group}/{self.network}/{self.variant}"


def cases(loggers: Path) -> list[Case]:
    """Runs that share their test samples with the first seed's leave the baselines out."""
    found = [Case("main", name, "0", ()) for name in MAIN]
    found += [Case("main", name, str(seed), (f"seed={seed}", "baselines=false")) for seed in (1, 2) for name in SEEDED]
    found += [Case("ablation", "modena", name, (*each, "baselines=false")) for name, each in ABLATION.items()]
    found += [Case("l_town", "l_town", "0", ("sensors=table", f"sensors.path='{loggers}'"))]
    found += [Case("no_faults", name, "0", ("scenarios=no_faults",)) for name in SEEDED]
    return found


def sensors(experiment: Experiment) -> None:
    """Train the models of task=sensors, and measure each beside the baselines on samples that EPANET solves."""
    chosen = cases(write_battledim_sensors(experiment.runs))
    if experiment.quick:
        chosen = [case for case in chosen if case.label == "main/zhijiang/0"]

    def run(case: Case) -> dict[str, Any]:
        config, changes = NETWORKS[case.network]
        options = [f"network={config}", *(f"network.{key}={json.dumps(value)}" for key, value in changes.items())]
        options += [*case.overrides, *(_QUICK if experiment.quick else ())]
        found = replace(experiment, quick=False).run("train", case.label, "task=sensors", *options)
        about = {"group": case.group, "network": case.network, "variant": case.variant}
        return about | {key: found[key] for key in _KEPT} | {"sensors": len(found["sensors"])}

    rows = experiment.map(run, chosen)
    torch.set_num_threads(1)
    parts = {"limit": experiment.part("limit", partial(limit, experiment, rows))}
    if not experiment.quick:
        parts["surprises"] = experiment.part("surprises", partial(surprises, experiment))
    firsts = [row for row in rows if row["group"] in ("main", "l_town") and row["variant"] == "0"]
    parts["bayes"] = [
        experiment.part(f"bayes-{row['network']}", partial(beside_bayes, experiment, row)) for row in firsts
    ]
    experiment.save(rows=rows, **parts, timing=speeds(experiment, rows))


def timing(experiment: Experiment) -> None:
    """Measure the speeds again, and keep the rest of the results."""
    found = json.loads((experiment.results / "sensors.json").read_text(encoding="utf-8"))
    torch.set_num_threads(1)
    experiment.save(**found | {"hardware": hardware(), "timing": speeds(experiment, found["rows"])})


def write_battledim_sensors(folder: Path) -> Path:
    """A table of the loggers and meters that the comments of L-TOWN's file mark."""
    text = named_file("L-TOWN").read_text(encoding="latin-1")
    marked = re.findall(r"^\s*(\S+)\s[^;\n]*;.*(PRESSURE|FLOW) SENSOR", text, re.MULTILINE)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "l-town-sensors.csv"
    write_text(path, "tag,element,quantity\n" + "".join(f"{name},{name},{kind.lower()}\n" for name, kind in marked))
    return path


def network_of(name: str) -> Network:
    config, changes = NETWORKS[name]
    options: Any = OmegaConf.to_container(OmegaConf.load(Path(CONFIG_FOLDER, "network", f"{config}.yaml")))
    return catalog.load(**options | changes)


def layout_of(name: str, folder: Path) -> SensorLayout:
    """With the sensors of the main runs."""
    network = network_of(name)
    if name == "l_town":
        return SensorLayout(network, read_sensors(network, write_battledim_sensors(folder)))
    return SensorLayout(network, random_sensors(network, 0.05, np.random.default_rng(0)))


def trained(experiment: Experiment, group: str, network: str) -> LearnedEstimator:
    path = experiment.runs / group / network / "0" / "model.safetensors"
    return read_stored(path).estimator(network_of(network), [])


def tuned(rows: list[dict[str, Any]], network: str) -> GaussianPrior:
    return GaussianPrior(**next(row for row in rows if row["network"] == network)["baseline_settings"]["gaussian"])


def error(heads: Tensor, samples: SensorSamples) -> float:
    return float((heads - samples.junction_heads).abs().mean())


def limit(experiment: Experiment, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The model, `estimate` and Bayes' rule beside the best possible estimator, on the paper's Zhi Jiang."""
    estimator = trained(experiment, "main", "zhijiang")
    variation = Variation()
    rng = np.random.default_rng(1)
    count, simulated = (16, 4096) if experiment.quick else (2 * _SAMPLES, 2**18)
    layout = estimator.layout
    samples = draw(layout, variation, count, rng, epanet=True)
    heads = {
        "best": posterior_medians(layout, variation, samples.seen.readings, simulated, rng),
        "model": estimator.answer(samples.seen).heads,
        "gaussian": tuned(rows, "zhijiang").heads(layout, variation, samples.seen),
        "bayes": heads_in(bayes(layout, variation, samples.seen), samples.seen),
    }
    return {"samples": count, "cases": simulated, "mae_m": {name: error(each, samples) for name, each in heads.items()}}


def surprises(experiment: Experiment) -> list[dict[str, Any]]:
    """Models on samples unlike most of those that they were trained on."""

    def measured(group: str, network: str, tested: str) -> dict[str, Any]:
        estimator = trained(experiment, group, network)
        chance = float(tested != "no_faults")
        layout = estimator.layout
        variation = Variation(leak_chance=chance, closure_chance=chance)
        samples = draw(layout, variation, _SAMPLES, np.random.default_rng(2), epanet=True)
        given = torch.full(samples.seen.states.shape, tested != "no_states")
        seen = layout.observe(samples.seen.readings, samples.seen.known, given)
        belief = estimator.answer(seen)
        covered = (belief.heads - samples.junction_heads).abs() <= INTERVAL * belief.spreads
        assert isinstance(estimator.model, Corrected)
        errors = {"model": error(belief.heads, samples), "untrained": error(estimator.model.regression(seen), samples)}
        about = {"group": group, "network": network, "tested": tested}
        return about | {"mae_m": errors, "coverage": float(covered.float().mean())}

    pairs = [(group, tested) for tested in ("faults", "no_faults") for group in ("main", "no_faults")]
    found = [measured(group, network, tested) for network in ("modena", "net3") for group, tested in pairs]
    return [*found, measured("main", "net3", "no_states")]


def beside_bayes(experiment: Experiment, row: dict[str, Any]) -> dict[str, Any]:
    """The model of a run and all its baselines on further samples, of which Bayes' rule takes more than in the run."""
    name = row["network"]
    variation = Variation()
    rng = np.random.default_rng(4)
    estimator = trained(experiment, row["group"], name)
    layout = estimator.layout
    model = estimator.model
    assert isinstance(model, Corrected)
    count = 16 if experiment.quick else _BAYES_SAMPLES.get(name, _SAMPLES)
    samples = draw(layout, variation, count, rng, epanet=True)
    seen = samples.seen
    settings = row["baseline_settings"]
    regression = fitted_regression(layout, variation, rng)
    others = Baselines(layout, variation, settings["interpolation"]["of_differences"], regression, tuned([row], name))
    belief = estimator.answer(seen)
    posterior = bayes(layout, variation, seen)
    heads = {"model": belief.heads, "untrained": model.regression(seen), "bayes": heads_in(posterior, seen)}
    heads |= {each: others.heads(each, seen) for each in NAMES}
    errors = {key: (each - samples.junction_heads).abs().double().mean(dim=1) for key, each in heads.items()}
    assert posterior.faults is not None
    chances = torch.from_numpy(np.nan_to_num(posterior.faults.leaks)).clamp(min=_LEAST_CHANCE)
    beliefs = {"model": belief, "bayes": replace(belief, leak_logits=chances.log())}
    leaks = {key: leak_scores(layout, each, samples) for key, each in beliefs.items()}
    return {"network": name, **on_shared_samples(layout.network, samples, errors), "leaks": leaks}


def speeds(experiment: Experiment, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """CPU time in µs for each sample. It does not depend on the weights, so the model is left untrained."""

    def measured(name: str) -> dict[str, Any]:
        layout = layout_of(name, experiment.runs)
        variation = Variation()
        rng = np.random.default_rng(3)
        estimator = LearnedEstimator(Corrected(layout), {})
        estimator.model.fit(fitting_samples(layout, variation, rng, 512))
        seen = draw(layout, variation, 16 if experiment.quick else _SAMPLES, rng).seen
        methods: dict[str, Callable[[Observations], Any]] = {
            "model": lambda part: estimator.answer(layout.observe(part.readings, part.known)),
            "gaussian": partial(tuned(rows, name).heads, layout, variation),
        }
        batches = {"batch": [seen], "single": [seen.take(slice(row, row + 1)) for row in range(16)]}
        costs = {
            size: {key: _cost(method, parts, 5 if key == "model" else 1) for key, method in methods.items()}
            for size, parts in batches.items()
        }
        few = {"batch": [seen.take(slice(_TIMED_BAYES_SAMPLES))], "single": batches["single"]}
        for size, parts in few.items():
            costs[size]["bayes"] = _cost(partial(bayes, layout, variation), parts, 1)
        return {"network": name, "samples": len(seen), **costs}

    return [measured(name) for name in dict.fromkeys(row["network"] for row in rows)]


def _cost(method: Callable[[Observations], Any], parts: list[Observations], repeats: int) -> float:
    """After a first call, which builds what a network needs once."""
    method(parts[0].take(slice(1)))
    began = time.process_time()
    for part in parts * repeats:
        method(part)
    return 1e6 * (time.process_time() - began) / (repeats * sum(map(len, parts)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--only", choices=["timing"])
    options, rest = parser.parse_known_args()
    start("sensors", timing if options.only else sensors, rest)
