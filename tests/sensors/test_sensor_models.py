"""The scenarios, models, loss and baselines of the sensors task."""

import json
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers.sensor_runs import TOWN, quick_runs
from helpers.support import LOOP, epyt, read, run
from torch_geometric.nn import GraphSAGE

from experiments import common, sensors
from pignn_lightning import InputError, Network, solve
from pignn_lightning.sensors import baselines
from pignn_lightning.sensors.baselines import NAMES, Baselines, GaussianPrior, best_settings
from pignn_lightning.sensors.belief import INTERVAL, Belief
from pignn_lightning.sensors.corrected import Corrected, Plain
from pignn_lightning.sensors.graphs import GATRes, OnGraph
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.leak_scores import leak_scores
from pignn_lightning.sensors.loss import SensorLoss, imbalance, interval_loss
from pignn_lightning.sensors.placement import informative_sensors, random_sensors
from pignn_lightning.sensors.regression import Regression, imputed
from pignn_lightning.sensors.scenarios import Variation, draw, fitting_samples
from pignn_lightning.sensors.settings import BaselineSettings
from pignn_lightning.studies.estimation import baselines as independent
from pignn_lightning.studies.measurements.record import Sensor

FAULTS = Variation()
STILL = Variation(0.0, 0.0, 0.0, leak_chance=0.0, closure_chance=0.0, pressure_noise=0.0, flow_noise=0.0, dropout=0.0)
CHAIN = """[JUNCTIONS]
A 0 10
B 0 10
C 0 10
[RESERVOIRS]
R 100
[PIPES]
ra R A 1000 200 120
ab A B 1000 200 120
bc B C 1000 200 120
[OPTIONS]
Units LPS
"""


def rng(seed=0):
    return np.random.default_rng(seed)


def layout_on(network):
    """Three loggers and a meter."""
    loggers = random_sensors(network, 3 / network.junction_count, rng())
    return SensorLayout(network, (*loggers, Sensor.at(network, "flow", network.link_names[1])))


@pytest.fixture(scope="module")
def town():
    return layout_on(Network.from_inp(TOWN))


@pytest.fixture(scope="module")
def fitting(town):
    return fitting_samples(town, FAULTS, rng(), 1024)


@pytest.mark.parametrize("kind", ["town", "pressure-dependent", "Net3", "Darcy-Weisbach in feet"])
def test_epanet_solves_the_same_scenarios(kind, tmp_path):
    if kind.startswith("Darcy"):
        text = CHAIN.replace("1000 200 120", "3000 3 0.8").replace("Units LPS", "Units GPM\nHeadloss D-W")
        network = read(tmp_path, text.replace(" 0 10\n", " 0 20\n"))
    else:
        network = Network.from_inp(epyt("Net3") if kind == "Net3" else TOWN)
    if kind == "pressure-dependent":
        network = network.with_pressure_demand(minimum=0.0, required=45.0)
    variation = replace(FAULTS, roughness_spread=0.3)
    ours, theirs = (draw(layout_on(network), variation, 24, rng(), epanet=epanet) for epanet in (False, True))
    assert torch.equal(ours.leak, theirs.leak) and torch.equal(ours.closed, theirs.closed)
    assert (ours.heads - theirs.heads).abs().mean() < 1e-3
    assert (ours.seen.file_heads - theirs.junction_heads).abs().mean() > 0.1


def test_without_variation_the_file_is_the_truth(town):
    samples = draw(town, STILL, 64, rng())
    assert torch.allclose(samples.junction_heads, samples.seen.file_heads)
    assert samples.seen.residuals.abs().max() < 1e-5
    assert samples.seen.states.std(dim=0).min() > 0.3  # the tank and both pumps vary


def test_a_leak_draws_its_share_at_the_ends_of_its_pipe(tmp_path):
    layout = layout_on(read(tmp_path, CHAIN))
    samples = draw(layout, replace(STILL, leak_chance=0.8, smallest_leak=0.1, largest_leak=0.1), 64, rng())
    litres = torch.tensor([[33, 20, 10], [33, 21.5, 10], [33, 23, 11.5], [30, 20, 10]])
    assert set(samples.leak.tolist()) == {0, 1, 2, 3}
    assert torch.allclose(1000 * samples.flows, litres[samples.leak], atol=1e-3)


def test_only_pipes_in_loops_are_closed(town, tmp_path):
    samples = draw(town, FAULTS, 200, rng())
    assert {"p2", "p3", "p4"} <= {town.network.link_names[link] for link in samples.closed}
    assert not samples.flows.gather(1, samples.closed[:, None]).any()
    assert (draw(layout_on(read(tmp_path, CHAIN)), FAULTS, 8, rng()).closed == 3).all()


