"""A researcher's own f1, rule, loss and data."""

import csv
import re
import shutil
import sys
from itertools import islice

import numpy as np
import pytest
import torch
from helpers.support import CLEAN, ROOT, TINY, command, named, problem_on, read_record, run, table
from torch_geometric.loader import DataLoader
from torch_geometric.nn.aggr import MeanAggregation

from pignn_lightning import Emulator, InputError, Network, ScenarioDataModule, solve
from pignn_lightning.research import (
    PaperRule,
    ProjectedRule,
    Samples,
    ScenarioDataset,
    f2,
    head_loss,
    mass_balance,
    project,
)
from pignn_lightning.training.cluster.job import Job

SMALL = ("data.scenarios=2", "data.samples=4", "iterations=4")


def test_the_example_trains_resumes_evaluates_and_predicts_elsewhere(tmp_path, monkeypatch, pignn):
    folder = shutil.copytree(ROOT / "experiments/own_model", tmp_path / "mine")
    assert set(
        re.findall(
            r"pignn_lightning[\w.]*",
            "".join(p.read_text() for p in folder.rglob("*.*") if p.suffix in (".py", ".yaml")),
        )
    ) == {"pignn_lightning.research"}
    done = command(
        "train",
        "--config-dir",
        "conf",
        "model=gat",
        "model.rule.f1.heads=2",
        *TINY,
        "hydra.run.dir=first",
        cwd=folder,
        drawn=False,
    )
    assert done.returncode == 0, done.stderr
    weights = folder / "first/model.safetensors"
    checkpoint = folder / "first/checkpoints/best.ckpt"
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.delitem(sys.modules, "my_models", raising=False)

    assert (
        "needs the class my_models.GAT" in pignn(CLEAN, "--weights", weights, status=2)
        and "my_models" not in sys.modules
    )
    pignn(CLEAN, "--weights", weights, "--model-class", "my_models.GAT", "--no-refine")
    assert float(table(tmp_path / "out/heads.csv")["0"]["C"]) == pytest.approx(76.648, abs=1e-3)
    assert Emulator.load(checkpoint, classes=[sys.modules["my_models"].GAT])._rule.f1.attention.heads == 2

    own = f"hydra.searchpath=['file://{folder}/conf']", "model=gat"
    run(
        "train",
        folder / "more",
        *own,
        "model.rule.f1.heads=2",
        *TINY,
        "trainer.max_epochs=3",
        f"ckpt_path='{checkpoint}'",
    )
    assert len(read_record(folder / "more/checkpoints/last.ckpt")["history"]) == 3
    first, second = (run("evaluate", folder / "e", *own, *SMALL, f"weights='{path}'") for path in (weights, checkpoint))
    untrained = run("evaluate", folder / "e", *own, *SMALL, "weights=untrained")
    assert (
        first["model"] == "projected with GAT"
        and first["mrae_percent"] == second["mrae_percent"] != untrained["mrae_percent"]
    )

    own = own[0], "model=relaxation", "model.rule.heads=4"
    trained = run("train", folder / "rule", *own, "loss=squared_gap", *TINY)
    again = run(
        "train", folder / "again", *own, "loss=squared_gap", *TINY, f"ckpt_path='{folder}/rule/checkpoints/last.ckpt'"
    )
    assert trained["model"] == "Relaxation" and trained["mrae_percent"] == again["mrae_percent"]
    assert (
        run("evaluate", folder / "e", *own, *SMALL, f"weights='{folder}/rule/model.safetensors'")["mrae_percent"][
            "flows"
        ]["mean"]
        < 50
    )


class MeanRule(ProjectedRule):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.f1.layers[0].aggr_module = MeanAggregation()
        torch.nn.init.normal_(self.f1.lambda_out.weight)


class HalfRule(PaperRule):
    def steps(self, problem):
        return islice(super().steps(problem), 0, None, 2)


def test_a_changed_f1_never_takes_the_fast_path():
    torch.manual_seed(0)
    rule = MeanRule()
    stock = ProjectedRule()
    problem = problem_on(named("fossolo"))
    stock.load_state_dict(rule.state_dict())
    trained = rule(problem, 3).point.flows.detach()
    with torch.no_grad():
        torch.testing.assert_close(rule(problem, 3).point.flows, trained)
        assert not torch.allclose(stock(problem, 3).point.flows, trained, rtol=1e-3)


def test_a_subclass_is_not_reloaded_as_its_parent(tmp_path):
    own = "model=paper", "model.rule._target_=test_research.HalfRule", "model.rule.width=4"
    assert run("train", tmp_path, *TINY, *own)["model"] == "HalfRule"
    with pytest.raises(InputError, match=r"needs the class test_research.HalfRule"):
        Emulator.load(tmp_path / "model.safetensors")
    assert type(Emulator.load(tmp_path / "model.safetensors", classes=[HalfRule])._rule) is HalfRule


