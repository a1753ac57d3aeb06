"""`train` and `evaluate` with task=sensors, on the real configs."""

import csv
import json
import re
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers.sensor_runs import ON_TOWN, SHORT, SMALL, TOWN, evaluate, quick_runs, train
from helpers.support import ROOT, TINY, composed, metrics_in, run, settings_for, table, write
from helpers.wandb_logs import logged_keys, wandb_records
from omegaconf import OmegaConf
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from pignn_lightning import InputError, Network, ReadingsDataModule, gather
from pignn_lightning.hydra_app import run_task, settings_of
from pignn_lightning.model.containers import read_checkpoint
from pignn_lightning.research import SensorModel, learned_estimate
from pignn_lightning.sensors.answers import Answers
from pignn_lightning.sensors.belief import Belief
from pignn_lightning.sensors.metrics import HeadErrors
from pignn_lightning.sensors.scenarios import operating_points
from pignn_lightning.sensors.task import SensorTask
from pignn_lightning.sensors.verdict import verdict
from pignn_lightning.sensors.weights import read_stored
from pignn_lightning.studies.measurements.frames import record_of
from pignn_lightning.training.cluster.job import Job

FORWARD = ROOT / "tests/stored/model-2.safetensors"
LEARNING = ("model.steps=40", "model.batch_size=128", "model.estimator.width=16", "model.estimator.depth=2")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with quick_runs(drawn=True):
        train(folder, *LEARNING, "data.samples=200", "baselines=true", drawn=True)
    return folder


@pytest.fixture(autouse=True)
def _quick():
    with quick_runs():
        yield


def data_of(folder, split, *overrides):
    """The estimator that a run stored, and the samples of such a run."""
    estimator = read_stored(folder / "model.safetensors").estimator(Network.from_inp(TOWN))
    settings = settings_of("train", composed("train", *ON_TOWN, *SMALL, *SHORT, *overrides))
    data = SensorTask(settings, Job(folder)).data(split)
    data.layout = estimator.layout
    return estimator, data


def header_of(path):
    with safe_open(path, framework="pt") as opened:
        return opened.metadata()


def test_a_short_run_learns_and_is_measured_beside_every_baseline(finished):
    metrics = metrics_in(finished)
    errors = metrics["mae_m"]
    assert set(errors) == {"model", "untrained", "bayes", "gaussian", "regression", "interpolation", "file"}
    assert errors["model"] < errors["untrained"] < errors["file"] > errors["gaussian"]
    assert metrics["samples"] == 200 and 0.8 < metrics["coverage"] <= 1 and "shortlist" in metrics["leaks"]


def test_the_figures_are_those_of_the_stored_weights(finished):
    estimator, data = data_of(finished, "test", "data.samples=200")
    samples = data._test
    metrics = metrics_in(finished)
    belief = estimator.answer(samples.seen)
    truth = samples.junction_heads
    assert metrics["mae_m"]["model"] == pytest.approx(float((belief.heads - truth).abs().mean()), rel=1e-4)
    assert metrics["mae_m"]["file"] == pytest.approx(float((samples.seen.file_heads - truth).abs().mean()), rel=1e-4)
    inside = (belief.heads - 1.96 * belief.spreads <= truth) & (truth <= belief.heads + 1.96 * belief.spreads)
    assert metrics["coverage"] == pytest.approx(float(inside.double().mean()), abs=2e-3)
    validation = (estimator.answer(data._validation.seen).heads - data._validation.junction_heads).abs().mean()
    assert metrics["validation_score"] == pytest.approx(float(validation), rel=1e-4)


def test_head_errors_weigh_unequal_batches_by_their_samples(finished):
    samples = data_of(finished, "test")[1]._test
    metric = HeadErrors(5)
    for part, error in ((samples.take(slice(3)), 1.0), (samples.take(slice(3, 4)), -5.0)):
        metric.update(Belief(part.junction_heads + error, torch.ones(len(part), 5), torch.zeros(len(part), 9)), part)
    found = metric.compute()
    assert [float(found[name]) for name in ("mae_m", "coverage", "margin_m")] == pytest.approx([2, 0.75, 1.96])


def test_no_two_splits_or_batches_share_a_sample(finished):
    data, evaluation = (data_of(finished, split)[1] for split in ("test", "evaluation"))
    batches = data.train_dataloader().dataset
    parts = [data._test, data._validation, evaluation._test, batches[0, 0], batches[0, 3], batches[1, 0]]
    flows = torch.cat([part.flows for part in parts])
    assert len(flows.unique(dim=0)) == len(flows) == 3 * 24 + 3 * 16
    repeated = data_of(finished, "test", "data.fresh=false")[1].train_dataloader().dataset
    assert torch.equal(repeated[1, 3].flows, batches[0, 3].flows)


