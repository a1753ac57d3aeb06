"""Lists of networks, scenarios that follow their file, and settings that would have no effect."""

import json
import os
import tempfile
from collections import Counter

import numpy as np
import pytest
import torch
from helpers.quick import FORWARD, logged, own_f1, undrawn
from helpers.sensor_runs import ON_TOWN
from helpers.support import CLEAN, FAULTS, ROOT, command, run, write
from helpers.wandb_logs import logged_keys, wandb_records
from safetensors import safe_open
from torch_geometric.loader import DataLoader

from experiments.through_time import epanet_run
from pignn_lightning import Emulator, InputError, Network, ScenarioDataModule
from pignn_lightning.data.batches import ReferenceBatches
from pignn_lightning.data.reference import run_epanet
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source, evaluation_scenarios
from pignn_lightning.evaluation.benchmark.provenance import training_networks
from pignn_lightning.evaluation.published import departure
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.research import ScenarioDataset, mass_balance

TRAINING = FAULTS / "training"
ON_A_LIST = FORWARD[1:]


@pytest.fixture
def quick():
    with undrawn():
        yield


def test_one_model_on_many_networks_is_measured_on_each(tmp_path):
    path = write(tmp_path, CLEAN.read_text(), "<i>.inp")
    lists = "data.networks=[fossolo,Net1]", f"data.test_networks=['{path}']"
    metrics = run("train", tmp_path, *ON_A_LIST, *lists, "trainer.max_epochs=1", "logger=wandb", drawn=True)
    networks = metrics["networks"]
    assert {name: each["test_only"] for name, each in networks.items()} == {
        "fossolo": False,
        "Net1": False,
        str(path): True,
    }
    flows = {name: each["mrae_percent"]["flows"]["mean"] for name, each in networks.items()}
    assert metrics["samples"] == 16 and metrics["training"]["steps"] == 12
    assert metrics["mrae_percent"]["flows"]["mean"] == pytest.approx((flows["fossolo"] + flows["Net1"]) / 2)
    assert logged(tmp_path, "test/Net1/mrae_flows", "test") == [(11, pytest.approx(flows["Net1"]))]
    with undrawn():
        alone = run("train", tmp_path / "alone", *FORWARD, "trainer.max_epochs=1")
    assert networks["fossolo"]["untrained"] == alone["untrained"] and list(alone["networks"]) == ["fossolo"]
    page = (tmp_path / "report.html").read_text()
    assert "&lt;i&gt;.inp, which this run did not train on" in page and "<i>" not in page
    shown = {"test/Net1/mrae_flows", "untrained/Net1/mrae_flows", "report/networks", "report/Net1/iterations"}
    assert shown <= logged_keys(wandb_records(tmp_path))
    with safe_open(tmp_path / "model.safetensors", "pt") as file:
        assert json.loads(file.metadata()["training"])["networks"] == ["fossolo", "Net1.inp"]
        assert str(tmp_path) not in str(file.metadata())
    with undrawn():
        tuned = f"weights='{tmp_path}/model.safetensors'", "network=hanoi", "trainer.max_epochs=1"
        run("train", tmp_path / "tuned", *FORWARD, *tuned)
    assert training_networks(tmp_path / "tuned/model.safetensors") == ["hanoi", "fossolo", "Net1.inp"]


def test_an_epoch_has_every_sample_of_every_network_once_and_mixes_them():
    data = ScenarioDataModule(["hanoi", "fossolo"], scenarios=5, samples=8, batch_size=4, junction=0.1)
    batches = list(data.train_dataloader())
    names = [batch.name for batch in batches]
    assert Counter(names) == {"hanoi": 6, "fossolo": 6} and names != sorted(names) != names[::-1]
    assert len({row.numpy().tobytes() for batch in batches for row in batch.demands}) == 48


def test_patterns_of_any_scale_give_the_same_scenarios():
    plain, shares = (
        torch.stack([graph.x[:6, 0] for graph in ScenarioDataset(TRAINING / name, samples=8)])
        for name in ("plain.inp", "shares.inp")
    )
    torch.testing.assert_close(shares, plain)
    assert (float(plain.sum(dim=1).min()), float(plain.sum(dim=1).max())) == pytest.approx((0.006, 0.0183), abs=1e-4)


