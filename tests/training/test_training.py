"""Training and evaluation on the real configs."""

import csv
import os
import pickle
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.support import LOOP, ROOT, TINY, command, metrics_in, named, read_record, run, settings_for, write
from hydra import compose, initialize_config_dir
from safetensors.torch import load_file

from experiments.measure import mean_errors
from pignn_lightning import InputError
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.evaluation.published import table_3
from pignn_lightning.evaluation.verdict import verdict
from pignn_lightning.files import CONFIG_FOLDER
from pignn_lightning.hydra_app import settings_of
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.shipped import SHIPPED
from pignn_lightning.model.weights import load_weights
from pignn_lightning.reports.training.figures import Curves, loss_curves
from pignn_lightning.training.cluster.job import Job
from pignn_lightning.training.forward import ForwardTask


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run("train", folder, *TINY)
    return folder


def module_for(*overrides):
    task = ForwardTask(settings_for("train", *overrides), Job(Path()))
    return task, task.module("untrained", task.data("test"))


def same_weights(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def weights_in(folder):
    return load_file(folder / "model.safetensors")


def last_weights(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


def test_a_short_run_has_a_hundredth_of_the_papers_error(tmp_path):
    metrics = run("train", tmp_path, "network=zhijiang", "trainer.max_epochs=3", "trainer.enable_progress_bar=false")
    assert metrics["samples"] == 384
    for name in ("flows", "heads", "demands"):
        assert metrics["mrae_percent"][name]["mean"] < table_3("zhijiang")[name]["mean"] / 100
    trained, untrained = (
        mean_errors(rule, named("zhijiang"), Noise(), 4, 4, 10)["flows"]
        for rule in (load_weights(tmp_path / "model.safetensors"), ProjectedRule())
    )
    assert trained < untrained / 30
    assert "times lower than that of the same rule untrained" in metrics["verdict"]
    assert '<p class="better">' in (tmp_path / "report.html").read_text()


def test_weights_that_add_nothing_earn_no_praise(tmp_path):
    def evaluate(*overrides):
        metrics = run("evaluate", tmp_path, "network=fossolo", "data.scenarios=4", "data.samples=8", *overrides)
        return metrics, '<p class="better">' in (tmp_path / "report.html").read_text()

    shipped, praised = evaluate()
    assert shipped["model"] == "warm" and not praised
    assert re.search("have converged.*largest gain is at K = .*no verdict against the paper", shipped["verdict"])
    untrained, praised = evaluate("model=warm", "weights=untrained", "iterations=4")
    assert untrained["verdict"].startswith("These weights are untrained") and not praised
    early, praised = evaluate("iterations=4")
    assert praised and early["untrained"]["mrae_percent"] == untrained["mrae_percent"]


@pytest.mark.parametrize(
    ("error", "untrained", "said", "good"),
    [
        (2.6e-11, 6e-11, "both the model and the same rule untrained have converged", False),
        (100.0, 248.0, "too large to be of use", False),
        (float("nan"), 1.0, "too large to be of use", False),
        (3.0, 1.0, "higher than", False),
        (0.5, float("inf"), "at least 200 times lower", True),
        (0.5, 2.0, "is 4 times lower", True),
    ],
)
def test_only_a_gain_that_means_something_is_praised(error, untrained, said, good):
    ours, control = ({"mrae_percent": {"flows": {"mean": each}}} for each in (error, untrained))
    about = {"iterations": 20, "weights": "mine", "paper": {"mrae_percent": {}}, "untrained": control}
    judged = verdict(ours | about, [error], [untrained])
    assert said in judged.sentences[0] and judged.good == good


@pytest.mark.parametrize(
    ("choice", "loss", "score"),
    [
        ("model=projected", "log10 training loss\nat K = 10 to 15", "log10 validation score\nat K = 6"),
        ("model=paper", "training loss\nat K = 10 to 15", "validation score\nat K = 20"),
        (
            "model=warm",
            "log10 training loss\nover iterations 1 to K, with K = 4 to 6",
            "log10 validation score\nat K = 3",
        ),
    ],
)
def test_plots_say_which_loss_is_a_logarithm_and_at_which_k(choice, loss, score):
    said = module_for(choice)[1]._captions()
    figure = loss_curves(
        Curves(
            [{"train/loss": 1.0, "val/score": 2.0, "train/flows": 1.0}], {key: each.long for key, each in said.items()}
        )
    )
    assert [axes.get_title() for axes in figure.axes[:2]] == [loss, score]


def test_the_command_is_quiet_and_writes_everything(tmp_path):
    """In a new Python, so that a warning from any import would show."""
    line = [sys.executable, "-m", "pignn_lightning.train", *TINY[:-1]]
    done = subprocess.run(line, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0
    assert [line for line in done.stderr.splitlines() if not line.startswith("Compiling")] == []
    assert "log10 loss (K=2-4)=" in done.stdout and "log10 val (K=4)=" in done.stdout
    assert "Epoch 1: 100%" in done.stdout
    assert re.search(r"flows +\S+ \+- \S+ +0\.295", done.stdout)  # beside the paper's
    (folder,) = tmp_path.glob("outputs/*/*")
    for name in ("model.safetensors", "checkpoints/last.ckpt", "checkpoints/best.ckpt", "report.html"):
        assert (folder / name).stat().st_size > 1000
    assert {"flows", "heads", "demands", "demands_f2"} <= metrics_in(folder)["mrae_percent"].keys()


def test_the_seed_decides_the_result(tmp_path, finished):
    assert run("train", tmp_path / "same", *TINY) == metrics_in(finished)
    assert same_weights(weights_in(tmp_path / "same"), weights_in(finished))
    run("train", tmp_path / "other", *TINY, "seed=1")
    assert not same_weights(weights_in(tmp_path / "other"), weights_in(finished))


def test_corrupt_references_change_the_metrics_and_no_weight(tmp_path, monkeypatch):
    monkeypatch.setenv("PIGNN_CACHE", str(tmp_path / "cache"))
    honest = run("train", tmp_path / "honest", *TINY)
    for path in (tmp_path / "cache/references").iterdir():
        np.savez(path, **{name: -3 * values for name, values in np.load(path).items()})
    corrupt = run("train", tmp_path / "corrupt", *TINY)
    assert corrupt["mrae_percent"]["flows"]["mean"] > 100 > honest["mrae_percent"]["flows"]["mean"]
    assert same_weights(last_weights(tmp_path / "honest"), last_weights(tmp_path / "corrupt"))
    assert same_weights(weights_in(tmp_path / "honest"), weights_in(tmp_path / "corrupt"))


def test_a_resumed_run_keeps_its_best_score_and_weights(tmp_path, finished):
    checkpoint = torch.load(finished / "checkpoints/last.ckpt", weights_only=True)  # so it holds no OmegaConf
    checkpoint["pignn_lightning"]["best_score"] = -99.0
    torch.save(checkpoint, tmp_path / "moved.ckpt")
    metrics = run("train", tmp_path, *TINY, "trainer.max_epochs=4", f"ckpt_path='{tmp_path}/moved.ckpt'")
    assert metrics["validation_score"] == -99
    assert same_weights(weights_in(tmp_path), weights_in(finished))
    assert not same_weights(last_weights(tmp_path), last_weights(finished))


@pytest.mark.parametrize(
    ("version", "model"), [(1, ()), (2, ("model=warm", "model.rule.width=4")), (3, ("model.rule.width=4",))]
)
def test_a_checkpoint_of_each_released_format_still_resumes(tmp_path, version, model):
    stored = ROOT / f"tests/stored/last-{version}.ckpt"
    run("train", tmp_path, *TINY, *model, "trainer.max_epochs=3", f"ckpt_path='{stored}'")
    history = read_record(tmp_path / "checkpoints/last.ckpt")["history"]
    assert len(history) == 3 and history[:2] == read_record(stored)["history"]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("key", ["ckpt_path", "weights"])
def test_loading_runs_no_code(tmp_path, key):
    (tmp_path / "trap").write_bytes(pickle.dumps(Trap(tmp_path / "sprung"), protocol=2))
    with pytest.raises(InputError, match="not a pignn-lightning"):
        run("train", tmp_path, *TINY, f"{key}='{tmp_path}/trap'")
    assert not (tmp_path / "sprung").exists()


def test_a_checkpoint_of_another_problem_is_refused(tmp_path, finished):
    with pytest.raises(InputError, match=r"network\.name=hanoi.*network\.name=fossolo"):
        run("train", tmp_path, *TINY, "network=fossolo", f"ckpt_path='{finished}/checkpoints/last.ckpt'")


def test_logs_have_each_term_k_and_the_decaying_rate(tmp_path):
    run("train", tmp_path, *TINY, "trainer.max_epochs=8", "trainer.log_every_n_steps=1")
    with (tmp_path / "logs/train/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))

    def column(name):
        return [float(row[name]) for row in rows if row[name]]

    assert set(column("train/K")) == {2, 3, 4}
    assert column("lr-Adam")[::3] == pytest.approx([3e-3 * 0.6**epoch for epoch in range(8)])
    assert all(len(column(f"train/{term}_step")) == 24 for term in ("demands", "demands_f2", "flows"))
    assert min(column("val/score")) == pytest.approx(metrics_in(tmp_path)["validation_score"])


def test_epoch_means_weigh_batches_by_samples_not_nodes(tmp_path):
    run("train", tmp_path, *TINY, "trainer.max_epochs=1", "data.batch_size=20", "trainer.log_every_n_steps=1")
    with (tmp_path / "logs/train/metrics.csv").open() as file:
        first, second = (float(row["train/loss_step"]) for row in csv.DictReader(file) if row["train/loss_step"])
    mean = read_record(tmp_path / "checkpoints/last.ckpt")["history"][0]["train/loss"]
    assert mean == pytest.approx((20 * first + 4 * second) / 24, rel=1e-5)


def test_stages_share_no_metric(tmp_path):
    assert run("train", tmp_path, *TINY, "data.scenarios=10")["samples"] == 16  # the test split's alone


def test_the_papers_gradient_is_clipped_at_the_mean_demand(tmp_path, monkeypatch):
    norms = []
    clip = torch.nn.utils.clip_grad_norm_
    monkeypatch.setattr(
        torch.nn.utils, "clip_grad_norm_", lambda weights, norm: norms.append(norm) or clip(weights, norm)
    )
    run("train", tmp_path, *TINY, "model=paper", "model.rule.width=4", "scenarios.pattern=0", "scenarios.offset=0")
    assert norms == pytest.approx([named("hanoi").demands.mean()] * 6)


def test_the_papers_recipe_warns_of_its_cost():
    task, module = module_for("experiment=paper")
    steps = len(task.data("test").train_dataloader()) * task.settings.trainer.max_epochs
    assert re.search(r"72,000 steps.*days", task.describe(module, steps), re.DOTALL)


@pytest.mark.parametrize(
    "network", [("network=l_town",), ("network=synthetic", "network.junctions=[8,20]", "network.elements=1")]
)
def test_fine_tuning_from_the_shipped_weights(tmp_path, network):
    run("train", tmp_path, *TINY, *network, "weights=shipped", "model.learning_rate=1e-5")
    tuned = weights_in(tmp_path)
    shipped = load_file(SHIPPED)
    assert 0 < max(float((tuned[name] - shipped[name]).abs().max()) for name in shipped) < 1e-3


def test_evaluate_never_refines(tmp_path):
    def flows(*overrides):
        metrics = run("evaluate", tmp_path, "network=fossolo", "data.scenarios=3", "data.samples=5", *overrides)
        assert (metrics["samples"], metrics["conformity"]) == (15, 0)
        return metrics["mrae_percent"]["flows"]["mean"]

    assert flows("iterations=1") > 1 > flows("weights=untrained") / 10 > 1e-3 > flows()


def test_the_report_stands_alone_and_escapes_names(tmp_path):
    path = write(tmp_path, LOOP.replace("P3", "<script>$x^{$"), "<b>&town.inp")
    run("train", tmp_path, *TINY, "network=file", f"network.path='{path}'", drawn=True)
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;$x^{$" in page and "<script>$" not in page and "<b>&town" not in page
    addresses = [address[:22] for address in re.findall(r'(?:src|href)="([^"]*)"', page)]
    assert addresses == ["data:,"] + ["data:image/png;base64,"] * 4  # The first is an empty icon.


@pytest.mark.parametrize(
    "group",
    ["network", "scenarios", "model", "trainer", "logger", "experiment", "loss", "optimizer", "scheduler", "callbacks"],
)
def test_every_config_composes(group):
    names = [name.removesuffix(".yaml") for name in os.listdir(f"{CONFIG_FOLDER}/{group}")]
    found = set()
    for name in names:
        task = "sensors" if "task=sensors" in Path(CONFIG_FOLDER, group, f"{name}.yaml").read_text() else "forward"
        own = ["model.estimator._target_=my.Model"] if name == "own_estimator" else []
        with initialize_config_dir(CONFIG_FOLDER, version_base="1.3"):
            found.add(repr(settings_of("train", compose("train", [f"task={task}", f"{group}={name}", *own]))))
    assert len(found) == len(names) > 1


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["+data.batchsize=3"], "no setting data.batchsize"),
        (["data.batch_size=0"], "data.batch_size=0"),
        (["data.scenarios=2"], "data.scenarios=2"),
        (["model.train_iterations=[9,3]"], r"model.train_iterations.*lowest, highest"),
        (["scenarios.diameter=-1"], "scenarios.diameter"),
        (["network=file"], "needs network.path"),
        (["network=file", f"network.path='{ROOT}/tests/faults/no-junctions.inp'"], "has no junctions"),
        (["network=l_town", "model=paper"], "pump PUMP_1"),
        (["model=paper", "weights=shipped"], "belong to model=warm"),
        (["+trainer.epochs=3"], "trainer.*epochs"),
        (["model=paper", "model.rule.width=4", "model.learning_rate=1e20", "model.clip=null"], "loss is (nan|inf)"),
    ],
)
def test_impossible_settings(tmp_path, overrides, cause):
    with pytest.raises(InputError, match=cause):
        run("train", tmp_path, *TINY, *overrides)
    assert not (tmp_path / "metrics.json").exists()


def test_a_bad_command_line_gets_one_message(tmp_path):
    done = command("train", "model.rule.width=0", cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.startswith("error: ") and "width" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(("override", "cause"), [("network=hanio", "hanoi"), ("model.lr=1", "model.lr")])
def test_so_does_one_that_hydra_refuses(monkeypatch, capsys, override, cause):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")  # restored afterwards, since the app sets it
    monkeypatch.setattr(sys, "argv", ["train", override])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_module("pignn_lightning.train", run_name="__main__")
    message = capsys.readouterr().err
    assert message.startswith("error: ") and cause in message and "Traceback" not in message