def test_several_processes_measure_each_sample_once(finished):
    data = data_of(finished, "test", "data.samples=7")[1]
    shares = []
    for rank in range(3):
        data.trainer = SimpleNamespace(global_rank=rank, world_size=3)
        shares.append([batch.heads for batch in data.test_dataloader()])
    assert [len(share) for share in shares] == [1, 1, 1]
    assert torch.equal(torch.cat([share[0] for share in shares]), data._test.heads)


def test_a_batch_moves_to_another_device_whole(finished):
    data = data_of(finished, "test")[1]
    moved = data.transfer_batch_to_device(data._test, torch.device("meta"), 0)
    assert moved.heads.is_meta and moved.seen.readings.is_meta and moved.seen.known.statuses.is_meta


def test_a_wandb_run_has_the_logs_the_figures_and_the_weights(tmp_path):
    train(tmp_path, "logger=wandb", "logger.offline=true", "trainer.max_epochs=1", "trainer.log_every_n_steps=1")
    records = wandb_records(tmp_path)
    assert {"train/heads_step", "val/score", "test/mae_m", "report/errors", "report/network"} <= logged_keys(records)
    assert [record.artifact.type for record in records["artifact"]].count("model") == 1
    assert records["exit"][-1].exit.exit_code == 0


class Shifted(SensorModel):
    """The file's heads, moved by a share of the mean residual."""

    def __init__(self, layout, start):
        super().__init__(layout)
        self.share = torch.nn.Parameter(torch.tensor(start))

    def forward(self, seen):
        heads = seen.file_heads + self.share * seen.residuals[:, :1].nan_to_num()
        return self.belief(heads, torch.zeros_like(heads), heads.new_zeros(len(seen), len(self.leak_mask)))


class Squared:
    def __call__(self, belief, samples, layout):
        return {"squared": (belief.heads - samples.junction_heads).square().mean()}


def test_a_model_a_loss_and_sensors_of_ones_own(tmp_path):
    rows = "tag,element,quantity,elevation,accuracy\nPT,C,pressure,16,0.2\nFT,p2,flow,,\nLT,T,level,,\n"
    own = ["sensors=table", f"sensors.path='{write(tmp_path, rows, 'sensors.csv')}'", "model.learning_rate=0.1"]
    own += ["~model.estimator", f"+model.estimator={{_target_:{__name__}.Shifted,start:0.0}}"]
    own += ["~loss", f"+loss={{_target_:{__name__}.Squared}}"]
    metrics = run("train", tmp_path, *ON_TOWN, *SMALL, *SHORT[1:], *own)
    assert metrics["sensors"] == [{"element": "C", "quantity": "pressure"}, {"element": "p2", "quantity": "flow"}]
    assert metrics["mae_m"]["model"] < metrics["mae_m"]["untrained"]
    town = Network.from_inp(TOWN)
    readings = pd.DataFrame({"C": [37.0, 38.0]})
    with pytest.raises(InputError, match=r"needs the class .*Shifted"):
        learned_estimate(town, weights=tmp_path / "model.safetensors", measured_pressures=readings)
    stored = read_stored(tmp_path / "checkpoints/best.ckpt").estimator(town, [Shifted])
    assert (stored.layout.sensors[0].datum, stored.layout.sensors[0].noise) == (16, 0.2)
    # The readings are above the junction, at 15 m, and the model's logger was a metre higher.
    answers = Answers(stored, record_of(town, measured_pressures=readings), 1.0)
    assert answers.readings[:, 0].tolist() == [36, 37]


def test_a_stored_checkpoint_still_resumes(tmp_path):
    path = ROOT / "tests/stored/sensors-2.ckpt"
    config = read_checkpoint(path, "sensors")["pignn_lightning"]["settings"]
    config["network"]["path"] = str(TOWN)
    config["sensors"]["path"] = str(write(tmp_path, "junction\nB\nD\n", "s.csv"))
    config["trainer"] |= {"max_epochs": 4, "limit_train_batches": 2}
    run_task("train", OmegaConf.create(config | {"ckpt_path": str(path)}), Job(tmp_path))
    assert len(read_checkpoint(tmp_path / "checkpoints/last.ckpt", "sensors")["pignn_lightning"]["history"]) == 4
    assert metrics_in(tmp_path)["mae_m"]["model"] < metrics_in(tmp_path)["mae_m"]["untrained"] / 2


