"""Tiny runs of task=sensors, on the real configs and in this process."""

from contextlib import contextmanager
from functools import partial

import pytest
from helpers.support import ROOT, run
from matplotlib.figure import Figure

from pignn_lightning.reports.training import page
from pignn_lightning.reports.training import sensors as report
from pignn_lightning.sensors import baselines, module, scenarios

#: Five junctions, two pumps, a tank and a valve
TOWN = ROOT / "tests/stored/town.inp"
ON_TOWN = ("task=sensors", "network=file", f"network.path='{TOWN}'")
SMALL = ("data.samples=24", "data.validation=24", "baselines=false", "trainer.enable_progress_bar=false")
SHORT = ("sensors.share=0.4", "model.steps=4", "model.batch_size=16", "trainer.max_epochs=2")


@contextmanager
def quick_runs(drawn=False):
    """Fit to fewer samples, spare the Gaussian baseline its search, and leave figures blank unless they are `drawn`."""
    with pytest.MonkeyPatch.context() as patch:
        for owner in (module, baselines):
            patch.setattr(owner, "fitting_samples", partial(scenarios.fitting_samples, count=1280))
        patch.setattr(baselines, "best_settings", lambda start, error: start)
        if not drawn:
            for name in ("loss_curves", "_error_curves", "_error_map"):
                patch.setattr(report, name, lambda *_: Figure(figsize=(1, 1)))
            patch.setattr(page, "_data_address", lambda figure: "")
        yield


def train(folder, *overrides, drawn=False):
    return run("train", folder, *ON_TOWN, *SMALL, *SHORT, *overrides, drawn=drawn)


def evaluate(folder, weights, *overrides):
    return run("evaluate", folder, *ON_TOWN, *SMALL, f"weights='{weights}'", *overrides)
