"""A resumed run is the run that was never stopped, and the parts of Lightning and PyTorch mean what they say."""

import json
import logging
import random

import numpy as np
import pytest
import torch
from helpers.quick import FORWARD, assert_same_run, callback, last_weights, logged, own_f1, undrawn
from helpers.sensor_runs import ON_TOWN, SMALL
from helpers.support import CLEAN, metrics_in, run, write
from pytorch_optimizer import ScheduleFreeAdamW
from safetensors import safe_open
from safetensors.torch import load_file

from pignn_lightning import Emulator, InputError, ScenarioDataModule
from pignn_lightning.data.batches import problem_of
from pignn_lightning.research import Loss, ProjectedRule

LIGHTNING = "lightning.pytorch.callbacks"
SCHEDULES = "torch.optim.lr_scheduler"


def scheduler(name, options):
    return "~scheduler", f"+scheduler={{_target_:{SCHEDULES}.{name},{options}}}"


SENSORS = (*ON_TOWN, *SMALL, "sensors.share=0.4", "model.steps=6", "model.batch_size=4", "trainer.max_epochs=4")
SENSORS += ("model=graph", "model.estimator.network.num_layers=2", "+model.estimator.network.dropout=0.3")
SENSORS += ("trainer.log_every_n_steps=1",)
DROPPING = (*FORWARD, own_f1("Dropping"))
PLATEAU = scheduler("ReduceLROnPlateau", "patience:0,threshold:99,threshold_mode:abs")  # every score is a plateau
STOPPING = ("callbacks=early_stopping", "callbacks.early_stopping.min_delta=99", "callbacks.early_stopping.patience=2")
SCHEDULE_FREE = ("~optimizer", "+optimizer={_target_:pytorch_optimizer.ScheduleFreeAdamW,lr:0.03}")
SCHEDULE_FREE += scheduler("ConstantLR", "factor:1.0")
EMA = callback("ema", f"{LIGHTNING}.EMAWeightAveraging", decay=0.8)
SWA = callback("swa", f"{LIGHTNING}.StochasticWeightAveraging", swa_lrs=0.01, swa_epoch_start=2, annealing_epochs=2)
ONE_CYCLE = scheduler("OneCycleLR", "max_lr:0.01,epochs:${trainer.max_epochs},steps_per_epoch:6,interval:step")

RECIPES = {
    "plateau": (*DROPPING, *PLATEAU, *STOPPING, "model.loss.ramp=0.5"),
    "intervals": (*DROPPING, *PLATEAU, "+trainer.val_check_interval=4", "+trainer.accumulate_grad_batches=2", EMA),
    "schedule-free": (*DROPPING, *SCHEDULE_FREE, "data.fresh=true", "+trainer.check_val_every_n_epoch=3"),
    "swa": (*FORWARD[1:], "data.networks=[fossolo,Net1]", "data.batch_size=8", "optimizer=soap", SWA),
    "one-cycle": (*DROPPING, "model=warm", "model.loss.first_iteration=2", *ONE_CYCLE),
    "64 bits": (*FORWARD, "+trainer.precision=64", "scheduler=cosine", "+scheduler.interval=step", "data.fresh=true"),
    "sensors": SENSORS,
    "sensors-plateau": (*SENSORS, *PLATEAU, *STOPPING, "+trainer.val_check_interval=4"),
}


@pytest.fixture(autouse=True)
def _quick():
    with undrawn():
        yield


@pytest.mark.parametrize("name", RECIPES)
def test_a_run_that_is_stopped_at_random_steps_ends_as_the_unbroken_one(tmp_path, name):
    whole = tmp_path / "whole"
    parts = tmp_path / "parts"
    expected = run("train", whole, *RECIPES[name])
    steps = expected["training"]["steps"]
    for stop in sorted(random.Random(name).sample(range(1, steps), 3)):
        stopped = run("train", parts, *RECIPES[name], "ckpt_path=last", f"+trainer.max_steps={stop}")["training"]
        assert (stopped["steps"], stopped["stopped_by"]) == (stop, "trainer.max_steps")
    found = run("train", parts, *RECIPES[name], "ckpt_path=last")
    assert_same_run(whole, parts)
    assert (found["validation_score"], found["training"]) == (expected["validation_score"], expected["training"])
    for key in ("train/loss_step", "train/loss_epoch", "val/score"):
        np.testing.assert_allclose(logged(parts, key), logged(whole, key), rtol=1e-5)
    assert not (parts / "earlier").exists()


def test_the_stops_at_the_edges_of_an_epoch(tmp_path):
    recipe = RECIPES["plateau"]
    expected = run("train", tmp_path / "whole", *recipe)
    assert expected["training"] == {"epochs": 3, "steps": 18, "planned_steps": 24, "stopped_by": "early stopping"}
    assert [rate for _, rate in logged(tmp_path / "whole", "lr-Adam")[::6]] == pytest.approx([3e-3, 3e-3, 3e-4])
    for stop in (0, 5, 6, 12, -1, -1):  # the last finds a run that has stopped early, and leaves it so
        run("train", tmp_path / "parts", *recipe, f"+trainer.max_steps={stop}", "ckpt_path=last")
    assert_same_run(tmp_path / "whole", tmp_path / "parts")