def test_every_result_says_that_it_learned_from_simulated_states(finished, tmp_path, capsys):
    assert metrics_in(finished)["trained_on"] == header_of(finished / "model.safetensors")["trained_on"]
    assert metrics_in(finished)["trained_on"] == "simulated states"
    page = (finished / "report.html").read_text()
    assert "learns from simulated states" in page
    addresses = [address[:22] for address in re.findall(r'(?:src|href)="([^"]*)"', page)]
    assert addresses == ["data:,"] + ["data:image/png;base64,"] * 3  # The first is an empty icon.
    assert str(ROOT) not in json.dumps(header_of(finished / "model.safetensors"))
    first = evaluate(tmp_path, finished / "model.safetensors")
    assert "learns from simulated states" in capsys.readouterr().out
    second = evaluate(tmp_path, finished / "checkpoints/best.ckpt")
    assert first["mae_m"] == second["mae_m"] and first["split"] == "evaluation"


@pytest.mark.parametrize(
    ("error", "coverage", "said", "good"),
    [
        (0.7, 0.95, "30 % under that of the best estimate without learning (1 m, by linear regression)", True),
        (0.98, 0.95, "about the same as", False),
        (1.5, 0.95, "50 % over", False),
        (2.5, 0.95, "more than twice that of", False),
        (0.7, 0.6, "too narrow", False),
    ],
)
def test_only_a_clear_win_with_honest_intervals_is_praised(error, coverage, said, good):
    errors = {"model": error, "untrained": 0.1, "gaussian": 2.0, "regression": 1.0, "file": 9.0}
    judged = verdict_on(errors, coverage)
    assert said in " ".join(judged.sentences) and judged.good == good


def verdict_on(errors, coverage=0.95, realistic=100, their_errors=None):
    rest = {"samples": realistic, "mae_m": errors if their_errors is None else their_errors}
    metrics = {"samples": 100, "mae_m": errors, "without_negative_pressures": rest, "coverage": coverage}
    return verdict(metrics | {"weights": "mine", "leaks": {}})


def test_the_verdict_says_what_the_mean_hides():
    errors = {"model": 1.0, "untrained": 2.0, "gaussian": 2.0}
    assert "negative" not in " ".join(verdict_on(errors).sentences)
    said = " ".join(verdict_on(errors, realistic=60, their_errors={"model": 0.45, "gaussian": 0.5}).sentences)
    assert re.search(r"In 40 % of the samples .* negative.* In the others, the error is 0.45 m, 10 % under", said)
    assert "In the others" not in " ".join(verdict_on(errors, realistic=0, their_errors={}).sentences)
    assert "untrained does better, with 0.2 m" in " ".join(verdict_on({"model": 1.0, "untrained": 0.2}).sentences)
    assert "about the same as" in verdict_on({"model": 1e-6, "untrained": 0.0, "file": 0.0}).sentences[0]


def test_samples_without_negative_pressures_are_measured_apart(finished, tmp_path):
    found = evaluate(tmp_path, finished / "model.safetensors", "scenarios.total_spread=2")["without_negative_pressures"]
    estimator, data = data_of(finished, "evaluation", "scenarios.total_spread=2")
    heads = data._test.junction_heads
    kept = (heads[:, 1:] >= torch.tensor([12, 15, 11, 5])).all(dim=1)  # A has no demand
    error = (estimator.answer(data._test.seen).heads - heads)[kept].abs().mean()
    assert 0 < found["samples"] == kept.sum() < 24 and found["mae_m"]["model"] == pytest.approx(error.item(), rel=1e-4)
    assert "Without negative pressures" in (tmp_path / "report.html").read_text()


def test_an_accuracy_in_percent_refers_to_the_mean_reading(tmp_path):
    path = write(tmp_path, "element,quantity,accuracy\nE,pressure,2%\nV,flow,10%\nT,level,1%\n", "sensors.csv")
    logger, meter = ReadingsDataModule(TOWN, sensors=path).layout.sensors
    # The valve holds E at 25 m, and passes its demand of 3 L/s, whose pattern has a mean of 1.
    assert (logger.noise, meter.noise) == pytest.approx((0.02 * 25, 0.1 * 0.003), rel=0.05)


def test_training_follows_a_pumps_speed_pattern(tmp_path):
    text = TOWN.read_text().replace("PU2 R A HEAD hc", "PU2 R A HEAD hc PATTERN speed")
    network = Network.from_inp(write(tmp_path, text.replace("tariff 1 2", "tariff 1 2\nspeed 0.9 0 1.2")))
    points = operating_points(network, 200, np.random.default_rng(0))
    running = points.statuses[:, network.link_names.index("PU2")] != 0
    assert set(points.pump_speeds[running, 1].tolist()) == {0.9, 1.0, 1.2} and 0.35 < running.double().mean() < 0.65


