"""Scenarios, splits, references and metrics."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.operated_town import LEVELS, TOWN
from helpers.support import CLEAN, conditions_on, named, overstrained, read, write
from torch_geometric.data import Data

from experiments.through_time import epanet_run
from pignn_lightning import Network, ScenarioDataModule, solve
from pignn_lightning.data import reference
from pignn_lightning.data.batches import ReferenceBatches, problem_of
from pignn_lightning.data.loaders import EpochSampler
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.evaluation.metrics import MRAE, Errors, conformity, mrae
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.problem import Point
from pignn_lightning.model.estimate import FlowEstimate


def factors(name, noise):
    network = named(name)
    scenarios = [Source(network, noise, 48).scenario((i,))[1] for i in range(200)]
    demands = np.stack([scenario.demands.numpy() for scenario in scenarios]) / network.demands
    return demands, np.stack([scenario.diameters.numpy()[0] for scenario in scenarios]) / network.diameters


def test_the_papers_noise():
    demands, diameters = factors("hanoi", Noise())
    assert np.ptp(demands, axis=2).max() < 1e-12  # one pattern for all junctions
    assert demands[:, :, 0].std(axis=1).mean() == pytest.approx(0.1, rel=0.05)
    assert demands.mean(axis=(1, 2)).std() == pytest.approx(0.1, rel=0.15)
    assert (diameters.mean(), diameters.std()) == pytest.approx((1, 1 / 30), rel=0.03)


def test_wide_noise():
    demands, diameters = factors("hanoi", Noise(junction=0.3, diameter=0.1))
    assert (demands.std(axis=2).mean(), diameters.std()) == pytest.approx((0.3, 0.1), rel=0.05)


def test_area_c_keeps_its_own_patterns():
    network = named("l_town_c")
    shift = Source(network, Noise(), 48).scenario((0,))[1].demands.numpy() - network.demands_at(np.arange(48) * 1800)
    assert np.abs(shift).max() > 1e-6
    assert np.ptp(shift, axis=0).max() < 1e-15


@overstrained
def test_levels_and_statuses_may_come_from_a_run_through_time(tmp_path):
    text = (
        TOWN
        + LEVELS
        + "LINK V CLOSED AT TIME 2\nLINK V 38 AT TIME 5\nLINK p3 CLOSED AT TIME 7\n[TIMES]\nReport Timestep 0:30\n"
    )
    network, conditions = Source(read(tmp_path, text), Noise(offset=0, diameter=0, simulated=True), 61).scenario((0,))
    first, second = conditions.tank_levels[0].tolist()
    theirs = epanet_run(write(tmp_path, text.replace("T 40 3", f"T 40 {first}").replace("S 38 2", f"S 38 {second}")))
    np.testing.assert_allclose(conditions.tank_levels, theirs.levels, atol=1e-3)
    for flows in (solve(network, **dict(conditions.items())).flows, reference.run_epanet(network, conditions).flows):
        np.testing.assert_allclose(flows, theirs.flows, atol=2e-5)


def diameters_in(batches):
    return {row.numpy().tobytes() for batch in batches for row in batch.diameters}


@pytest.mark.parametrize("fresh", [False, True])
def test_splits_are_disjoint_by_scenario(fresh):
    data = ScenarioDataModule("hanoi", samples=4, batch_size=8, fresh=fresh)
    first, second = (diameters_in(data.train_dataloader().dataset[epoch, i] for i in range(6)) for epoch in (0, 1))
    held = [diameters_in(data.val_dataloader()), diameters_in(data.test_dataloader())]
    evaluation = diameters_in(ScenarioDataModule("hanoi", samples=4, split="evaluation").test_dataloader())
    assert [len(part) for part in (first, *held, evaluation)] == [12, 4, 4, 30]
    assert len(set().union(first, second, *held, evaluation)) == 50 + 12 * fresh


def test_training_batches_are_graph_data_without_references():
    data = ScenarioDataModule("hanoi", scenarios=5, samples=4, batch_size=8)
    batches = list(data.train_dataloader())
    assert [batch.samples for batch in batches] == [8, 4]
    assert isinstance(batches[0], Data) and batches[0].validate() and batches[0].num_edges == 68
    assert not [key for key in batches[0].to_dict() if "reference" in key]


def test_processes_share_an_epoch_evenly():
    assert [[number for _, number in EpochSampler(5, rank, 2)] for rank in (0, 1)] == [[0, 2, 4], [1, 3, 0]]


@pytest.mark.parametrize(
    ("name", "limit"), [("fossolo", 3e-5), ("zhijiang", 3e-5), ("balerma", 3e-5), ("l_town", 1e-3)]
)
@overstrained
def test_references_are_converged(name, limit):
    network = named(name)
    conditions = conditions_on(network)
    answers = reference.run_epanet(network, conditions)
    assert mrae(solve(network, **dict(conditions.items())).flows, torch.tensor(answers.flows)).max() < limit


def test_a_sample_that_epanet_cannot_supply_has_no_reference(tmp_path):
    path = tmp_path / "pumped.inp"
    path.write_text("[JUNCTIONS]\nA 0 50\n[RESERVOIRS]\nR 0\n[PUMPS]\nU R A HEAD c\n[CURVES]\nc 60 30\n")
    network = Network.from_inp(path)
    heads = reference.run_epanet(network, Conditions.of(network, statuses=[[1], [0], [1]])).heads
    assert np.isnan(heads[:, 0]).tolist() == [False, True, False]


def test_the_cache_is_keyed_on_everything_and_survives_races_and_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("PIGNN_CACHE", str(tmp_path))
    network = named("hanoi")
    conditions = conditions_on(network)
    expected = reference.run_epanet(network, conditions)
    runs = []
    monkeypatch.setattr(reference, "run_epanet", lambda *_: runs.append(1) or expected)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: reference.cached_reference(network, conditions), range(8)))
    assert all(np.array_equal(each.flows, expected.flows) for each in found)
    (entry,) = (tmp_path / "references").iterdir()
    runs.clear()
    reference.cached_reference(network, conditions)
    assert not runs
    entry.write_bytes(entry.read_bytes()[:100])
    reference.cached_reference(network, conditions)
    reference.cached_reference(replace(network, lengths=network.lengths + 1), conditions)
    reference.cached_reference(network, conditions_on(network, seed=1))
    assert len(runs) == 3


def test_synthetic_networks_are_seeded_and_varied():
    assert np.array_equal(synthetic_network(5).diameters, synthetic_network(5).diameters)
    networks = [synthetic_network(seed, (20, 60), 0.5) for seed in range(200)]
    links_per_node = [len(network.link_names) / network.junction_count for network in networks]
    assert min(links_per_node) == 1 and max(links_per_node) > 1.8
    assert {len(n.reservoirs) + len(n.tanks) for n in networks} == {1, 2, 3, 4}
    assert {valve.kind for n in networks for valve in n.valves} == {"PRV", "PSV", "FCV", "TCV", "PBV", "GPV"}
    assert {len(pump.curve) for n in networks for pump in n.pumps} == {0, 1, 3, 5}
    for element in ("tanks", "check_valves", "emitters", "pressure_driven"):
        assert any(getattr(network, element) for network in networks)
    assert any((network.demands == 0).any() for network in networks)


def test_mrae_by_hand():
    values = torch.tensor([[1.1, -3.0, 5.0]])
    truth = torch.tensor([[1.0, -2.0, 5e-8]])
    assert float(mrae(values, truth)) == pytest.approx((10 + 50) / 2)


def test_opposite_signs_do_not_cancel_in_the_conformity():
    assert conformity(torch.tensor([[1.0], [-1.0], [2.0]]), torch.tensor([[-1.0], [1.0], [3.0]])).tolist() == [8]


def test_the_summary_of_known_errors():
    batch = ReferenceBatches(Source(Network.from_inp(CLEAN), Noise(), 20), [(0, 1, 0)])[0]
    problem = problem_of(batch)
    percent = torch.tensor([1.0] * 7 + [21.0] + [1.0] * 12)
    heads = batch.reference_heads.T - problem.datum
    heads[1, 3] += 0.25
    metric = MRAE(3, 4)
    point = Point(batch.reference_flows.T * (1 + percent.double() / 100), heads, None)
    metric.update(batch, FlowEstimate.at(problem, point, problem.datum))
    errors = Errors.of(metric.compute())
    summary = errors.summary()
    assert summary["mrae_percent"]["flows"] == pytest.approx({"mean": 2, "std": 19**0.5})
    assert summary["mrae_percent_best_95"]["demands"] == pytest.approx({"mean": 1, "std": 0}, abs=1e-6)
    assert (summary["samples"], errors.worst_sample, summary["worst_head_error_m"]) == (20, 7, pytest.approx(0.25))
    np.testing.assert_allclose(errors.link_errors, 2)
    np.testing.assert_allclose(errors.junction_errors, [0, 0.25 / 20, 0], atol=1e-12)