@pytest.mark.parametrize("night", ["0.7 0.7", "0 0.7"])
def test_pump_speeds_follow_their_pattern(tmp_path, night):
    text = (TRAINING / "vsd.inp").read_text().replace("vsd 0.7 0.7", f"vsd {night}")
    text = text.replace("R 45", "R 45\nS 48").replace("[PUMPS]", "p7 S F 900 150 110\n[PUMPS]")
    path = write(tmp_path, text.replace("[OPTIONS]", "Report Timestep 0:30\n[OPTIONS]"))
    dataset = ScenarioDataset(path, "test", scenarios=3, samples=48, offset=0, diameter=0)
    flows = torch.stack([graph.edge_y[len(graph.edge_y) // 2 :] for graph in dataset])
    np.testing.assert_allclose(flows, epanet_run(path).flows[:48], atol=2e-5)


def test_the_head_behind_a_pump_at_nine():
    dataset = ScenarioDataset(TRAINING / "vsd.inp", "test", scenarios=3, samples=48, offset=0, diameter=0)
    assert float(dataset[18].y[0]) == pytest.approx(105.0, abs=0.05)


def doubled(graph):
    graph.x = torch.cat([graph.x * torch.tensor([2, 1, 1, 1]), graph.x[:, :1]], dim=1)
    return graph


@pytest.mark.parametrize("name", ["hanoi", "Net3"])
def test_samples_of_gives_the_batchs_own_physics(name):
    sizes = {"scenarios": 3, "samples": 2}
    dataset = ScenarioDataset(name, **sizes)
    for other in (ScenarioDataset(name, "test", seed=1, **sizes), ScenarioDataset(name, transform=doubled, **sizes)):
        (batch,) = DataLoader(other, batch_size=2)
        samples = dataset.samples_of(batch)
        demands = batch.x[:, 0].view(2, -1)[:, : samples.network.junction_count]
        torch.testing.assert_close(-mass_balance(samples, samples.no_flows).float(), demands)
        diameters = batch.edge_attr[:, 1].view(2, 2, -1)[:, 0]
        torch.testing.assert_close(samples._problem.conditions.diameters.float(), diameters)
    with pytest.raises(InputError, match="not one of"):
        dataset.samples_of(ScenarioDataset("fossolo", **sizes)[0])
    scaled = dataset[0]
    scaled.edge_attr = scaled.edge_attr / scaled.edge_attr.amax(dim=0).clamp(min=1)
    with pytest.raises(InputError):
        dataset.samples_of(scaled)


def test_lazy_layers_and_named_terms_train_save_and_reload(tmp_path, quick):
    own = own_f1("Lazy"), "~loss", "+loss={_target_:helpers.own_models.TwoTerms}"
    trained = run("train", tmp_path, *FORWARD, *own, "trainer.max_epochs=1")
    gaps, losses = (np.array(logged(tmp_path, f"train/{name}_step")) for name in ("gap", "loss"))
    np.testing.assert_allclose(losses[:, 1], gaps[:, 1] + 0.25, rtol=1e-5)
    small = "network=fossolo", "data.scenarios=1", "data.samples=2", "iterations=2"
    again = run("evaluate", tmp_path / "again", *small, own[0], f"weights='{tmp_path}/model.safetensors'")
    assert again["parameters"] == trained["parameters"] == 40 + 400 + 48
    with safe_open(tmp_path / "model.safetensors", "pt") as file:
        assert "width" not in str(file.metadata())


@pytest.mark.parametrize(
    ("app", "overrides", "cause"),
    [
        ("train", ["network=[zhijiang,fossolo]"], r"use data\.networks=\[zhijiang,fossolo\]"),
        ("train", ["model=[paper,projected]"], "would merge .* -m model=paper,projected"),
        ("train", ["network=kl", "data.networks=[hanoi,Net1]"], "network have no effect"),
        ("train", ["data.networks=[hanoi,hanoi]"], "each network once"),
        ("train", ["data.networks=[hanoi,Net1]", "model=paper"], "Net1.inp has pump 9"),
        ("train", ["task=sensors", "data.networks=[hanoi,Net1]"], "belongs to one network"),
        ("train", [own_f1("Lazy"), "model.rule.width=16"], "width shapes the stock f1"),
        ("train", ["model=paper", own_f1("Lazy"), "model.rule.initial_scale=0.5"], "initial_scale shapes"),
        ("train", ["weights=shipped", "model.rule.width=64"], "model.rule.width has no effect.* they have 8"),
        ("evaluate", ["weights=paper", "data.networks=[hanoi,fossolo]"], "a model for each network"),
        ("evaluate", ["model=paper"], "weights=shipped belong to model=warm"),
        ("train", ["logger=wandb", f"logger.tags=[{'x' * 65}]"], r"logger\.tags.* at most 64"),
    ],
)
def test_a_setting_that_would_have_no_effect_is_refused(tmp_path, app, overrides, cause):
    with pytest.raises(InputError, match=cause):
        run(app, tmp_path, *overrides)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("app", ["train", "evaluate"])
def test_so_is_another_model_beside_a_file_of_the_sensors_task(tmp_path, app):
    with pytest.raises(InputError, match="belong to model=Corrected"):
        run(app, tmp_path, *ON_TOWN, f"weights='{ROOT}/tests/stored/sensors-1.safetensors'", "model=plain")


@pytest.mark.parametrize(
    ("network", "noise", "sizes", "iterations", "cause"),
    [
        ("hanoi", Noise(), (30, 672), 20, None),
        ("l_town_c_authors", Noise(), (30, 672), 10, None),
        ("hanoi", Noise(), (30, 96), 20, "30 scenarios of 672"),
        ("hanoi", Noise(junction=0.3), (30, 672), 20, "other noise"),
        ("hanoi", Noise(), (30, 672), 40, "K = 20"),
        ("l_town_c", Noise(), (30, 672), 20, "network=l_town_c_authors"),
        ({"name": "hanoi", "epyt": "asce-tf-wdst/Hanoi.inp"}, Noise(), (30, 672), 20, "network=hanoi"),
    ],
)
def test_table_3_is_beaten_only_under_the_papers_protocol(network, noise, sizes, iterations, cause):
    found = departure(
        ReferenceBatches(Source.named(network, noise, sizes[1]), evaluation_scenarios(sizes[0], 0)), iterations
    )
    assert found is None if cause is None else cause in found


def test_the_papers_rule_says_that_it_is_not_the_papers_size(tmp_path, quick):
    said = run("evaluate", tmp_path, "weights=paper", "data.scenarios=1", "data.samples=2")["verdict"]
    assert "neither the paper's size nor its recipe" in said and "beats" not in said


@pytest.mark.filterwarnings("ignore:.*AMP with fp16 is not supported on CPU")
@pytest.mark.parametrize("precision", ["16", "bf16"])
def test_lightnings_short_names_for_mixed_precision(tmp_path, quick, precision):
    metrics = run(
        "train", tmp_path, *FORWARD, "network=hanoi", "trainer.max_epochs=1", f"+trainer.precision={precision}"
    )
    assert metrics["mrae_percent"]["flows"]["mean"] < 10


def test_a_temporary_folder_may_have_any_name(tmp_path, monkeypatch):
    (folder := tmp_path / "Jürgen 水").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    network = Network.from_inp(CLEAN)
    assert run_epanet(network, Conditions.of(network)).heads[0, 2] == pytest.approx(76.64776, abs=1e-4)


@pytest.mark.parametrize("name", ["model.safetensors", "checkpoints/last.ckpt"])
def test_damaged_weights_are_refused_and_loaded_ones_are_copies(tmp_path, quick, name):
    run("train", tmp_path, *FORWARD, "trainer.max_epochs=1")
    rule = Emulator.load(tmp_path / name)._rule
    weight = rule.f1.beta.weight.detach().clone()
    with (tmp_path / name).open("r+b") as file:
        file.seek(file.read().index(weight.numpy().tobytes()))
        file.write(bytes(64))
    assert torch.equal(rule.f1.beta.weight, weight)
    with pytest.raises(InputError, match="damaged"):
        Emulator.load(tmp_path / name)


def test_kernels_that_may_not_be_compiled_give_one_message(tmp_path):
    done = command("train", *FORWARD, cwd=tmp_path, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 2 and done.stderr.startswith("error: NUMBA_DISABLE_JIT is set")