def test_the_physics_functions_at_the_true_flows():
    network = named("fossolo")
    demands = network.demands * [[1], [0.6]]
    samples = Samples.of(network, demands=demands)
    state = solve(network, demands=demands)
    heads, flows = f2(samples, state.flows)
    torch.testing.assert_close(
        [heads, flows, head_loss(samples, state.flows)],
        [state.heads, state.flows, state.head_losses],
        atol=1e-8,
        rtol=0,
    )
    torch.testing.assert_close(mass_balance(samples, samples.no_flows), -torch.tensor(demands))
    assert mass_balance(samples, project(samples, torch.rand(2, 58))).abs().max() < 1e-12
    torch.testing.assert_close(project(samples, state.flows), state.flows)


def test_the_dataset_serves_a_pyg_loader():
    network = Network.from_inp(CLEAN)
    dataset = ScenarioDataset(network, "test", scenarios=5, samples=6, junction=0.2)
    batches = list(DataLoader(dataset, batch_size=4))
    assert [batch.num_graphs for batch in batches] == [4, 2] and len(list(dataset)) == 6
    graph = dataset[3]
    state = solve(network, demands=graph.x[:3, 0], diameters=graph.edge_attr[:4, 1])
    np.testing.assert_allclose(graph.y, state.heads[0], rtol=1e-6)
    np.testing.assert_allclose(graph.edge_y[4:], state.flows[0], rtol=1e-4)
    assert mass_balance(dataset.samples_of(batches[0]), batches[0].edge_y.view(4, 8)[:, 4:]).abs().max() < 1e-7


def test_shared_batches_end_and_have_the_usual_attributes():
    (batch,) = ScenarioDataModule("hanoi", scenarios=2, samples=3, split="evaluation").test_dataloader()
    assert (batch.x.shape, batch.edge_attr.shape, batch.y.shape) == ((32, 6, 4), (68, 6, 7), (32, 6))
    assert batch.x[:31, :, 0].T.equal(batch.demands)


def test_only_the_supervised_loss_sees_references_and_every_result_says_so(tmp_path, pignn, capsys):
    metrics = run("train", tmp_path, *TINY, "loss=supervised")
    assert (
        metrics["supervised"]
        and "SUPERVISED" in capsys.readouterr().out
        and "Supervised baseline" in (tmp_path / "report.html").read_text()
    )
    weights = tmp_path / "model.safetensors"
    assert run("train", tmp_path / "tuned", *TINY, f"weights='{weights}'")["supervised"]
    assert "supervised baseline" in pignn(CLEAN, "--weights", weights) and not Emulator.load().supervised


def rates(folder, name="lr-Adam"):
    with (folder / "logs/train/metrics.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def test_a_longer_resumed_run_stretches_its_schedule(tmp_path):
    common = (*TINY, "data.scenarios=3", "trainer.log_every_n_steps=1")
    run("train", tmp_path, *common, "trainer.max_epochs=4")
    run("train", tmp_path / "more", *common, "trainer.max_epochs=16", f"ckpt_path='{tmp_path}/checkpoints/last.ckpt'")
    assert rates(tmp_path / "more") == pytest.approx([3e-3 * 0.6 ** (epoch // 2) for epoch in range(4, 16)])


def test_groups_for_the_optimiser_scheduler_callbacks_and_logger(tmp_path):
    groups = "optimizer=soap", "scheduler=cosine", "callbacks=early_stopping", "logger=tensorboard"
    stopping = "callbacks.early_stopping.min_delta=99", "callbacks.early_stopping.patience=1"
    timer = "+trainer.callbacks=[{_target_:lightning.pytorch.callbacks.Timer}]"
    run("train", tmp_path, *TINY, *groups, *stopping, timer, "trainer.max_epochs=5", "trainer.log_every_n_steps=1")
    assert rates(tmp_path, "lr-SOAP")[::3] == pytest.approx([3e-3, 3e-3 * (0.01 + 0.99 * (1 + 0.5**0.5) / 2)])
    assert b"val/score" in next(tmp_path.glob("tensorboard/train/events*")).read_bytes()


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_other_precisions(tmp_path, precision):
    assert run("train", tmp_path, *TINY, f"+trainer.precision={precision}")["mrae_percent"]["flows"]["mean"] < 5


def test_a_run_is_named_by_its_overrides(tmp_path):
    assert Job(tmp_path, ("network=kl", "logger=wandb", "seed=2")).name == "network=kl seed=2"