class Careless(SensorModel):
    def __init__(self, layout, leaks):
        super().__init__(layout)
        self.linear = torch.nn.Linear(len(layout.sensors), 5)
        self.leaks = leaks

    def forward(self, seen):
        change = self.linear(seen.residuals)
        return self.belief(seen.file_heads + change, change, torch.zeros(len(seen), self.leaks))


@pytest.mark.parametrize(
    ("leaks", "cause"),
    [(9, "step 0. No weight has changed yet.* NaN where"), (8, r"leak_logits of the shape \[16, 8\].* \[16, 9\]")],
)
def test_slips_in_a_model_of_ones_own_are_named(tmp_path, leaks, cause):
    own = "model=own_estimator", f"model.estimator._target_={__name__}.Careless", f"+model.estimator.leaks={leaks}"
    with pytest.raises(InputError, match=cause):
        train(tmp_path, *own, "scenarios.dropout=0.5")


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    steady = "scheduler=step", "model.decay_every=1", "model.estimator.width=8"
    train(tmp_path / "whole", *steady)
    train(tmp_path / "half", *steady, "trainer.max_epochs=1")
    last = f"ckpt_path='{tmp_path}/half/checkpoints/last.ckpt'"
    train(tmp_path / "rest", *steady, last)
    whole, rest = (torch.load(tmp_path / name / "checkpoints/last.ckpt")["state_dict"] for name in ("whole", "rest"))
    assert all(torch.equal(whole[name], rest[name]) for name in whole)
    with pytest.raises(InputError, match=r"scenarios\.dropout=0\.05, but this one has scenarios\.dropout=0\.2"):
        train(tmp_path / "other", *steady, last, "scenarios.dropout=0.2")


def test_fine_tuning_keeps_the_files_model_and_sensors(finished, tmp_path):
    start = finished / "model.safetensors"
    options = *ON_TOWN, *SMALL, *SHORT[1:], f"weights='{start}'", "model.learning_rate=1e-5", "scenarios=no_faults"
    metrics = run("train", tmp_path, *options)
    before = load_file(start)
    after = load_file(tmp_path / "model.safetensors")
    moved = [float((after[name] - before[name]).abs().max()) for name in before if name.startswith("model.")]
    assert 0 < max(moved) < 1e-3
    assert metrics["sensors"] == metrics_in(finished)["sensors"] and metrics["leaks"] == {}
    with pytest.raises(InputError, match="trained with other sensors"):
        evaluate(tmp_path, start, "sensors.share=1")


@pytest.mark.parametrize(
    "choice",
    [
        ("model=plain", "loss=sensors_physics", "sensors=informative"),
        ("model=graph", "logger=tensorboard"),
        ("model=gatres", "model.estimator.network.depth=1"),
    ],
)
def test_each_stock_model_trains_and_loads_without_naming_a_class(tmp_path, choice):
    metrics = train(tmp_path, *choice, "trainer.max_epochs=1")
    estimator, data = data_of(tmp_path, "test")
    error = (estimator.answer(data._test.seen).heads - data._test.junction_heads).abs().mean()
    assert metrics["mae_m"]["model"] == pytest.approx(float(error), rel=1e-4)
    assert metrics["mae_m"]["model"] != metrics["mae_m"]["untrained"]


def test_a_researchers_own_network_must_be_named_again(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "experiments/own_model", tmp_path / "mine")
    monkeypatch.syspath_prepend(folder)
    own = f"hydra.searchpath=['file://{folder}/conf']", "model=sensor_gat"
    trained = train(tmp_path, *own, "model.estimator.network.num_layers=1", "trainer.max_epochs=1")
    assert trained["model"] == "OnGraph with NodeGAT"
    del sys.modules["my_models"]
    with pytest.raises(InputError, match=r"needs the class my_models\.NodeGAT"):
        evaluate(tmp_path / "e", tmp_path / "model.safetensors")
    assert "my_models" not in sys.modules
    assert evaluate(tmp_path / "e", tmp_path / "model.safetensors", *own)["parameters"] == trained["parameters"]
    del sys.modules["my_models"]