def test_noise_and_gaps_are_as_asked(town):
    own = SensorLayout(town.network, (replace(town.sensors[0], noise=0.5), town.sensors[1]))
    residuals = draw(own, replace(STILL, pressure_noise=0.05, dropout=0.2), 2000, rng()).seen.residuals.numpy()
    assert np.nanstd(residuals, axis=0) == pytest.approx([0.5, 0.05], rel=0.06)
    assert np.isnan(residuals).mean() == pytest.approx(0.2, abs=0.02)


def test_a_state_that_is_not_given_leaves_no_trace(town):
    seen = draw(town, STILL, 32, rng()).seen
    hidden = town.observe(seen.readings, seen.known, torch.zeros(32, 3, dtype=torch.bool))
    assert hidden.states.isnan().all()
    at_time_zero = solve(town.network, demands=seen.known.demands).heads[:, :5]
    assert torch.allclose(hidden.file_heads, at_time_zero.float(), atol=1e-3)
    lacking = draw(town, replace(STILL, unknown_states=1.0), 400, rng(), training=True).seen.states.isnan()
    assert 0.65 < lacking.float().mean() < 0.85


def test_a_network_that_cannot_be_supplied_is_refused(tmp_path):
    network = read(tmp_path, CHAIN.replace("ab A B 1000 200 120", "ab B A 1000 200 120 0 CV"))
    with pytest.raises(InputError, match=r"Only 0 of .* supply every customer"):
        draw(layout_on(network), FAULTS, 4, rng())


def test_a_gap_is_filled_as_a_regression_on_the_other_sensors_would():
    values = rng().standard_normal((500, 5)) @ rng(1).standard_normal((5, 5))
    values -= values.mean(axis=0)
    gaps = np.where(rng(2).random((60, 5)) < 0.4, np.nan, values[:60])
    found = imputed(torch.from_numpy(gaps), torch.from_numpy(np.linalg.inv(np.cov(values.T))))
    assert found.numpy() == pytest.approx(independent.LeastSquares.fitted(values, values).predict(gaps), abs=1e-5)


def test_the_regression_beats_least_squares_and_is_the_untrained_model(town, fitting):
    model = Corrected(town)
    seen = fitting.seen
    truth = fitting.junction_heads
    model.fit(fitting)
    assert torch.equal(model(seen).heads, model.regression(seen))
    inputs = torch.cat(model.regression.features(seen)[:2], dim=1).double().numpy()
    targets = (truth - seen.file_heads).numpy()
    plain = np.abs(independent.LeastSquares.fitted(inputs, targets).predict(inputs) - targets).mean()
    assert (model.regression(seen) - truth).abs().mean() < plain


def test_a_regression_follows_a_logger_at_its_own_junction(tmp_path):
    layout = layout_on(read(tmp_path, LOOP))
    regression = Regression(layout)
    samples = fitting_samples(layout, replace(FAULTS, pressure_noise=1e-3), rng(), 512)
    regression.fit(samples)
    junction = layout.sensors[0].index
    assert (regression(samples.seen) - samples.junction_heads)[:, junction].abs().max() < 0.01


@pytest.mark.parametrize(
    "make",
    [
        partial(Corrected, width=32, depth=2),
        partial(Plain, width=32, depth=2),
        partial(OnGraph, network=partial(GraphSAGE, hidden_channels=16, num_layers=2)),
        partial(OnGraph, network=partial(GATRes, width=8, depth=2), physics=False),
    ],
    ids=["corrected", "plain", "graph", "gatres"],
)
def test_each_model_learns_and_keeps_samples_apart(town, fitting, make):
    torch.manual_seed(0)
    model = make(town)
    samples = draw(town, replace(FAULTS, dropout=0.3), 64, rng(1), training=True)
    model.fit(fitting)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    errors = []
    for _ in range(30):
        terms = SensorLoss()(model(samples.seen), samples, town)
        errors.append(math.exp(terms["heads"].item()))
        optimizer.zero_grad()
        sum(terms.values()).backward()
        optimizer.step()
    assert errors[-1] < 0.9 * errors[0]
    loaded = make(town)
    loaded.load_state_dict(model.state_dict())
    whole = model(samples.seen)
    one = loaded(samples.seen.take(slice(5, 6)))
    for name, value in vars(one).items():
        assert torch.allclose(value, getattr(whole, name)[5:6], rtol=1e-3, atol=1e-3), name
    assert not whole.leak_probabilities[:, ~town.network.is_pipe].any()


