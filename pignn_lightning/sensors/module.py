"""The LightningModule of the sensors task."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pignn_lightning.configs import stock_config
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source, without_own_addresses
from pignn_lightning.errors import InputError
from pignn_lightning.model.arguments import Classes
from pignn_lightning.model.containers import CHECKPOINT_KEY, SCORE, SENSORS
from pignn_lightning.model.loss import named_terms
from pignn_lightning.sensors import weights
from pignn_lightning.sensors.belief import SensorModel
from pignn_lightning.sensors.datamodule import ReadingsDataModule
from pignn_lightning.sensors.estimator import LearnedEstimator
from pignn_lightning.sensors.loss import SensorLoss
from pignn_lightning.sensors.memory import is_large, require_room_for_steps
from pignn_lightning.sensors.metrics import HeadErrors
from pignn_lightning.sensors.scenarios import SensorSamples, fitting_samples
from pignn_lightning.training.base import RECIPE, Arguments, Caption, TaskModule
from pignn_lightning.training.optimisation import adam
from pignn_lightning.training.schedules import CosineDecay, StepDecay
from pignn_lightning.training.settings import optimisation_arguments

_RECIPES = {"Corrected": "corrected", "Plain": "plain", "OnGraph": "graph"}  # each class's config in conf/model/


class EstimatedHeads(NamedTuple):
    """This is what `Trainer.predict` gives for a batch, with samples first."""

    heads: Tensor  # [samples, junctions], in m
    spreads: Tensor  # [samples, junctions], in m
    leak_probabilities: Tensor  # [samples, links]


class StateEstimationModule(TaskModule):
    """This module trains a `SensorModel` on simulated states, under any `lightning.Trainer`, on a `ReadingsDataModule`.

    It logs `val/score` and `test/mae_m`, which are mean absolute head errors in m, so runs with other losses stay
    comparable. An argument that is left at "recipe" takes its value from the model's own config in `conf/model/`.

    Args:
        model: the `SensorModel`, such as `Corrected(data.layout)`. Its `fit` is called before its first use.
        loss: a function `loss(belief, samples, layout)` that returns a dict of terms, which are logged and summed.
        optimizer, learning_rate, scheduler, scheduler_interval, clip: as in `PhysicsInformedModule`.
    """

    _task = SENSORS
    _model = "estimator"
    _stock_parts = (SensorLoss, StepDecay, CosineDecay)
    _advice_at_start = (
        "So the cause is in the model or the loss. Readings, residuals and states are NaN where they are missing, and "
        "a model must replace those."
    )

    def __init__(
        self,
        model: SensorModel | LearnedEstimator,
        loss: Any = RECIPE,
        *,
        optimizer: Any = RECIPE,
        learning_rate: float | None = None,
        scheduler: Any = RECIPE,
        scheduler_interval: str = "epoch",
        clip: float | None = RECIPE,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name in Arguments.model_fields}
        if not isinstance(model, SensorModel | LearnedEstimator):
            raise InputError(f"The model must be a SensorModel, such as Corrected(data.layout); got {model!r}.")
        estimator = model if isinstance(model, LearnedEstimator) else LearnedEstimator(model, model.config)
        config = stock_config("model", _RECIPES.get(type(estimator.model).__name__, "own_estimator"))
        recipe = {"loss": SensorLoss(), "optimizer": adam(config["learning_rate"]), "scheduler": CosineDecay}
        super().__init__(Arguments, recipe | {"clip": config["clip"]}, **arguments)
        self.estimator = estimator
        self._metrics: dict[str, HeadErrors] = {}
        self._errors: dict[str, Tensor] = {}  # These are the errors of the last test.

    def training_step(self, batch: SensorSamples, batch_idx: int) -> Tensor:
        belief = self.estimator(batch.seen)
        terms = named_terms(self.loss(belief, batch, self.estimator.layout))
        return self._logged(terms, len(batch))

    def validation_step(self, batch: SensorSamples, batch_idx: int) -> None:
        self._metrics["heads"].update(self.estimator(batch.seen), batch)

    def test_step(self, batch: SensorSamples, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: SensorSamples, batch_idx: int) -> EstimatedHeads:
        belief = self.estimator(batch.seen)
        return EstimatedHeads(belief.heads, belief.spreads, belief.leak_probabilities)

    def on_validation_epoch_start(self) -> None:
        self._metrics = {"heads": HeadErrors(self.estimator.layout.network.junction_count).to(self.device)}

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def on_validation_epoch_end(self) -> None:
        # The metric has already gathered from every process, so syncing again changes nothing.
        found = self._metrics["heads"].compute()
        self.log(SCORE, found["mae_m"], prog_bar=True, sync_dist=True)
        self.log("val/coverage", found["coverage"], sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self._errors = {name: value.cpu() for name, value in self._metrics["heads"].compute().items()}
        self.log_dict({f"test/{name}": float(self._errors[name]) for name in ("mae_m", "coverage")}, sync_dist=True)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ReadingsDataModule):
            raise InputError("A StateEstimationModule needs a ReadingsDataModule, as in trainer.fit(module, data).")
        if self.trainer.precision != "32-true":
            raise InputError("The models of task=sensors compute in 32 bits, so they cannot use another precision.")
        self._prepare(data)
        if stage == "fit" and is_large(data._network) and self.trainer.strategy.root_device.type == "cpu":
            self._require_room(data)

    def _require_room(self, data: ReadingsDataModule) -> None:
        """Refuse a batch that cannot fit. The model is tried in evaluation mode, so that it keeps no statistics."""
        samples = data._validation

        def loss_of(count: int) -> Any:
            batch = samples.take(torch.zeros(count, dtype=torch.int64))
            return self.loss(self.estimator(batch.seen), batch, self.estimator.layout)

        modes = {part: part.training for part in self.modules()}
        self.eval()
        try:
            require_room_for_steps(data._network, data.hparams["batch_size"], loss_of)
        finally:
            for part, training in modes.items():
                part.training = training

    def _prepare(self, data: ReadingsDataModule) -> None:
        """Refuse other data than the model was built for, and fit what it takes from data before its first step."""
        weights.check_layout(self.estimator.layout, data.layout)
        self._data_description = weights.data_description(data._source.config, data._variation)
        if not self.estimator.fitted:
            fit(self.estimator, data)

    def _described(self) -> dict[str, Any]:
        return {"estimator": weights.describe(self.estimator, *self._data_description)}

    @classmethod
    def _stored_arguments(cls, path: Path, checkpoint: Any, classes: Classes, given: dict[str, Any]) -> dict[str, Any]:
        """Return the module's arguments from a checkpoint.

        The network is found as training found it, unless it is given as `network`.
        """
        settings = checkpoint[CHECKPOINT_KEY].get("settings")
        trained = settings["network"] if settings else checkpoint["datamodule_hyper_parameters"]["network"]
        network: Any = Source.named(given.pop("network", without_own_addresses(trained)), Noise(), 1).network
        estimator = weights.stored_in(path, checkpoint).estimator(network, classes).train()
        return {"model": estimator, **({} if "hyper_parameters" in checkpoint else optimisation_arguments(settings))}

    def _captions(self) -> dict[str, Caption]:
        return {
            "train/loss": Caption("loss", "training loss"),
            SCORE: Caption("val error (m)", "head error in validation (m)"),
            "terms": Caption("terms", "loss terms in training"),
        }


def fit(estimator: LearnedEstimator, data: ReadingsDataModule) -> LearnedEstimator:
    """Fit the envelope to these scenarios, and the model too unless it has been fitted or trained before."""
    with torch.inference_mode(False):
        samples = fitting_samples(estimator.layout, data._variation, data._stream("fitting"))
        estimator.fit(samples, data._variation.dropout)
    return estimator
