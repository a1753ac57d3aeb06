"""The DataModules and the LightningModules under a plain Trainer."""

import re
import sys
from functools import partial

import lightning
import numpy as np
import pytest
import torch
from helpers.own_models import Dropping, Lazy, Pooling, PoolingF1, TwoTerms, UntoldPooling, UntoldPoolingF1
from helpers.readme import readme_example
from helpers.sensor_runs import TOWN, quick_runs
from helpers.support import CLEAN, ROOT, named, problem_on
from lightning.pytorch.callbacks import LambdaCallback

from pignn_lightning import (
    Emulator,
    InputError,
    Network,
    PhysicsInformedModule,
    ReadingsDataModule,
    ScenarioDataModule,
    StateEstimationModule,
    solve,
)
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.weights import read_stored
from pignn_lightning.research import Corrected, CosineDecay, Loss, OnGraph, PaperRule, ProjectedRule

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|logging interval|LeafSpec|is not empty|dirpath has changed|to overfit)"
)
QUICK = {"train_iterations": (2, 2), "iterations": 3}


@pytest.fixture
def trainer(tmp_path):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "default_root_dir": tmp_path}
    return lambda **options: lightning.Trainer(**{"max_epochs": 1, "accelerator": "cpu"} | quiet | options)


def small(networks="fossolo", **options):
    return ScenarioDataModule(networks, **{"scenarios": 3, "samples": 4, "batch_size": 2} | options)


