"""The runs in a folder: how each was set up and what it measured, and those that a sweep planned."""

import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import OmegaConf

from pignn_lightning.errors import InputError

DONE = "done"
UNFINISHED = "failed or running"
MISSING = "missing"

FORWARD_ERRORS = {f"mrae_{name}_percent": name for name in ("flows", "heads", "demands", "demands_f2")}
_CONTROLS = "untrained", "conjugate"
_LIMITS = "trainer.max_steps", "trainer.max_time"  # unlike early stopping, they leave a run unfinished
#: Under `evaluate`, the benchmark reads none of these settings.
_FIXED_BY_BENCHMARK = "network", "scenarios", "data", "iterations"


@dataclass(frozen=True)
class SweepRun:
    """This is a job of `train` or `evaluate`."""

    name: str  # its folder, relative to the one that was gathered; empty if the job never began
    overrides: dict[str, str]
    status: str
    configs: tuple[Path, ...] = ()  # the files in which Hydra recorded its settings
    figures: dict[str, float] = field(default_factory=dict)  # NaN where the run's own figure is not finite
    labels: dict[str, str] = field(default_factory=dict)  # what a reader must know about those figures
    rule: str | None = None  # the name of the model that it measured

    def setting(self, key: str) -> str | None:
        """Return the run's value of a config group or key, as typed or left at its default.

        A default that was not used is none.
        """
        if key in self.overrides or key in self.labels:
            return (self.labels | self.overrides)[key]
        group = key.partition(".")[0]
        is_evaluation = _select(self._config, "hydra.job.config_name") == "evaluate"
        if group in _FIXED_BY_BENCHMARK and is_evaluation and self._configured("benchmark"):
            return None
        if group == "network" and (networks := self._configured("data.networks")):
            return networks if key == group else None
        if self.has_stored_model and f"{key}.".startswith(("model.rule.", "model.estimator.")):
            return None
        return self.rule if key == "model" and self.has_stored_model else self._configured(key)

    @property
    def has_stored_model(self) -> bool:
        """Return whether a file of weights decided its model, in place of the config."""
        return self._configured("weights") not in (None, *_CONTROLS)

    def _configured(self, key: str) -> str | None:
        if key in self.overrides:
            return None if self.overrides[key] == "null" else self.overrides[key]
        choices = _select(self._config, "hydra.runtime.choices") or {}
        value = choices[key] if key in choices else _select(self._config, key)
        if value is None or isinstance(value, dict):
            return None
        return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), default=str)

    @cached_property
    def _config(self) -> dict[str, Any]:
        parts = [part for part in map(_read_yaml, self.configs) if isinstance(part, dict)]
        return {key: value for part in parts for key, value in part.items()}


def runs_in(root: Path) -> list[SweepRun]:
    """Return the runs that began, in the order of their folders, and then those that a sweep planned but
    never began.
    """
    folders = [path.parent.parent for path in root.glob("**/.hydra/overrides.yaml")]
    if not folders:
        raise InputError(f"{root} holds no runs of train or evaluate.")
    folders.sort(key=lambda folder: (folder.parent, len(folder.name), folder.name))
    runs = [_run(root, folder) for folder in folders]
    for plan in sorted(root.glob("**/multirun.yaml")):
        begun = [run.overrides for run in runs if run.name and (root / run.name).is_relative_to(plan.parent)]
        runs += [SweepRun("", overrides, MISSING, (plan,)) for overrides in _planned(plan) if overrides not in begun]
    return runs


def is_of_a_control(figure: str) -> bool:
    """Return whether a column measures what the run's model is compared with, rather than that model."""
    name = figure.rpartition("/")[2]
    return name.startswith(_CONTROLS) or (name.startswith("mae_") and not name.startswith("mae_model"))


def _run(root: Path, folder: Path) -> SweepRun:
    name = folder.relative_to(root).as_posix()
    overrides = _by_key(_read_yaml(folder / ".hydra" / "overrides.yaml") or [])
    configs = folder / ".hydra" / "config.yaml", folder / ".hydra" / "hydra.yaml"
    path = folder / "metrics.json"
    if not path.is_file():
        return SweepRun(name, overrides, UNFINISHED, configs)
    try:
        metrics = json.loads(path.read_text(encoding="utf-8"))
        figures = {key: math.nan if value is None else float(value) for key, value in _figures(metrics).items()}
        cut_short = metrics.get("training", {}).get("stopped_by") in _LIMITS
        labels = _labels(metrics) | ({"stopped_by": metrics["training"]["stopped_by"]} if cut_short else {})
        return SweepRun(name, overrides, DONE, configs, figures, labels, metrics.get("model"))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a metrics file of pignn-lightning.") from None


