"""Signals, kills, ranks and schedulers, in real processes, with the commands of docs/research/cluster.md cut short."""

import os
import re
import runpy
import shlex
import signal
import socket
import sys

import pytest
import wandb
import yaml
from helpers.interpreter import python
from helpers.processes import Forked, forked, needs_fork
from helpers.quick import FORWARD, assert_same_run, logged, own_f1, signalled, undrawn
from helpers.support import CLEAN, ROOT, metrics_in, read_record, run, write
from helpers.wandb_logs import config_of, history, wandb_records

pytestmark = needs_fork
DROPPING = (*FORWARD, own_f1("Dropping"))
PAGE = (ROOT / "docs/research/cluster.md").read_text()
CUT = (*FORWARD[1:], "trainer.max_epochs=2", "model.rule.width=4", "model.rule.layers=1")
HELPERS = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}


def documented(mark):
    """The arguments of the page's one command that has this word."""
    (line,) = (line for line in PAGE.splitlines() if " -m pignn_lightning.train " in line and mark in line)
    return shlex.split(line.partition("pignn_lightning.train")[2])


@pytest.fixture(autouse=True)
def _quick():
    with undrawn():
        yield


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    with undrawn():
        run("train", folder, *DROPPING)
    return folder


def tools_in(folder, **scripts):
    """Imitations of SLURM's programs, and the PATH that finds them."""
    (folder / "bin").mkdir()
    for name, body in scripts.items():
        write(folder, f"#!/bin/sh\n{body}\n", f"bin/{name}").chmod(0o755)
    return {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGINT", 130)])
def test_a_signal_leaves_a_checkpoint_and_the_command_that_resumes(tmp_path, whole, name, status):
    ended = forked("train", *DROPPING, signalled(name, 9), "hydra.run.dir='a run'", cwd=tmp_path)
    assert ended.status == status and "Traceback" not in ended.output
    assert read_record(tmp_path / "a run/checkpoints/last.ckpt")["stopped_by"] == name
    program, _, module, *arguments = shlex.split(ended.output.splitlines()[-1])
    assert (program, module) == (sys.executable, "pignn_lightning.train")
    ended = forked("train", *arguments, cwd=tmp_path)
    assert ended.status == 0 and "goes on from step 9" in ended.output
    assert_same_run(whole, tmp_path / "a run")


def die_in_a_write():
    """Half of the checkpoint is on the disk by then."""
    from lightning.fabric.plugins.io import torch_io

    save = torch_io._atomic_save
    calls = []

    def dying(checkpoint, path):
        save(checkpoint, path)
        calls.append(path)
        if len(calls) == 4:
            os.truncate(path, os.path.getsize(path) // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    torch_io._atomic_save = dying


@pytest.mark.parametrize("moment", ["in a step", "in a write"])
def test_a_killed_run_is_finished_by_the_same_command(tmp_path, whole, moment):
    same = (*DROPPING, "hydra.run.dir=run", "ckpt_path=last")
    killer = {"before": die_in_a_write} if moment == "in a write" else {}
    extra = () if killer else (signalled("SIGKILL", 15),)
    assert forked("train", *same, *extra, cwd=tmp_path, **killer).status == -signal.SIGKILL
    ended = forked("train", *same, cwd=tmp_path)
    assert ended.status == 0 and "goes on from step" in ended.output
    assert_same_run(whole, tmp_path / "run")
    assert logged(tmp_path / "run", "train/loss_step") == logged(whole, "train/loss_step")
    assert sorted(os.listdir(tmp_path / "run/checkpoints")) == ["best.ckpt", "last.ckpt"]


def test_the_page_starts_a_run_and_a_new_one_from_its_weights(tmp_path):
    assert forked("train", *documented("hydra.run.dir=hanoi"), *CUT, cwd=tmp_path).status == 0
    assert forked("train", *documented("weights="), *CUT, "hydra.run.dir=new", cwd=tmp_path).status == 0
    assert logged(tmp_path / "new", "lr-Adam")[0] == (0, 1e-5)
    assert logged(tmp_path / "new", "train/loss_step")[0] < logged(tmp_path / "hanoi", "train/loss_step")[0]


def test_slurms_tasks_are_one_run_that_is_requeued_on_the_warning(tmp_path):
    """Only the second task gets the warning, and both must stop at the same step."""
    environment = tools_in(tmp_path, scontrol='echo "$@" >> requeued')

    def tasks(folder, *overrides):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = str(free.getsockname()[1])
        shared = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURM_NODEID": "0", "SLURM_STEP_ID": "0"}
        shared |= environment | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        arguments = (*documented("srun "), *CUT, f"hydra.run.dir={folder}", *overrides)
        ranks = [dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID"), rank) for rank in "01"]
        return [each.wait() for each in [Forked("train", *arguments, cwd=tmp_path, env=shared | x) for x in ranks]]

    first, second = tasks("job", signalled("SIGUSR1", 4, rank=1))
    assert (first.status, second.status) == (128 + signal.SIGUSR1, 0), first.output
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    for folder in ("job", "whole"):
        first, second = tasks(folder)
        assert (first.status, second.status, second.output) == (0, 0, "")
    assert metrics_in(tmp_path / "job")["training"]["steps"] == 6
    assert_same_run(tmp_path / "whole", tmp_path / "job")


def test_a_batch_script_without_srun_is_one_process(tmp_path, monkeypatch):
    for name, value in {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "ENVIRONMENT": "BATCH"}.items():
        monkeypatch.setenv(name, value)
    assert run("train", tmp_path, *FORWARD, "trainer.max_epochs=1")["training"]["steps"] == 6


def test_two_ranks_under_torchrun_give_one_run(tmp_path):
    """torchrun forks its workers here, which spares them the imports."""
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "2"]
    script = ["--start-method", "fork", "--run-path", ROOT / "pignn_lightning/train.py"]
    done = python(*launcher, *script, *documented("torchrun "), *CUT, cwd=tmp_path, drawn=False)
    assert done.returncode == 0, done.stderr
    (folder,) = tmp_path.glob("outputs/*/*")
    assert len(list(tmp_path.rglob("offline-run-*"))) == done.stdout.count("Results are in") == 1
    assert metrics_in(folder)["training"]["steps"] == 6 and metrics_in(folder)["samples"] == 8
    assert "test/mrae_flows" in history(wandb_records(folder))[-1]


def test_the_slurm_launcher_asks_for_gpus_and_its_job_goes_on_after_a_requeue(tmp_path):
    """The stand-in for `sbatch` runs the job here, and again if `scontrol` was asked to requeue it."""
    variables = "SLURM_JOB_ID=7 SLURM_JOB_NUM_NODES=1 SLURM_NTASKS=1 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODEID=0"
    job = "bash submitted.sh; test -f requeued && bash submitted.sh; echo COMPLETED > state"
    environment = tools_in(
        tmp_path,
        sbatch=f'cp "$1" submitted.sh; echo RUNNING > state; export {variables}; ({job}) > job.log 2>&1 & echo job 7',
        srun='while [ "${1#--}" != "$1" ]; do case $1 in --output|--error) shift;; esac; shift; done; exec "$@"',
        sacct='echo "JobID|State|NodeList"; echo "7|$(cat state)|here"',
        scontrol='echo "$@" >> requeued',
    )
    arguments = [each for each in documented("launcher=slurm") if not each.startswith("network=")]
    shown = forked("train", *arguments[1:], "--cfg", "all", "--resolve", "--package", "hydra.launcher", cwd=tmp_path)
    assert yaml.safe_load(shown.output)["gpus_per_node"] == 1
    arguments += [*CUT, "trainer.accelerator=cpu", signalled("SIGUSR2", 4)]
    ended = forked("train", *arguments, cwd=tmp_path, env=environment | HELPERS)
    log = (tmp_path / "job.log").read_text()
    assert ended.status == 0, ended.output + log
    script = (tmp_path / "submitted.sh").read_text()
    assert "#SBATCH --cpus-per-task=2" in script and "#SBATCH --gpus" not in script
    assert (tmp_path / "requeued").read_text() == "requeue 7\n" and "goes on from step 4" in log
    assert metrics_in(tmp_path / "paper/0")["training"]["steps"] == 12


def test_a_grid_that_is_started_again_skips_what_has_finished(tmp_path):
    grid = "-m", *FORWARD, "trainer.max_epochs=1", "hydra.sweep.dir=grid"
    assert forked("train", *grid, "seed=0,1", "+trainer.max_steps=-1,3", cwd=tmp_path).status == 0
    ended = forked("train", *grid, "seed=0,2", "+trainer.max_steps=-1,4", cwd=tmp_path)
    assert ended.status == 0 and re.findall(r"skipped\. Its results are in .*/(\d)\n", ended.output) == ["0"]
    assert ended.output.count("goes on from step 3") == 1
    assert [path.parent.name for path in sorted(tmp_path.glob("grid/*/earlier"))] == ["2", "3"]
    assert [metrics_in(tmp_path / "grid" / job)["seed"] for job in "0123"] == [0, 0, 2, 2]


def test_a_search_outlives_a_trial_that_diverges_and_its_study_goes_on(tmp_path):
    import optuna

    space = "model=paper", "model.clip=null", "model.learning_rate=choice(1e-4,1e20)", "seed=range(0,1000)"
    arguments = *documented("storage="), *CUT, *space, "trainer.max_epochs=1", "hydra.sweeper.n_trials=2"
    for _ in range(2):
        ended = forked("train", *arguments, "hydra.sweep.dir=search", cwd=tmp_path)
        assert ended.status == 0, ended.output
    study = optuna.load_study("optuna", f"sqlite:///{tmp_path}/study.db")
    assert len({trial.params["seed"] for trial in study.trials}) == 4
    assert float("inf") in [trial.value for trial in study.trials] and study.best_params["model.learning_rate"] == 1e-4


def test_a_relative_path_is_found_after_hydra_has_changed_folder(tmp_path):
    write(tmp_path, CLEAN.read_text(), "town.inp")
    common = *FORWARD[1:], "trainer.max_epochs=1", "hydra.job.chdir=true"
    assert (
        forked("train", *common, "network=file", "network.path=town.inp", "hydra.run.dir=a", cwd=tmp_path).status == 0
    )
    second = "data.networks=[town.inp]", "weights=a/model.safetensors", "hydra.run.dir=b"
    assert forked("train", *common, *second, cwd=tmp_path).status == 0
    assert list(metrics_in(tmp_path / "b")["networks"]) == ["town.inp"]


def test_the_parts_of_an_offline_wandb_run_follow_one_another(tmp_path):
    for stop in (8, -1):
        run("train", tmp_path / str(stop), *FORWARD, "logger=wandb", f"+trainer.max_steps={stop}", *resumed(tmp_path))
    first, second = (wandb_records(tmp_path / name) for name in ("8", "-1"))
    assert first["run"][0].run.run_id == second["run"][0].run.run_id
    assert [row["_step"] for row in history(first) + history(second)] == list(range(24))
    assert [row["trainer/global_step"] for row in history(second) if "test/mrae_flows" in row] == [23]


def resumed(folder):
    return [f"ckpt_path='{path}'" for path in folder.glob("*/checkpoints/last.ckpt")]


def test_the_wandb_sweeps_command_runs_as_an_agent_would_expand_it(tmp_path, monkeypatch):
    sweep = yaml.safe_load((ROOT / "experiments/wandb_sweep.yaml").read_text())
    chosen = {"model": sweep["parameters"]["model"]["values"][1], "model.learning_rate": 0.002}
    assert chosen.keys() == sweep["parameters"].keys() and sweep["command"][-1] == "${args_no_hyphens}"
    parameters = write(tmp_path, yaml.safe_dump({key: {"value": value} for key, value in chosen.items()}), "agent.yaml")
    agent = {"WANDB_SWEEP_ID": "search", "WANDB_RUN_ID": "trial", "WANDB_SWEEP_PARAM_PATH": str(parameters)}
    arguments = *sweep["command"][4:-1], *(f"{key}={value}" for key, value in chosen.items()), *FORWARD
    for name, value in (agent | {"HYDRA_FULL_ERROR": "0"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys, "argv", ["train", *arguments, "trainer.max_epochs=1", f"hydra.run.dir='{tmp_path}/run'"])
    wandb.teardown()  # so that it reads its variables again
    try:
        runpy.run_module(sweep["command"][3], run_name="__main__")
    finally:
        wandb.teardown()
    records = wandb_records(tmp_path / "run")
    assert (records["run"][0].run.run_id, records["run"][0].run.sweep_id) == ("trial", "search")
    assert config_of(records)["choices"].items() >= {"model": "warm", "network": "fossolo", "optimizer": "adam"}.items()
    assert sweep["metric"]["name"] in history(records)[-1]
