"""Bayes' rule as a baseline of the sensors task."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.sensor_runs import evaluate, quick_runs

from pignn_lightning import Network
from pignn_lightning.sensors import baselines
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.placement import random_sensors
from pignn_lightning.sensors.scenarios import Variation, draw
from pignn_lightning.sensors.settings import BaselineSettings
from pignn_lightning.sensors.subsets import on_shared_samples
from pignn_lightning.sensors.verdict import verdict


@pytest.fixture(scope="module")
def layout():
    network = Network.from_inp("Net3")
    return SensorLayout(network, random_sensors(network, 0.1, np.random.default_rng(0)))


@pytest.mark.parametrize(
    "variation",
    [Variation(), Variation(leak_chance=0.0), Variation(closure_chance=0.0, smallest_leak=0.2, largest_leak=0.2)],
)
def test_it_beats_the_estimate_that_assumes_no_fault(layout, variation):
    samples = draw(layout, variation, 20, np.random.default_rng(1))
    seen = samples.seen
    found = baselines.bayes(layout, variation, samples.seen)
    plain = baselines.GaussianPrior.of(variation).heads(layout, variation, seen)
    errors = [(heads - samples.junction_heads).abs().mean() for heads in (baselines.heads_in(found, seen), plain)]
    assert errors[0] < 0.95 * errors[1]
    np.testing.assert_allclose(found.faults.leaks.sum(axis=1), variation.leak_chance, atol=1e-9)
    np.testing.assert_allclose(found.faults.closures.sum(axis=1), variation.closure_chance, atol=1e-9)


def test_without_faults_it_takes_every_sample(layout):
    assert baselines.bayes_sample_count(layout, Variation(), 4096) == 256
    assert baselines.bayes_sample_count(layout, Variation(leak_chance=0.0, closure_chance=0.0), 4096) == 4096


def test_the_figures_on_shared_samples_by_hand(layout):
    samples = draw(layout, Variation(), 4, np.random.default_rng(0))
    samples = replace(samples, heads=torch.tensor([[1e3], [-1e3], [1e3], [1e3]]).expand_as(samples.heads))
    errors = {"model": torch.tensor([1.0, 5.0, 3.0, 99.0]), "bayes": torch.tensor([2.0, 2.0, 2.0])}
    found = on_shared_samples(layout.network, samples, errors)
    assert (found["samples"], found["mae_m"]) == (3, {"model": 3.0, "bayes": 2.0})
    assert found["standard_error_m"] == pytest.approx(2 / 3**0.5)
    assert found["without_negative_pressures"]["mae_m"] == {"model": 2.0, "bayes": 2.0}


def test_a_run_says_which_samples_it_took(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(baselines, "BASELINES", BaselineSettings(most_bayes_samples=8))
    with quick_runs():
        metrics = evaluate(tmp_path, "untrained", "baselines=true")
    shared = metrics["beside_bayes"]
    assert shared["samples"] == 8 and shared["mae_m"].keys() == metrics["mae_m"].keys()
    assert shared["mae_m"]["bayes"] == pytest.approx(metrics["mae_m"]["bayes"])
    assert shared["mae_m"]["model"] != metrics["mae_m"]["model"] and metrics["cpu_us_per_sample"]["bayes"] > 0
    assert (
        f"On the first 8 samples, which Bayes' rule took too, it is {shared['mae_m']['model']:.3g} m"
        in metrics["verdict"]
    )
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("Bayes' rule, as in"))
    assert line[46:].split() == [f"{shared['mae_m']['bayes']:.3g}", f"{metrics['cpu_us_per_sample']['bayes']:,.0f}"]
    assert "takes only the first 8" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("error", "standard_error", "said", "good"),
    [
        (0.8, 0.01, "20 % under that of the best estimate without learning (1 m, by Bayes' rule", True),
        (0.8, 0.01, "500 times as long, so learning buys both accuracy and time", True),
        (0.8, 0.2, "may be chance", False),
        (1.0, 0.01, "learning buys only time", False),
        (1.3, 0.01, "30 % over", False),
    ],
)
def test_the_verdict_compares_like_with_like(error, standard_error, said, good):
    """On all the samples, the model would seem far better than Bayes' rule does on its own."""
    errors = {"model": error, "untrained": 3.0, "bayes": 1.0, "gaussian": 2.0}
    shared = {"samples": 10, "mae_m": errors}
    shared |= {"without_negative_pressures": dict(shared), "standard_error_m": standard_error}
    metrics = {"samples": 100, "mae_m": errors | {"model": 0.1}, "beside_bayes": shared, "coverage": 0.95}
    judged = verdict(metrics | {"weights": "mine", "leaks": {}, "cpu_us_per_sample": {"model": 2, "bayes": 1000}})
    assert said in " ".join(judged.sentences) and judged.good == good
