"""Tiny runs of task=sensors, on the real configs and in this process."""

from contextlib import contextmanager
from functools import partial

import pytest
from hydra import compose, initialize_config_dir
from matplotlib.figure import Figure
from support import ROOT, metrics_in

from pignn_lightning.evaluation import page
from pignn_lightning.files import CONFIG_FOLDER
from pignn_lightning.hydra_app import run_task
from pignn_lightning.sensors import baselines, parts, report, scenarios
from pignn_lightning.training.tracking import Job

#: Five junctions, two pumps, a tank and a valve
TOWN = ROOT / "tests/stored/town.inp"
ON_TOWN = ("task=sensors", "network=file", f"network.path='{TOWN}'")
SMALL = ("data.samples=24", "data.validation=24", "baselines=false", "trainer.enable_progress_bar=false")
SHORT = ("sensors.share=0.4", "model.steps=4", "model.batch_size=16", "trainer.max_epochs=2")


@contextmanager
def quick_runs(drawn=False):
    """Fit to fewer samples, spare the Gaussian baseline its search, and leave figures blank unless they are `drawn`."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (parts, baselines):
            patch.setattr(module, "fitting_samples", partial(scenarios.fitting_samples, count=1280))
        patch.setattr(baselines, "best_settings", lambda start, error: start)
        if not drawn:
            for name in ("loss_curves", "_error_curves", "_error_map"):
                patch.setattr(report, name, lambda *_: Figure(figsize=(1, 1)))
            patch.setattr(page, "_data_address", lambda figure: "")
        yield


def run_app(app, folder, *overrides):
    """Returns the metrics."""
    with initialize_config_dir(CONFIG_FOLDER, version_base="1.3"):
        config = compose(app, list(overrides))
    folder.mkdir(parents=True, exist_ok=True)
    run_task(app, config, Job(folder, overrides))
    return metrics_in(folder)


def train(folder, *overrides):
    return run_app("train", folder, *ON_TOWN, *SMALL, *SHORT, *overrides)


def evaluate(folder, weights, *overrides):
    return run_app("evaluate", folder, *ON_TOWN, *SMALL, f"weights='{weights}'", *overrides)