def test_a_time_limit_is_that_of_one_command(tmp_path, capsys):
    for steps in (1, 2):
        stopped = run("train", tmp_path, *FORWARD, "+trainer.max_time={seconds:0}", "ckpt_path=last")
        assert stopped["training"] == {
            "epochs": 0,
            "steps": steps,
            "planned_steps": 24,
            "stopped_by": "trainer.max_time",
        }
        assert f"stopped at step {steps} of 24, because of trainer.max_time" in capsys.readouterr().out
    with safe_open(tmp_path / "model.safetensors", "pt") as file:
        assert json.loads(file.metadata()["training"])["epochs"] == 0
    assert "stopped after 2 of 24 steps" in (tmp_path / "report.html").read_text()


def test_the_papers_recipe_follows_its_loss_curve_when_resumed_twice(tmp_path):
    """At the paper's width, with batches of four samples in place of 48."""
    recipe = (
        "experiment=paper",
        "network=hanoi",
        "data.scenarios=3",
        "data.samples=8",
        "data.batch_size=4",
        *FORWARD[-2:],
    )
    run("train", tmp_path / "whole", *recipe, "iterations=2", "+trainer.max_steps=5")
    for stop in (1, 4, 5):
        run("train", tmp_path / "parts", *recipe, "iterations=2", f"+trainer.max_steps={stop}", "ckpt_path=last")
    curve = logged(tmp_path / "whole", "train/loss_step")
    assert len(curve) == 5 and logged(tmp_path / "parts", "train/loss_step") == curve


@pytest.fixture(scope="module")
def half(tmp_path_factory):
    folder = tmp_path_factory.mktemp("half")
    recipe = (*FORWARD[1:], "network=file", f"network.path='{write(folder, CLEAN.read_text(), 'town.inp')}'", *STOPPING)
    with undrawn():
        run("train", folder, *recipe, "+trainer.max_steps=13")
    return (*recipe, f"ckpt_path='{folder}/checkpoints/last.ckpt'")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("+optimizer.weight_decay=0.5", r"optimizer\.weight_decay=\(not set\), but .* optimizer\.weight_decay=0\.5"),
        ("~optimizer.fused", r"optimizer\.fused=True"),
        ("model.learning_rate=0.1", r"optimizer\.lr=0\.003"),
        ("+trainer.accumulate_grad_batches=2", r"trainer\.accumulate_grad_batches=1"),
        ("callbacks.early_stopping.patience=9", r"EarlyStopping\.patience=2"),
        (EMA, "EMAWeightAveraging"),
        ("trainer.devices=2", "number of processes is 1"),
        ("trainer.max_epochs=1", "has done 2 epochs"),
        ("weights=shipped", "did not start from weights=shipped"),
    ],
)
def test_a_resume_that_would_be_another_run_is_refused(tmp_path, half, change, named):
    with pytest.raises(InputError, match=named):
        run("train", tmp_path, *half, change)
    assert not list(tmp_path.iterdir())


def test_a_file_may_move_or_gain_a_comment_but_not_change(tmp_path, half):
    text = CLEAN.read_text()
    for name, content, named in (
        ("town.inp", text + "[PATTERNS]\n1 1 2\n", "town.inp has been edited"),
        ("other.inp", text.replace("[PIPES]", "[PIPES]\nP9 A C 100 100 100"), "its network is town.inp, but .* other"),
    ):
        with pytest.raises(InputError, match=named):
            run("train", tmp_path, *half, f"network.path='{write(tmp_path, content.replace('[END]', ''), name)}'")
    moved = write(tmp_path, f"; moved\n{text}", "moved.inp")
    assert run("train", tmp_path, *half, f"network.path='{moved}'", "threads=1")["training"]["steps"] == 18


def test_no_checkpoint_is_overwritten_unsaid(tmp_path, capsys, monkeypatch):
    run("train", tmp_path, *FORWARD, "trainer.max_epochs=1")
    first = (tmp_path / "checkpoints/last.ckpt").read_bytes()
    run("train", tmp_path, *FORWARD, "seed=1", "+trainer.max_steps=2")
    assert (tmp_path / "earlier/1/checkpoints/last.ckpt").read_bytes() == first
    assert f"earlier run, which is now in {tmp_path}/earlier/1" in capsys.readouterr().out
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    run("train", tmp_path, *FORWARD, "seed=1", "+trainer.max_steps=3")
    assert "goes on from step 2" in capsys.readouterr().out and not (tmp_path / "earlier/2").exists()
    run("train", tmp_path, *FORWARD, "seed=1", "+trainer.max_steps=1", "trainer.max_epochs=5")  # another schedule
    assert "goes on" not in capsys.readouterr().out
    run("evaluate", tmp_path, "data.scenarios=1", "data.samples=2", "iterations=2")
    assert metrics_in(tmp_path / "earlier/3")["training"]["steps"] == 1 and (tmp_path / "model.safetensors").exists()