def test_outputs_that_run_away_are_bounded(town, fitting):
    model = Plain(town).eval()
    model.fit(fitting)
    for output in (model.perceptron.gain, model.perceptron.heads, model.perceptron.spreads):
        torch.nn.init.constant_(output.bias, 10.0)
    with torch.no_grad():
        belief = model(fitting.seen)
        usual = (fitting.junction_heads - fitting.junction_heads.mean(dim=0)).abs().mean()
    assert (belief.heads - fitting.junction_heads).abs().mean() < 60 * usual > belief.spreads.mean()


def test_the_spreads_loss_is_least_where_the_interval_holds_95_percent():
    errors = torch.from_numpy(np.abs(rng().laplace(size=20000)))
    spreads = torch.linspace(1.0, 2.0, 101)
    best = min(spreads, key=lambda spread: interval_loss(errors, spread))
    assert INTERVAL * best == pytest.approx(math.log(20), rel=0.03)


def test_the_imbalance_by_hand(tmp_path):
    layout = layout_on(read(tmp_path, CHAIN))
    samples = draw(layout, STILL, 1, rng())
    heads = samples.junction_heads.clone()
    assert imbalance(layout.network, heads, samples) == 0
    heads[:, 2] = heads[:, 1] - 2**1.852 * (heads[:, 1] - heads[:, 2])  # 20 L/s in the last pipe, in place of 10
    assert imbalance(layout.network, heads, samples) == pytest.approx((10 + 10) / (30 + 20 + 10), rel=1e-3)


def test_leak_scores_by_hand(town):
    samples = draw(town, replace(FAULTS, leak_chance=0.7), 50, rng())
    blind = Belief(None, None, torch.zeros(50, 9))
    chance = {"bits": 0.0, "first": 0.2, "first_by_chance": 0.2, "shortlist": 1.0, "shortlist_by_chance": 1.0}
    assert leak_scores(town, blind, samples) == pytest.approx(chance, abs=1e-6)
    sure = Belief(None, None, 50.0 * torch.eye(9)[samples.leak])
    assert leak_scores(town, sure, samples) == pytest.approx(chance | {"bits": math.log2(5), "first": 1.0})
    assert leak_scores(town, blind, draw(town, STILL, 50, rng())) == {}


def test_the_search_finds_the_best_settings():
    def error(settings):
        misses = math.log(settings.demand_spread / 1.2), math.log(settings.roughness_spread / 0.1 * 2**0.5)
        return 1 + sum(miss**2 for miss in misses) + (0.0 if settings.reject else 0.1)

    found = best_settings(GaussianPrior(0.3, 0.3, 0.1, 0.05), error)
    assert vars(found) == pytest.approx(vars(GaussianPrior(0.3, 1.2, 0.1 / 2**0.5, 0.05, True)))


def test_every_baseline_gains_from_the_readings(town, monkeypatch):
    monkeypatch.setattr(baselines, "BASELINES", BaselineSettings(search_factors=()))
    with quick_runs():
        tuned = Baselines.tuned(town, FAULTS, rng(), draw(town, FAULTS, 16, rng(1)))
    samples = draw(town, FAULTS, 128, rng(2))
    file, *others = ((tuned.heads(name, samples.seen) - samples.junction_heads).abs().mean() for name in NAMES)
    assert max(others) < 0.7 * file


def test_the_most_informative_logger_is_not_at_the_source(tmp_path):
    network = read(tmp_path, CHAIN.replace("ra R A 1000", "ra R A 1"))
    assert [sensor.element for sensor in informative_sensors(network, 0.67, FAULTS)] == ["B", "C"]


def test_battledims_sensors_are_read_from_the_file(tmp_path):
    kinds = [sensor.quantity for sensor in sensors.layout_of("l_town", tmp_path).sensors]
    assert (kinds.count("pressure"), kinds.count("flow")) == (33, 3)


def test_the_quick_experiment(tmp_path, monkeypatch):
    def call(line, log):
        run("train", log.parent, *line[3:-1])
        return {"seconds": 1.0}

    monkeypatch.setattr(common, "measured", call)
    monkeypatch.setattr(baselines, "BASELINES", BaselineSettings(search_factors=()))
    with quick_runs():
        common.start("sensors", sensors.sensors, ["--quick", "--output", str(tmp_path)])
    found = json.loads((tmp_path / "sensors.json").read_text())
    errors = found["rows"][0]["mae_m"]
    limit = found["limit"]["mae_m"]
    assert errors["model"] < errors["interpolation"] < errors["file"]
    assert 0.5 * limit["gaussian"] < limit["best"] < 1.2 * limit["gaussian"]
    assert found["timing"][0]["batch"].keys() == {"model", "gaussian", "bayes"}
    assert found["bayes"][0]["mae_m"]["bayes"] < found["bayes"][0]["mae_m"]["interpolation"]
