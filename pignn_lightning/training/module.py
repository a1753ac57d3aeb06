"""The LightningModule of the paper's task: Algorithm 1's loop over batches."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data
from torchmetrics import MeanMetric

from pignn_lightning.configs import Count, Positive, Seed, stock_config, stock_names
from pignn_lightning.data.batches import problem_of
from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.metrics import MRAE, QUANTITIES, Errors, gather_on_cpu
from pignn_lightning.model.arguments import Classes
from pignn_lightning.model.containers import CHECKPOINT_KEY, FORWARD, SCORE
from pignn_lightning.model.copies import materialise
from pignn_lightning.model.descriptions import describe
from pignn_lightning.model.devices import autocast_f1_alone
from pignn_lightning.model.estimate import FlowEstimate, Prediction
from pignn_lightning.model.loss import Loss, batch_loss, loss_terms
from pignn_lightning.model.own import objective
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.model.settings import RULES
from pignn_lightning.model.supervised import SupervisedLoss
from pignn_lightning.model.weights import stored_in
from pignn_lightning.training.base import RECIPE, Arguments, Caption, TaskModule
from pignn_lightning.training.optimisation import adam
from pignn_lightning.training.schedules import CosineDecay, StepDecay
from pignn_lightning.training.settings import IterationRange, forward_arguments


class _Arguments(Arguments):
    train_iterations: IterationRange
    first_iteration: Count | None
    validation_iterations: Count | None
    iterations: Count
    logarithmic_score: bool
    clip: Positive | Literal["mean_demand"] | None  # type: ignore[assignment]
    iteration_seed: Seed


class PhysicsInformedModule(TaskModule):
    """This module trains an update rule from the physics alone, under any `lightning.Trainer`, on a
    `ScenarioDataModule`.

    It logs `val/score`, which is the paper's three-term loss with the paper's weights. So EPANET has no say in which
    epoch is best, and runs with other losses stay comparable. It also logs errors against EPANET in percent, such as
    `test/mrae_flows`, and with several networks `test/NAME/mrae_flows`. An argument that is left at "recipe" takes its
    value from the rule's own config in `conf/model/`.

    Args:
        rule: the `UpdateRule`, such as `PaperRule()`.
        loss: a `Loss`, or a function `loss(samples, flows)` that returns a number for each sample, or a dict of them.
        train_iterations: the least and the most iterations K, between which each batch draws its own.
        first_iteration: take the loss at every iteration k from this one on, with weight k. None takes the last alone.
        validation_iterations: K in validation, but at most `iterations`.
        iterations: K in `test` and `predict`.
        logarithmic_score: whether `val/score` is a mean of base-10 logarithms.
        optimizer: makes an optimiser from the parameters, such as `partial(torch.optim.AdamW, lr=1e-3)`.
        learning_rate: replaces that optimiser's own.
        scheduler: makes a scheduler from the optimiser, such as `CosineDecay`; or None for a constant rate.
        scheduler_interval: whether the scheduler counts each "epoch" or each "step".
        clip: the largest norm of the gradient, "mean_demand" for the batch's mean demand in m³/s, or None.
        iteration_seed: of the draws of K.
    """

    _task = FORWARD
    _model = "rule"
    _stock_parts = (Loss, SupervisedLoss, StepDecay, CosineDecay)
    _advice_at_start = "Check the model and the loss, and that the network can meet its demands."

    def __init__(
        self,
        rule: UpdateRule,
        loss: Any = RECIPE,
        *,
        train_iterations: tuple[int, int] = RECIPE,
        first_iteration: int | None = RECIPE,
        validation_iterations: int | None = RECIPE,
        iterations: int = RULES.iterations,
        logarithmic_score: bool = RECIPE,
        optimizer: Any = RECIPE,
        learning_rate: float | None = None,
        scheduler: Any = RECIPE,
        scheduler_interval: str = "epoch",
        clip: float | str | None = RECIPE,
        iteration_seed: int = 0,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name in _Arguments.model_fields}
        if not isinstance(rule, UpdateRule):
            raise InputError(f"The rule must be an UpdateRule, such as PaperRule(); got {rule!r}.")
        super().__init__(_Arguments, _recipe(rule), **arguments)
        self.rule = rule
        self._objective = objective(self.loss)
        self._labelled = isinstance(self._objective, SupervisedLoss)
        self._score = Loss(logarithmic=self.hparams["logarithmic_score"])
        self._errors: dict[str, Errors] = {}  # These are each network's errors in the last validation or test.

    def training_step(self, batch: Data, batch_idx: int) -> Tensor:
        iterations = self._draw_iterations()
        labels = batch.reference_flows if self._labelled else None
        progress = self.global_step / self._planned_steps
        with self._hydraulics():
            estimates = self.rule.unrolled(problem_of(batch), iterations)
            terms = batch_loss(self._objective, estimates, self.hparams["first_iteration"], progress, labels)
        self.log("train/K", float(iterations), batch_size=batch.samples)
        return self._logged(terms, batch.samples, **self._watch(estimates[-1]))

    def _draw_iterations(self) -> int:
        """Draw K for this step. K depends on the seed and the step alone, so a resumed run draws what it would have."""
        low, high = self.hparams["train_iterations"]
        return int(np.random.default_rng([self.hparams["iteration_seed"], 1, self.global_step]).integers(low, high + 1))

    @torch.no_grad()
    def _watch(self, estimate: FlowEstimate) -> dict[str, Tensor]:
        """Return the paper's three terms, which are logged whatever the loss.

        The mean demand is kept for the clipping.
        """
        self._mean_demand = float(estimate.problem.demands.abs().mean())
        return {name: term.mean() for name, term in loss_terms(estimate).items()}

    def _largest_norm(self) -> float | None:
        return self._mean_demand if self.hparams["clip"] == "mean_demand" else self.hparams["clip"]

    def validation_step(self, batch: Data, batch_idx: int) -> None:
        estimate = self._measured(batch, self._validation_iterations())
        scores = self._score.of(estimate).cpu()
        self._scores.update(scores, (batch.numbers >= 0).to(scores))

    def test_step(self, batch: Data, batch_idx: int) -> None:
        self._measured(batch, self.hparams["iterations"])

    def predict_step(self, batch: Data, batch_idx: int) -> Prediction:
        return Prediction.of(batch.name, self._estimate(batch, self.hparams["iterations"]))

    def _estimate(self, batch: Data, iterations: int) -> FlowEstimate:
        with self._hydraulics():
            return self.rule(problem_of(batch), iterations)

    def _measured(self, batch: Data, iterations: int) -> FlowEstimate:
        estimate = self._estimate(batch, iterations)
        self._metrics[batch.name].update(batch, estimate)
        return estimate

    def _validation_iterations(self) -> int:
        return min(self.hparams["validation_iterations"] or self.hparams["iterations"], self.hparams["iterations"])

    def on_validation_epoch_start(self) -> None:
        self._scores = MeanMetric(nan_strategy="disable", dist_sync_fn=gather_on_cpu)
        self._metrics: dict[str, MRAE] = defaultdict(MRAE)

    def on_test_epoch_start(self) -> None:
        sources = self._data()._sources
        self._metrics = defaultdict(MRAE, {name: MRAE.on(source.network) for name, source in sources.items()})

    def on_validation_epoch_end(self) -> None:
        # The metrics have already gathered from every process, so syncing again changes nothing.
        self.log(SCORE, float(self._scores.compute()), prog_bar=True, sync_dist=True)
        self._log_errors("val")

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")

    def _log_errors(self, stage: str) -> None:
        """Log the errors against EPANET.

        The figures without a network's name are those of all the networks that are trained on, together.
        """
        self._errors = {name: Errors.of(each.compute()) for name, each in self._metrics.items() if each.update_called}
        logged = {
            stage: Errors.joined([self._errors[name] for name in self._data()._trained_on if name in self._errors])
        }
        if len(self._data()._sources) > 1:
            logged |= {f"{stage}/{name}": errors for name, errors in self._errors.items()}
        for prefix, errors in logged.items():
            means = errors.summary()["mrae_percent"]
            self.log_dict({f"{prefix}/mrae_{name}": means[name]["mean"] for name in QUANTITIES}, sync_dist=True)

    def _data(self) -> Any:
        data = getattr(self.trainer, "datamodule", None)
        if not hasattr(data, "_sources"):
            raise InputError("A PhysicsInformedModule needs a ScenarioDataModule, as in trainer.fit(module, data).")
        return data

    def setup(self, stage: str) -> None:
        self._prepare(self._data())
        self.rule.supervised |= self._labelled and stage == "fit"

    def _prepare(self, data: Any) -> None:
        """Refuse a network that the rule cannot take, and give any lazy layers their sizes."""
        for source in data._sources.values():
            if source.network is not None:
                self.rule.check(source.network)
        materialise(self.rule, lambda: self.rule(problem_of(next(iter(data._test.values()))[0]), 2))

    def on_train_start(self) -> None:
        """Count the run's steps now, since Lightning's count changes when a callback changes the accumulation."""
        self._planned_steps = max(self.trainer.estimated_stepping_batches, 1)

    def _f1_alone(self) -> bool:
        """Return whether every weight is f1's. A rule or a loss with others needs the whole batch on their device."""
        return all(name.startswith("rule.f1.") for name, _ in (*self.named_parameters(), *self.named_buffers()))

    def _hydraulics(self) -> Any:
        return autocast_f1_alone(self.device if self._f1_alone() else None)

    def _described(self) -> dict[str, Any]:
        return {"rule": describe(self.rule), "supervised": self.rule.supervised}

    @classmethod
    def _stored_arguments(cls, path: Path, checkpoint: Any, classes: Classes, given: dict[str, Any]) -> dict[str, Any]:
        stored = stored_in(path, checkpoint)
        misfit = f"The weights in {path} do not fit the given rule."
        rule = stored.into(given["rule"], misfit) if "rule" in given else stored.rule(classes)
        released = "hyper_parameters" not in checkpoint
        return {"rule": rule, **(forward_arguments(checkpoint[CHECKPOINT_KEY]["settings"]) if released else {})}

    def _captions(self) -> dict[str, Caption]:
        low, high = self.hparams["train_iterations"]
        first = self.hparams["first_iteration"]
        drawn = f"{low} to {high}" if low < high else str(low)
        taken = f"over iterations {first} to K, with K = {drawn}" if first and first < high else f"at K = {drawn}"
        loss = "log10 " if getattr(self.loss, "logarithmic", False) else ""
        score = "log10 " if self.hparams["logarithmic_score"] else ""
        checked = self._validation_iterations()
        return {
            "train/loss": Caption(f"{loss}loss (K={drawn.replace(' to ', '-')})", f"{loss}training loss\n{taken}"),
            SCORE: Caption(f"{score}val (K={checked})", f"{score}validation score\nat K = {checked}"),
            "terms": Caption("terms", f"loss terms in training\nat K = {drawn}"),
        }


def _recipe(rule: UpdateRule) -> dict[str, Any]:
    """Return the recipe of the stock rule which this one is or descends from, and otherwise that of the
    default rule.
    """
    stock = [kind for kind in type(rule).__mro__ if kind.__module__.startswith("pignn_lightning.model.")]
    names = ["warm" if rule.settings.get("warm") else getattr(stock[0], "name", None), "projected"]
    model = stock_config("model", next(name for name in names if name in stock_names("model")))
    terms = dict(model["loss"])
    return model | {
        "first_iteration": terms.pop("first_iteration", None),
        "loss": Loss(**terms),
        "logarithmic_score": terms["logarithmic"],
        "optimizer": adam(model["learning_rate"]),
        "scheduler": partial(StepDecay, factor=model["decay"], every=model["decay_every"]),
    }