def score_of(path):
    """The validation score of stored weights, worked out without Lightning."""
    rule = Emulator.load(path)._rule.eval()
    (batch,) = ScenarioDataModule("fossolo", scenarios=5, samples=8).val_dataloader()
    with torch.no_grad():
        return float(Loss(logarithmic=True).of(rule(problem_of(batch), 2)).mean())


@pytest.mark.parametrize(
    "recipe",
    [
        (EMA,),
        (SWA,),
        SCHEDULE_FREE,
        ("+trainer.check_val_every_n_epoch=3",),
        ("+trainer.val_check_interval=3", "+trainer.accumulate_grad_batches=2"),
    ],
    ids=["ema", "swa", "schedule-free", "every third epoch", "within an accumulation"],
)
def test_the_weights_that_were_scored_are_the_weights_that_are_saved(tmp_path, recipe):
    score = run("train", tmp_path, *FORWARD, *recipe)["validation_score"]
    for name in ("model.safetensors", "checkpoints/best.ckpt"):
        assert score_of(tmp_path / name) == pytest.approx(score, abs=1e-5)
    checkpoint = torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)
    saved = load_file(tmp_path / "model.safetensors")["f1.beta.weight"]
    if recipe == (SWA,):
        average = checkpoint["callbacks"]["StochasticWeightAveraging"]["average_model_state"]
        assert torch.equal(saved, average["rule.f1.beta.weight"])
    elif recipe == (EMA,):
        assert not torch.equal(saved, checkpoint["current_model_state"]["rule.f1.beta.weight"])
    elif "epoch" in recipe[0]:  # the last epoch, which Lightning would not validate, is the best
        assert torch.equal(saved, last_weights(tmp_path)["rule.f1.beta.weight"])


def test_a_schedule_free_optimiser_is_scored_on_its_average(tmp_path):
    """The reference is a plain loop that does what the optimiser's documentation asks."""
    once = "trainer.max_epochs=1", "model.train_iterations=[2,2]", "model.clip=null"
    run("train", tmp_path, *FORWARD, *SCHEDULE_FREE, *once)
    torch.manual_seed(0)
    rule = ProjectedRule()
    optimizer = ScheduleFreeAdamW(rule.parameters(), lr=0.03)
    for batch in ScenarioDataModule("fossolo", scenarios=5, samples=8, batch_size=4).train_dataloader():
        optimizer.zero_grad()
        Loss(logarithmic=True).of(rule(problem_of(batch), 2)).mean().backward()
        optimizer.step()
    optimizer.eval()
    torch.testing.assert_close(load_file(tmp_path / "model.safetensors"), rule.state_dict())


def test_a_chained_schedule(tmp_path):
    links = f"{{_target_:{SCHEDULES}.LinearLR,_partial_:true,start_factor:0.1,total_iters:2}}"
    links += f",{{_target_:{SCHEDULES}.ExponentialLR,_partial_:true,gamma:0.5}}"
    chain = scheduler("SequentialLR", f"milestones:[2],schedulers:[{links}]")
    for stop in (8, -1):
        run("train", tmp_path, *FORWARD, *chain, f"+trainer.max_steps={stop}", "ckpt_path=last")
    assert [rate for _, rate in logged(tmp_path, "lr-Adam")[::6]] == pytest.approx([3e-4, 1.65e-3, 3e-3, 1.5e-3])


def test_a_one_cycle_schedule_stretches_to_a_longer_run(tmp_path):
    for epochs in (2, 4):
        run("train", tmp_path, *FORWARD, *ONE_CYCLE, f"trainer.max_epochs={epochs}", "ckpt_path=last")
    optimizer = torch.optim.Adam([torch.zeros(1)])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, 24)
    rates = []
    for _ in range(24):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        schedule.step()
    assert [rate for _, rate in logged(tmp_path, "lr-Adam")[12:]] == pytest.approx(rates[12:])


def test_accumulation_counts_steps_and_a_profile_is_printed(tmp_path, capsys, caplog):
    logger = logging.getLogger("lightning.pytorch")
    logger.addHandler(caplog.handler)
    try:
        metrics = run("train", tmp_path, *FORWARD, "+trainer.accumulate_grad_batches=4", "+trainer.profiler=simple")
    finally:
        logger.removeHandler(caplog.handler)
    assert "for 8 steps" in capsys.readouterr().out and metrics["training"]["steps"] == 8
    assert "FIT Profiler Report" in caplog.text


@pytest.mark.parametrize("recipe", [FORWARD, SENSORS], ids=["forward", "sensors"])
def test_loader_workers_change_nothing(tmp_path, recipe):
    run("train", tmp_path / "whole", *recipe, "trainer.max_epochs=2")
    for stop in (8, -1):
        options = "trainer.max_epochs=2", "data.num_workers=1", "trainer.devices=auto", f"+trainer.max_steps={stop}"
        run("train", tmp_path / "parts", *recipe, *options, "ckpt_path=last")
    assert_same_run(tmp_path / "whole", tmp_path / "parts")