def test_gather_puts_both_tasks_in_one_table(finished, tmp_path):
    errors = {name: {"mean": 0.5} for name in ("flows", "heads", "demands", "demands_f2")}
    for job, metrics, override in (("0", metrics_in(finished), "task=sensors"), ("1", {"mrae_percent": errors}, "a=b")):
        (tmp_path / job / ".hydra").mkdir(parents=True)
        write(tmp_path / job, f"- {override}\n", ".hydra/overrides.yaml")
        write(tmp_path / job, json.dumps(metrics), "metrics.json")
    assert gather.main([str(tmp_path), "--output", str(tmp_path / "all.csv")]) == 0
    rows = table(tmp_path / "all.csv")
    assert float(rows["0"]["mae_gaussian_m"]) == metrics_in(finished)["mae_m"]["gaussian"]
    assert (rows["0"]["trained_on"], rows["0"]["mrae_flows_percent"]) == ("simulated states", "")
    assert (rows["1"]["mae_model_m"], rows["1"]["mrae_flows_percent"]) == ("", "0.5")


def test_the_logs_have_each_term(finished):
    with (finished / "logs/train/metrics.csv").open() as file:
        last = [row for row in csv.DictReader(file) if row["train/loss_step"]][-1]
    terms = [float(last[f"train/{name}_step"]) for name in ("heads", "spreads", "leaks")]
    assert float(last["train/loss_step"]) == pytest.approx(sum(terms), abs=1e-5)


def test_a_config_stored_before_there_were_tasks_is_of_the_default_task():
    stored = OmegaConf.to_container(composed("train"))
    del stored["task"]
    assert settings_of("train", OmegaConf.create(stored)) == settings_for("train")


def test_each_task_refuses_the_others_files(finished, tmp_path):
    ours = finished / "model.safetensors"
    checkpoint = finished / "checkpoints/last.ckpt"
    for option in (f"weights='{ours}'", f"weights='{checkpoint}'", f"ckpt_path='{checkpoint}'"):
        with pytest.raises(InputError, match=r"holds a model of task=sensors, which .* Give it to pignn estimate"):
            run("train", tmp_path, *TINY, option)
    for option in (f"weights='{FORWARD}'", f"ckpt_path='{ROOT}/tests/stored/last-1.ckpt'"):
        with pytest.raises(InputError, match=r"holds a model of task=forward, which .* Give it to pignn predict"):
            train(tmp_path, option)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": "2"}, "format 2, and this release reads up to 1"),
        ({"sensors": '[{"element": "nowhere"}]'}, "does not describe a model"),
        ({"network": "[]"}, "does not describe a model"),
        ({"model": '{"_target_": "os.getcwd"}'}, "needs the class os.getcwd, and a file never imports code"),
        ({"model": '{"_target_": "pignn_lightning.sensors.corrected.Corrected", "width": 4096, "depth": 64}'}, "fit"),
    ],
)
def test_damaged_weights(finished, tmp_path, change, cause):
    path = finished / "model.safetensors"
    save_file(load_file(path), tmp_path / "changed", header_of(path) | change)
    with pytest.raises(InputError, match=cause):
        read_stored(tmp_path / "changed").estimator(Network.from_inp(TOWN))


@pytest.mark.parametrize(
    ("app", "overrides", "cause"),
    [
        ("train", "model=gatres", "'model' belongs to task=sensors, but this run has task=forward"),
        ("train", "sensors=informative", "'sensors' belongs to task=sensors"),
        ("train", "task=sensors experiment=paper", "'model' belongs to task=forward"),
        ("train", "task=sensors loss=physics", "'loss' belongs to task=forward"),
        ("train", "task=sensors network=synthetic", "^A model of task=sensors belongs to one network"),
        ("train", "task=sensors sensors=table", "needs sensors.path"),
        ("train", "task=sensors sensors.share=0", "sensors.share=0"),
        ("train", "task=sensors scenarios.smallest_leak=0.5", "smallest_leak is larger"),
        ("train", "task=sensors data.scenarios=5", "data.scenarios=5: task=sensors has no use for it"),
        ("train", "task=sensors +trainer.precision=bf16-mixed", "32 bits"),
        ("train", "task=sensors model.estimator.width=0", "width must be a whole number"),
        ("train", "task=sensors weights=shipped", "none is shipped"),
        ("evaluate", "task=sensors", "needs weights=FILE"),
    ],
)
def test_impossible_settings(tmp_path, app, overrides, cause):
    with pytest.raises(InputError, match=cause):
        run(app, tmp_path, *overrides.split())
    assert not list(tmp_path.iterdir())


def test_a_run_that_diverges_stops(tmp_path):
    with pytest.raises(InputError, match=r"loss is (nan|inf)"):
        train(tmp_path, "model.learning_rate=1e20", "model.clip=null")