def same_weights(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def test_the_readmes_python_runs(tmp_path, monkeypatch):
    network = named("pescara")
    monkeypatch.setattr(lightning, "Trainer", lightning.Trainer)  # which the example's preamble replaces
    monkeypatch.chdir(tmp_path)
    exec(readme_example("pescara"), names := {})
    assert names["heads"].shape[1] == len(network.node_names)
    same_weights(names["rule"], names["module"].rule)


def test_so_does_that_of_the_page_on_lightning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/research/lightning.md").read_text(), re.DOTALL)
    with quick_runs():
        exec("".join(blocks), names := {})
    assert names["errors"]["test/Net2/mrae_flows"] < 10 and names["heads"].shape == (64, 9)


def test_every_stage_runs_in_any_order_and_predictions_are_in_si_units(trainer):
    network = Network.from_inp("Net3")  # which has pumps, tanks, controls and US units
    data = small(network, diameter=0, samples=3)
    module = PhysicsInformedModule(ProjectedRule(warm=True), train_iterations=(2, 2), iterations=30)
    fitting = trainer()
    assert np.isfinite(fitting.validate(module, data, verbose=False)[0]["val/score"])
    fitting.fit(module, data)
    (logged,) = fitting.test(module, data, verbose=False)
    (found,) = fitting.predict(module, data)
    (batch,) = data.test_dataloader()
    exact = solve(network, demands=found.requested_demands, tank_levels=batch.tank_levels, statuses=batch.statuses)
    assert found.network == "Net3.inp" and found.converged.all() and logged["test/mrae_heads"] < 1e-3
    torch.testing.assert_close(found.heads, exact.heads, rtol=0, atol=1e-3)
    torch.testing.assert_close(found.flows, exact.flows, rtol=0, atol=1e-5)


def test_defaults_are_the_rules_own_recipe():
    paper = PhysicsInformedModule(PaperRule(width=4))
    assert paper.loss == Loss(1, 0.1, 0.1) and paper.hparams.train_iterations == [10, 15]
    assert (paper.hparams.optimizer["lr"], paper.hparams.clip) == (1e-4, "mean_demand")
    assert (paper.hparams.scheduler["factor"], paper.hparams.scheduler["every"]) == (0.75, 300)
    warm = PhysicsInformedModule(ProjectedRule(warm=True), clip=None).hparams
    assert (warm.train_iterations, warm.first_iteration, warm.optimizer["lr"], warm.clip) == ([4, 6], 1, 1e-2, None)


def test_a_checkpoint_gives_back_the_module_the_data_and_the_emulator(trainer):
    options = {"optimizer": partial(torch.optim.AdamW, weight_decay=0.5), "learning_rate": 0.02, "scheduler": None}
    module = PhysicsInformedModule(ProjectedRule(8, 2), Loss(delta=0.3), **options, **QUICK)
    data = small([CLEAN, "Net1"], test_networks="hanoi", junction=0.2)
    (fitting := trainer()).fit(module, data)
    assert fitting.optimizers[0].param_groups[0]["lr"] == 0.02
    path = fitting.checkpoint_callback.best_model_path
    again = PhysicsInformedModule.load_from_checkpoint(path)
    assert again.hparams == module.hparams and again.loss == Loss(delta=0.3)
    for rule in (again.rule, Emulator.load(path)._rule):
        same_weights(rule, module.rule)
    reloaded = ScenarioDataModule.load_from_checkpoint(path, weights_only=True)
    logged = fitting.test(module, data, verbose=False)
    assert trainer().test(again, reloaded, verbose=False) == logged
    assert {"test/mrae_flows", "test/Net1/mrae_flows", "test/hanoi/mrae_flows"} <= logged[0].keys()
    assert PhysicsInformedModule.load_from_checkpoint(path, iterations=7).hparams.iterations == 7
    trainer(max_epochs=2).fit(again, reloaded, ckpt_path=path)
    assert again.global_step == 8


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_checkpoint_loads_and_trains_on(trainer, version):
    path = ROOT / f"tests/stored/last-{version}.ckpt"
    module = PhysicsInformedModule.load_from_checkpoint(path)
    same_weights(module.rule, read_stored(path).rule())
    assert module.hparams.train_iterations == [2, 4]
    trainer().fit(module, small())
    assert module.global_step == 2
    with pytest.raises(InputError, match="Build the ScenarioDataModule yourself"):
        ScenarioDataModule.load_from_checkpoint(path)


@pytest.mark.parametrize(
    ("f1", "classes"),
    [(Lazy, [Lazy]), (partial(Dropping, p=0.1), [Dropping]), (Dropping(2, 8, 3), [Dropping])],
    ids=["lazy", "partial", "instance"],
)
def test_an_f1_and_a_loss_of_ones_own_must_be_named_again(trainer, f1, classes):
    module = PhysicsInformedModule(ProjectedRule(f1=f1), TwoTerms(), **QUICK)
    averaging = lightning.pytorch.callbacks.EMAWeightAveraging(decay=0.5)  # which copies the lazy layers
    (fitting := trainer(callbacks=[averaging])).fit(module, small())
    logged = fitting.callback_metrics
    assert logged["train/loss"] == pytest.approx(logged["train/gap"] + 0.25) and logged["train/gap"] > 1e-3
    path = fitting.checkpoint_callback.best_model_path
    with pytest.raises(InputError, match=r"needs the class helpers\.own_models"):
        PhysicsInformedModule.load_from_checkpoint(path)
    same_weights(Emulator.load(path, classes=classes)._rule, module.rule)
    without_loss = PhysicsInformedModule.load_from_checkpoint(path, classes=classes)
    assert without_loss.rule.f1.drop.p == module.rule.f1.drop.p
    with pytest.raises(InputError, match=r"needs the class helpers\.own_models\.TwoTerms"):
        trainer().fit(without_loss, small())
    assert isinstance(PhysicsInformedModule.load_from_checkpoint(path, classes=[*classes, TwoTerms]).loss, TwoTerms)


class Activated(Dropping):
    def __init__(self, node_features=2, edge_features=8, outputs=3, act=torch.tanh, layer=None, sizes=(1, 2), p=0.3):
        super().__init__(node_features, edge_features, outputs, p)
        self.act = act
        self.layer = layer or torch.nn.Tanh()
        self.sizes = sizes


@pytest.mark.parametrize("setting", [{"p": 0.1}, {"act": torch.relu}, {"layer": torch.nn.Sigmoid()}, {"sizes": (1, 3)}])
def test_a_ready_made_f1_is_not_rebuilt_with_other_settings(trainer, setting):
    rule = ProjectedRule(f1=Activated(**setting))
    if "p" in setting:  # as some do, after the rule has been built
        rule = ProjectedRule()
        rule.f1 = Activated(**setting)
    (fitting := trainer()).fit(PhysicsInformedModule(rule, **QUICK), small())
    path = fitting.checkpoint_callback.best_model_path
    for other in (Activated, Activated(p=0.2)):
        with pytest.raises(InputError, match="ready-made Activated"):
            Emulator.load(path, classes=[other])
    same_weights(Emulator.load(path, classes=[Activated(**setting)])._rule, rule)


class Saving(PhysicsInformedModule):
    def __init__(self, rule, extra=1, **options):
        super().__init__(rule, **options)
        self.save_hyperparameters(ignore=["rule"])


def test_a_subclass_may_save_its_hyperparameters(trainer):
    (fitting := trainer()).fit(Saving(ProjectedRule(), extra=2, scheduler=CosineDecay, **QUICK), small())
    again = Saving.load_from_checkpoint(fitting.checkpoint_callback.best_model_path)
    assert (again.hparams.extra, again.hparams.scheduler.func) == (2, CosineDecay)


@pytest.mark.parametrize(
    ("limits", "interval", "shares"),
    [
        ({"max_epochs": -1, "max_steps": 6}, "epoch", [1, 1, 0.5, 0.5, 0, 0]),
        ({"max_epochs": 2}, "step", [1, 0.75, 0.25, 0]),
        ({"max_epochs": 3, "overfit_batches": 1}, "step", [1, 0.5, 0]),
    ],
)
def test_a_schedule_spans_the_run_however_that_is_limited(trainer, limits, interval, shares):
    module = PhysicsInformedModule(ProjectedRule(), scheduler=CosineDecay, scheduler_interval=interval, **QUICK)
    rates = []
    watch = LambdaCallback(on_train_batch_start=lambda t, *_: rates.append(t.optimizers[0].param_groups[0]["lr"]))
    trainer(callbacks=[watch], **limits).fit(module, small())
    assert rates == pytest.approx([3e-3 * (0.01 + 0.99 * share) for share in shares])


def test_predicted_demands_are_those_that_are_delivered(trainer):
    network = Network.from_inp(CLEAN).with_pressure_demand(minimum=0, required=200)
    (found,) = trainer().predict(PhysicsInformedModule(ProjectedRule(), iterations=40), small(network, diameter=0))
    torch.testing.assert_close(
        found.demands, solve(network, demands=found.requested_demands).demands, atol=1e-7, rtol=0
    )
    assert found.demands.sum() < 0.8 * found.requested_demands.sum()


def test_loading_imports_and_calls_nothing_that_the_file_names(trainer, tmp_path):
    (fitting := trainer()).fit(PhysicsInformedModule(ProjectedRule(), **QUICK), small())
    checkpoint = torch.load(fitting.checkpoint_callback.best_model_path, weights_only=True)
    checkpoint["hyper_parameters"] |= {
        "loss": {"_target_": "os.mkdir", "_args_": [str(tmp_path / "sprung")]},
        "optimizer": {"_target_": "torch.optim.swa_utils.deepcopy", "_args_": [0]},
        "_instantiator": "this.s",
    }
    torch.save(checkpoint, tmp_path / "changed.ckpt")
    module = PhysicsInformedModule.load_from_checkpoint(tmp_path / "changed.ckpt")
    assert not (tmp_path / "sprung").exists() and "this" not in sys.modules
    with pytest.raises(InputError, match=r"needs the class torch\.optim\.swa_utils"):
        trainer().fit(module, small())


@pytest.mark.parametrize("f1", [PoolingF1, UntoldPoolingF1])
@pytest.mark.parametrize("rule", [ProjectedRule, partial(PaperRule, normalise=True, zero_start=True)])
def test_an_f1_that_pools_gives_a_sample_the_same_answer_alone_and_in_a_batch(rule, f1):
    torch.manual_seed(0)
    model = rule(f1=f1).eval()
    problem = problem_on(named("fossolo"), 3)
    alone = Problem.of(problem.network, problem.conditions.take(slice(1, 2)))
    torch.testing.assert_close(model(problem, 2).flows[:, 1:2], model(alone, 2).flows, rtol=1e-4, atol=1e-8)


@pytest.fixture
def readings():
    with quick_runs():
        yield ReadingsDataModule(TOWN, sensors=["B", "D"], samples=12, validation=12, batch_size=8, steps=2)


@pytest.mark.parametrize("network", [Pooling, UntoldPooling])
def test_so_does_an_estimator(trainer, readings, network):
    module = StateEstimationModule(OnGraph(readings.layout, network))
    trainer().fit(module, readings)
    seen = readings._test.seen
    together, alone = (module.estimator.eval().answer(each).heads for each in (seen, seen.take(slice(5, 6))))
    torch.testing.assert_close(together[5:6], alone, rtol=0, atol=1e-4)


def test_the_sensors_pair(trainer, readings):
    module = StateEstimationModule(Corrected(readings.layout, width=8, depth=1))
    (fitting := trainer()).fit(module, readings)
    (found,) = fitting.predict(module, readings)
    error = (found.heads - readings._test.junction_heads).abs().mean()
    assert fitting.test(module, readings, verbose=False)[0]["test/mae_m"] == pytest.approx(float(error), rel=1e-5)
    assert error < (readings._test.seen.file_heads - readings._test.junction_heads).abs().mean()
    path = fitting.checkpoint_callback.best_model_path
    again = StateEstimationModule.load_from_checkpoint(path)
    assert torch.equal(trainer().predict(again, ReadingsDataModule.load_from_checkpoint(path))[0].heads, found.heads)
    with pytest.raises(InputError, match="other sensors"):
        trainer().test(again, ReadingsDataModule(TOWN, sensors=["B"], samples=4))
    released = StateEstimationModule.load_from_checkpoint(ROOT / "tests/stored/sensors-2.ckpt", network=TOWN)
    trainer().fit(released, readings)
    assert released.global_step == 2


def test_mixed_precision_reaches_f1_alone(trainer, monkeypatch):
    module = PhysicsInformedModule(ProjectedRule(), **QUICK)
    types = set()
    autocast = set()
    module.rule.f1.register_forward_hook(lambda *call: types.add(call[2].dtype))
    evaluate = Problem.linearise
    monkeypatch.setattr(
        Problem, "linearise", lambda *given: autocast.add(torch.is_autocast_enabled("cpu")) or evaluate(*given)
    )
    trainer(precision="bf16-mixed").fit(module, small())
    assert (types, autocast) == ({torch.bfloat16}, {False})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ScenarioDataModule("hanio"), "no network 'hanio'.* hanoi"),
        (lambda: ScenarioDataModule([]), "empty"),
        (lambda: ScenarioDataModule("hanoi", batch_size=0), "batch_size=0"),
        (lambda: ScenarioDataModule("hanoi", batchsize=4), "no setting batchsize"),
        (lambda: ScenarioDataModule("net3", test_networks=["Net3"]), "'net3' and 'Net3' are the same network"),
        (lambda: PhysicsInformedModule(PaperRule), "must be an UpdateRule"),
        (lambda: PhysicsInformedModule(ProjectedRule(), train_iterations=(5, 2)), "lowest, highest"),
        (lambda: PhysicsInformedModule(ProjectedRule(), optimizer="adam"), "optimizer: str must be callable"),
        (lambda: PaperRule(width=64, f1=Dropping), "width shapes the stock f1"),
        (lambda: ReadingsDataModule("hanoi", sensors=["nowhere"]).layout, "'nowhere', which is not a junction"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
