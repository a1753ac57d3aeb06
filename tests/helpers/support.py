"""Networks and commands that several test files use."""

import csv
import functools
import json
import os
import pickle
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.drawing import unrendered
from helpers.interpreter import python
from hydra import compose, initialize_config_dir
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser

from experiments.common import named_network
from pignn_lightning import Network
from pignn_lightning.data.scenarios import Noise, draw_scenario
from pignn_lightning.files import CONFIG_FOLDER
from pignn_lightning.formats.inp.engine import converged_answer
from pignn_lightning.formats.inp.shipped import epyt_folder
from pignn_lightning.hydra_app import run_task, settings_of
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.containers import CHECKPOINT_KEY
from pignn_lightning.training.cluster.job import Job

ROOT = Path(__file__).resolve().parents[2]
INPUTS = ROOT / "tests" / "inputs"
FAULTS = ROOT / "tests" / "faults"
CLEAN = INPUTS / "clean.inp"
LOOP = CLEAN.read_text()
#: A training run of a second or so.
TINY = ("data.scenarios=5", "data.samples=8", "data.batch_size=8", "trainer.max_epochs=2", "iterations=4")
TINY += ("model.train_iterations=[2,4]", "trainer.enable_progress_bar=false")

#: For a test whose network is short of pressure, or drives a pump past its curve, on purpose.
overstrained = pytest.mark.filterwarnings("ignore::pignn_lightning.HydraulicWarning")

_DOWNLOADS = {"pescara": "PES.inp", "modena": "modena.inp"}


@functools.cache
def named(name):
    folders = os.environ.get("PIGNN_NETWORK_PATH", "").split(os.pathsep)
    if name in _DOWNLOADS and not any(Path(folder, _DOWNLOADS[name]).is_file() for folder in folders if folder):
        pytest.skip(f"{_DOWNLOADS[name]} is not in PIGNN_NETWORK_PATH")
    return named_network(name)


def epyt(stem):
    return next(path for path in epyt_folder().rglob("*.inp") if path.stem == stem)


def write(folder, text, name="network.inp"):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


def read(folder, text):
    return Network.from_inp(write(folder, text))


def conditions_on(network, samples=4, seed=0):
    """Samples that each have their own demands and diameters."""
    rng = np.random.default_rng(seed)
    return Conditions.joined([draw_scenario(network, Noise(junction=0.2), rng, 1) for _ in range(samples)])


def problem_on(network, samples=4, seed=0):
    return Problem.of(network, conditions_on(network, samples, seed))


def distance_to_epanet(network, state, path, sample=0, damped=False):
    """The larger of Σ|error| / Σ|value| for heads and for flows, against EPANET 2.3 on the file itself."""
    return converged_answer(path, damped).distance(state.heads[sample], state.flows[sample], network.units)


def composed(app, *overrides, with_hydra=False):
    """Composing takes a third of a tiny run. So each choice of groups is composed once, and Hydra sets the values."""
    if with_hydra or any(each.lstrip("+~").startswith("hydra") for each in overrides):
        return _compose(app, overrides, with_hydra)
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    config = pickle.loads(_with_groups(app, tuple(each.input_line for each in parsed if _chooses_group(each))))
    ConfigLoaderImpl._apply_overrides_to_config([each for each in parsed if not _chooses_group(each)], config)
    return config


def _compose(app, overrides, with_hydra=False):
    with initialize_config_dir(CONFIG_FOLDER, version_base="1.3"):
        return compose(app, list(overrides), return_hydra_config=with_hydra)


def _chooses_group(override):
    return Path(CONFIG_FOLDER, override.key_or_group).is_dir() and not isinstance(override.value(), dict)


@functools.cache
def _with_groups(app, groups):
    return pickle.dumps(_compose(app, groups))


def settings_for(app, *overrides):
    return settings_of(app, composed(app, *overrides))


def run(app, folder, *overrides, drawn=False):
    """Run `train` or `evaluate` on the real configs, in this process. Returns the metrics.

    The report's figures are built, but are rendered only if they are to be `drawn`.
    """
    config = composed(app, *overrides)
    folder.mkdir(parents=True, exist_ok=True)
    with nullcontext() if drawn else unrendered():
        run_task(app, config, Job(folder, overrides))
    return metrics_in(folder)


def read_record(path):
    """Our part of a checkpoint."""
    return torch.load(path, weights_only=True)[CHECKPOINT_KEY]


def metrics_in(folder):
    return json.loads((folder / "metrics.json").read_text())


def command(module, *arguments, cwd, **options):
    """Run an entry point as a user would, with no terminal."""
    return python("-m", f"pignn_lightning.{module}", *arguments, cwd=cwd, **options)


def table(path):
    """An output CSV as {label: {column: text}}."""
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


def column(path, name, kind=float):
    with path.open(encoding="utf-8", newline="") as file:
        return [kind(row[name]) for row in csv.DictReader(file)]
