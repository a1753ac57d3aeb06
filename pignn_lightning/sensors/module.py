"""The LightningModule of the sensors task. The model is a plain `nn.Module`; this only trains and measures it."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pignn_lightning.errors import InputError
from pignn_lightning.sensors.estimator import Estimator
from pignn_lightning.sensors.metrics import HeadErrors
from pignn_lightning.sensors.scenarios import Samples
from pignn_lightning.sensors.settings import SensorSettings, SensorTraining
from pignn_lightning.training import parts
from pignn_lightning.training.captions import Caption
from pignn_lightning.training.parts import SCORE
from pignn_lightning.training.stages import TaskModule

_BEFORE_LEARNING = (
    "No weight has changed yet, so the cause is in the model or the loss. Readings, residuals and states are NaN where "
    "they are missing, and a model must replace those."
)


class FromSensors(TaskModule):
    """It learns from simulated states: the loss compares the model's belief with each sample's hidden truth.

    The validation score is the mean absolute head error in m, so runs with other losses stay comparable.
    """

    def __init__(self, estimator: Estimator, settings: SensorSettings) -> None:
        super().__init__()
        self.estimator, self.settings = estimator, settings
        self.loss: Any = _loss(settings) if isinstance(settings, SensorTraining) else None
        junctions = estimator.layout.network.junction_count
        self.validation_errors, self.test_errors = HeadErrors(junctions), HeadErrors(junctions)

    def training_step(self, batch: Samples, _: int) -> Tensor:
        belief = self.estimator(batch.seen)
        terms = self.loss(belief, batch, self.estimator.layout)
        loss = self._total(terms)
        options: dict[str, Any] = {"batch_size": len(batch), "on_step": True, "on_epoch": True, "sync_dist": True}
        self.log("train/loss", loss, prog_bar=True, **options)
        self.log_dict({f"train/{name}": term for name, term in terms.items()}, **options)
        return loss

    def _total(self, terms: Any) -> Tensor:
        """Their sum. It stops a run whose loss is of the wrong form, or has diverged."""
        named = terms if isinstance(terms, dict) else {}
        if not named or "loss" in named or not all(isinstance(t, Tensor) and not t.ndim for t in named.values()):
            raise InputError("Setting loss: it must return a dict of scalar tensors, with none of them named 'loss'.")
        if not (loss := torch.stack(list(terms.values())).sum()).isfinite():
            advice = "Lower model.learning_rate or model.clip." if self.global_step else _BEFORE_LEARNING
            raise InputError(f"The loss is {loss.item()} at step {self.global_step}. {advice}")
        return loss

    def configure_optimizers(self) -> Any:
        assert isinstance(self.settings, SensorTraining)
        return parts.optimisation(self.settings, self.parameters())

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: float | None = None, gradient_clip_algorithm: Any = None
    ) -> None:
        clip = self.settings.model.clip if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, clip, gradient_clip_algorithm or "norm")

    def validation_step(self, batch: Samples, _: int) -> None:
        self.validation_errors.update(self.estimator(batch.seen), batch)

    def on_validation_epoch_end(self) -> None:
        # The metric has already gathered from every process, so syncing again changes nothing.
        found = self.validation_errors.compute()
        self.log(SCORE, found["mae_m"], prog_bar=True, sync_dist=True)
        self.log("val/coverage", found["coverage"], sync_dist=True)
        self.validation_errors.reset()

    def test_step(self, batch: Samples, _: int) -> None:
        self.test_errors.update(self.estimator(batch.seen), batch)

    def on_test_epoch_end(self) -> None:
        found = self.test_errors.compute()
        self.log_dict({f"test/{name}": found[name] for name in ("mae_m", "coverage")}, sync_dist=True)
        self.hand_over(found)
        self.test_errors.reset()

    def captions(self) -> dict[str, Caption]:
        return {
            "train/loss": Caption("loss", "training loss"),
            SCORE: Caption("val error (m)", "head error in validation (m)"),
            "terms": Caption("terms", "loss terms in training"),
        }


def _loss(settings: SensorTraining) -> Any:
    loss = parts.build("loss", settings.loss)
    if not callable(loss):
        raise InputError(f"Setting loss: {type(loss).__name__} must be callable as loss(belief, samples, layout).")
    return loss