def _figures(metrics: dict[str, Any]) -> dict[str, float | None]:
    """Return a run's figures by the names of their columns."""
    figures = {}
    if metrics.get("validation_score") is not None:
        figures["validation_score"] = metrics["validation_score"]
    if "benchmark" in metrics:
        figures |= _scores(metrics["benchmark"])
        if "mrae_percent" not in metrics:
            return figures
    if metrics.get("task") == "sensors":
        figures |= {f"mae_{name}_m": error for name, error in metrics["mae_m"].items()}
        if bayes := metrics.get("beside_bayes"):  # Bayes' rule is measured on fewer samples than the others
            figures |= {"mae_model_beside_bayes_m": bayes["mae_m"]["model"], "bayes_samples": bayes["samples"]}
        return figures | {"coverage": metrics["coverage"]}
    networks = metrics.get("networks", {})
    if "mrae_percent" in metrics or not networks:
        figures |= _errors(metrics)
    if len(networks) > 1 or "mrae_percent" not in metrics:
        for name, part in networks.items():
            figures |= {f"{name}/{column}": error for column, error in _errors(part).items()}
    return figures


def _errors(metrics: dict[str, Any]) -> dict[str, float | None]:
    errors = {column: metrics["mrae_percent"][name]["mean"] for column, name in FORWARD_ERRORS.items()}
    for control in _CONTROLS:
        if control in metrics:
            errors[f"{control}_flows_percent"] = metrics[control]["mrae_percent"]["flows"]["mean"]
    return errors


def _scores(benchmark: dict[str, Any]) -> dict[str, float | None]:
    scores = {"score": benchmark["score"]}
    if benchmark.get("score_beyond_pipes") is not None:
        scores["score_beyond_pipes"] = benchmark["score_beyond_pipes"]
    return scores | {f"{control}_score": benchmark[control]["score"] for control in _CONTROLS if control in benchmark}


def _labels(metrics: dict[str, Any]) -> dict[str, str]:
    labels = {"supervised": "true"} if metrics.get("supervised") else {}
    if metrics.get("task") == "sensors":
        labels["trained_on"] = str(metrics["trained_on"])
    if suite := metrics.get("benchmark"):
        labels["benchmark_version"] = str(suite["version"])
        if left_out := suite.get("scored_without"):
            labels["scored_without"] = " ".join(left_out)
        if seen := dict.fromkeys(case["network"] for case in suite.get("cases", ()) if case["trained_on_network"]):
            labels["benchmark_seen"] = " ".join(seen)
    return labels


def _planned(path: Path) -> list[dict[str, str]]:
    """Return the overrides of each job of a grid. Another sweeper, such as Optuna, chooses its jobs as it goes."""
    hydra = _select(_read_yaml(path), "hydra")
    if not str(_select(hydra, "sweeper._target_")).endswith(".BasicSweeper"):
        return []
    lines = [f"{key}={values}" for key, values in (_select(hydra, "sweeper.params") or {}).items()]
    try:
        parsed = OverridesParser.create().parse_overrides([*lines, *(_select(hydra, "overrides.task") or [])])
        grid = {override.key_or_group: override for override in parsed}
        jobs = product(*map(_choices, grid.values()))
    except HydraException:  # A sweep such as glob(*) cannot be expanded without the configs.
        return []
    return [_by_key(list(job)) for job in jobs]


def _choices(override: Override) -> list[str]:
    """Return one override for each value, written as Hydra hands it to a job."""
    values = override.sweep_string_iterator() if override.is_sweep_override() else [override.get_value_element_as_str()]
    return [f"{override.get_key_element()}={value}" for value in values]


def _by_key(overrides: list[str]) -> dict[str, str]:
    pairs = (str(override).partition("=") for override in overrides)
    return {key.lstrip("+~"): value for key, _, value in pairs}


def _read_yaml(path: Path) -> Any:
    """Return a file as plain data, with no interpolation resolved. It is None if there is no such file."""
    try:
        return OmegaConf.to_container(OmegaConf.load(path)) if path.is_file() else None
    except Exception:  # a foreign or cut-short file can fail in any way
        raise InputError(f"{path} is not a config of Hydra, or is damaged.") from None


def _select(config: Any, key: str) -> Any:
    for part in key.split("."):
        config = config.get(part) if isinstance(config, dict) else None
    return config
