"""Runs of a fraction of a second, and what they leave behind."""

import csv
from contextlib import contextmanager

import pytest
import torch
from helpers.sensor_runs import quick_runs
from matplotlib.figure import Figure
from safetensors.torch import load_file

from pignn_lightning.reports.training import figures

#: 24 steps, in four epochs
FORWARD = ("network=fossolo", "data.scenarios=5", "data.samples=8", "data.batch_size=4", "trainer.max_epochs=4")
FORWARD += ("iterations=2", "model.train_iterations=[1,2]", "trainer.enable_progress_bar=false")
FORWARD += ("trainer.log_every_n_steps=1",)


def own_f1(name):
    return f"+model.rule.f1={{_target_:helpers.own_models.{name},_partial_:true}}"


def callback(name, target, **options):
    listed = "".join(f",{key}:{value}" for key, value in options.items())
    return f"+callbacks.{name}={{_target_:{target}{listed}}}"


def signalled(name, step, rank=0):
    return f"+callbacks.signal={{_target_:helpers.own_models.Signaller,name:{name},step:{step},rank:{rank}}}"


@contextmanager
def undrawn():
    """Drawing a report takes longer than such a run."""
    with quick_runs(), pytest.MonkeyPatch.context() as patch:
        for name in ("loss_curves", "error_against_iterations", "errors_by_network", "_error_map"):
            patch.setattr(figures, name, lambda *_: Figure(figsize=(1, 1)))
        yield


def last_weights(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


def assert_same_run(first, second):
    """Both the last weights and the ones that were kept."""
    torch.testing.assert_close(last_weights(first), last_weights(second), rtol=0, atol=1e-6)
    torch.testing.assert_close(*(load_file(each / "model.safetensors") for each in (first, second)), rtol=0, atol=1e-6)


def logged(folder, name, stage="train"):
    """Pairs of a step and a value."""
    with (folder / f"logs/{stage}/metrics.csv").open() as file:
        return [(int(row["step"]), float(row[name])) for row in csv.DictReader(file) if row.get(name)]
