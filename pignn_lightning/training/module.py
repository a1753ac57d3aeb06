"""The LightningModule. The update rule is a plain `nn.Module`; this only trains and measures it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from safetensors.torch import save_file
from torch import Tensor
from torch.optim import Optimizer
from torch_geometric.data import Data
from torchmetrics import MeanMetric

from pignn_lightning.data.batches import problem_of
from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.metrics import MRAE, QUANTITIES, Errors
from pignn_lightning.model.loss import Loss, loss_terms
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.network.network import Network
from pignn_lightning.training.settings import Settings

SCORE = "val/score"


class PhysicsInformed(LightningModule):
    """Trains on the three-term loss with K drawn per batch, and measures MRAE at a fixed K.

    The validation score is that loss with the paper's weights, so EPANET has no say in which epoch is best,
    and runs with other loss weights stay comparable.
    """

    def __init__(self, rule: UpdateRule, settings: Settings, network: Network | None = None) -> None:
        super().__init__()
        self.rule, self.settings = rule, settings
        self.loss = Loss(**settings.model.loss.model_dump())
        self.score = replace(Loss(), logarithmic=self.loss.logarithmic)
        sizes = (network.junction_count, len(network.link_names)) if network else (0, 0)
        self.validation_score = MeanMetric(nan_strategy="disable")
        self.validation_errors, self.test_errors = MRAE(), MRAE(*sizes)
        self.test_output: Path | None = None  # a file, since the test may run in spawned processes
        self._mean_demand = 0.0

    def training_step(self, batch: Data, _: int) -> Tensor:
        low, high = self.settings.model.train_iterations
        iterations = int(np.random.default_rng([self.settings.seed, 1, self.global_step]).integers(low, high + 1))
        problem = problem_of(batch)
        terms = loss_terms(problem, self.rule(problem, iterations))
        loss = self.loss(terms).mean()
        if not loss.isfinite():
            raise InputError(
                f"The loss is {loss.item()} at step {self.global_step}. Lower model.learning_rate or model.clip, "
                "or check that the network can meet its demands."
            )
        self._mean_demand = float(problem.demands.abs().mean())
        logged = {f"train/{name}": term.mean() for name, term in terms.items()}
        options: dict[str, Any] = {
            "batch_size": batch.samples,
            "on_step": True,
            "on_epoch": True,
            "sync_dist": True,
        }
        self.log("train/loss", loss, prog_bar=True, **options)
        self.log_dict(logged, **options)
        self.log("train/K", float(iterations), batch_size=batch.samples)
        return loss

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: Any = None,
    ) -> None:
        clip = self.settings.model.clip
        self.clip_gradients(optimizer, self._mean_demand if isinstance(clip, str) else clip, "norm")

    def configure_optimizers(self) -> Any:
        model = self.settings.model
        optimizer = torch.optim.Adam(self.parameters(), lr=model.learning_rate, fused=True)
        every = model.decay_every or max(1, round(self.settings.trainer.max_epochs / 8))
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, every, model.decay)]

    def validation_step(self, batch: Data, _: int) -> None:
        problem = problem_of(batch)
        estimate = self.rule(problem, self.settings.iterations)
        self.validation_errors.update(batch, problem, estimate)
        scores = self.score(loss_terms(problem, estimate))
        self.validation_score.update(scores, (batch.numbers >= 0).to(scores))

    def on_validation_epoch_end(self) -> None:
        # The metrics have already gathered from every process, so syncing again changes nothing.
        self.log(SCORE, self.validation_score.compute(), prog_bar=True, sync_dist=True)
        self._log_errors("val", self.validation_errors.compute())
        self.validation_score.reset()
        self.validation_errors.reset()

    def test_step(self, batch: Data, _: int) -> None:
        problem = problem_of(batch)
        self.test_errors.update(batch, problem, self.rule(problem, self.settings.iterations))

    def on_test_epoch_end(self) -> None:
        found = self.test_errors.compute()
        self._log_errors("test", found)
        if self.test_output is not None and self.trainer.is_global_zero:
            save_file({name: tensor.cpu().contiguous() for name, tensor in found.items()}, self.test_output)
        self.test_errors.reset()

    def _log_errors(self, stage: str, found: dict[str, Tensor]) -> None:
        errors = Errors.of(found).summary()["mrae_percent"]
        self.log_dict({f"{stage}/mrae_{name}": errors[name]["mean"] for name in QUANTITIES}, sync_dist=True)
