"""Sweeps, launchers, DDP and W&B, with the real clients and no network."""

import json
import os

import pytest
import torch
import yaml
from helpers.processes import forked, needs_fork
from helpers.quick import undrawn
from helpers.support import TINY, command, metrics_in, run, table
from helpers.wandb_logs import logged_keys, wandb_records

from pignn_lightning import InputError, gather


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """With no API key and no terminal, so a login prompt would fail it."""
    folder = tmp_path_factory.mktemp("sweep")
    grid = ("network=hanoi,fossolo", "seed=0,1", "logger=wandb", "trainer.log_every_n_steps=1")
    done = command("train", "-m", *grid, *TINY, "hydra.sweep.dir=all/first", cwd=folder, drawn=False)
    assert done.returncode == 0, done.stderr
    assert "No W&B API key" in done.stdout
    return folder / "all/first"


def test_each_job_is_its_own_wandb_run_in_one_group(sweep):
    runs = [wandb_records(sweep / str(job))["run"][0].run for job in range(4)]
    assert len({each.run_id for each in runs}) == 4
    assert {each.run_group for each in runs} == {"all-first"}
    assert runs[3].display_name.startswith("network=fossolo seed=1")
    configs = [{item.key: json.loads(item.value_json) for item in each.config.update} for each in runs]
    assert [(c["network"]["name"], c["seed"]) for c in configs] == [
        ("hanoi", 0),
        ("hanoi", 1),
        ("fossolo", 0),
        ("fossolo", 1),
    ]


def test_what_a_wandb_run_holds(sweep):
    records = wandb_records(sweep / "0")
    expected = {f"train/{term}_step" for term in ("loss", "demands", "demands_f2", "flows")}
    expected |= {"train/K", "lr-Adam", "val/mrae_flows", "test/mrae_flows"}
    expected |= {f"report/{name}" for name in ("loss", "iterations", "network", "worst")}
    assert expected <= logged_keys(records)
    (artifact,) = (record.artifact for record in records["artifact"] if record.artifact.type == "model")
    assert [entry.path for entry in artifact.manifest.contents] == ["model.safetensors"]
    assert records["exit"][-1].exit.exit_code == 0


def test_a_failed_job_is_marked_failed(tmp_path):
    with pytest.raises(InputError, match="loss is"):
        run(
            "train",
            tmp_path,
            *TINY,
            "logger=wandb",
            "model=paper",
            "model.rule.width=4",
            "model.learning_rate=1e20",
            "model.clip=null",
        )
    assert wandb_records(tmp_path)["exit"][-1].exit.exit_code == 1


def test_gather(sweep, tmp_path, capsys):
    assert gather.main([str(sweep), "--output", str(tmp_path / "all.csv")]) == 0
    row = table(tmp_path / "all.csv")["3"]
    assert (row["network"], row["seed"], row["status"]) == ("fossolo", "1", "done")
    assert float(row["mrae_flows_percent"]) == metrics_in(sweep / "3")["mrae_percent"]["flows"]["mean"]
    assert len(capsys.readouterr().out.splitlines()) == 5
    assert gather.main([str(tmp_path)]) == 2


def test_joblib_gives_the_same_results_and_reports_a_failure(sweep, tmp_path):
    grid = ("network=hanoi,fossolo,file", "seed=1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    done = command("train", "-m", *grid, *TINY, "hydra.sweep.dir=all", cwd=tmp_path)
    assert done.returncode == 2 and "needs network.path" in done.stderr and "Traceback" not in done.stderr
    for job, same in (("0", "1"), ("1", "3")):
        assert metrics_in(tmp_path / "all" / job)["mrae_percent"] == metrics_in(sweep / same)["mrae_percent"]
    gather.main([str(tmp_path / "all"), "--output", str(tmp_path / "all.csv")])
    assert table(tmp_path / "all.csv")["2"]["status"] == "failed or running"


@needs_fork
def test_optuna_minimises_the_validation_score(tmp_path):
    search = "-m", "experiment=optuna", "hydra.sweeper.n_trials=3", "hydra.sweep.dir=all"
    with undrawn():
        ended = forked("train", *search, *TINY, cwd=tmp_path)
    assert ended.status == 0, ended.output
    best = yaml.safe_load((tmp_path / "all/optimization_results.yaml").read_text())["best_value"]
    assert best == min(metrics_in(tmp_path / "all" / job)["validation_score"] for job in "012")


def test_ddp_in_a_sweep_runs_once_and_measures_like_one_process(tmp_path):
    # Three batches to test, so one process has a batch that must not be counted.
    data = ("network=kl", "data.samples=40", "data.batch_size=40", "trainer.max_epochs=1", "model.decay_every=1")
    done = command(
        "train",
        "-m",
        "trainer=ddp",
        "logger=wandb",
        "seed=0",
        *TINY,
        *data,
        "hydra.sweep.dir=all",
        cwd=tmp_path,
        drawn=False,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Training model") == 1 and sorted(os.listdir(tmp_path)) == ["all"]
    assert "val/score" in logged_keys(wandb_records(tmp_path / "all/0"))
    both = metrics_in(tmp_path / "all/0")
    one = run("train", tmp_path / "one", *TINY, *data, f"ckpt_path='{tmp_path}/all/0/checkpoints/last.ckpt'")
    assert both["samples"] == 40
    for key in ("mrae_percent", "mrae_percent_best_95", "worst_head_error_m", "entries_left_out"):
        assert both[key] == one[key]


def test_trainer_gpu_trains_or_says_that_there_is_none(tmp_path):
    if torch.cuda.is_available():
        assert run("train", tmp_path, *TINY, "trainer=gpu")["samples"] == 8
        return
    with pytest.raises(InputError, match="CUDA"):
        run("train", tmp_path, *TINY, "trainer=gpu")
