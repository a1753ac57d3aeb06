"""The LightningModule. The update rule is a plain `nn.Module`; this only trains and measures it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch_geometric.data import Data
from torchmetrics import MeanMetric

from pignn_lightning.data.batches import problem_of
from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.metrics import MRAE, QUANTITIES, Errors
from pignn_lightning.model.estimate import Estimate
from pignn_lightning.model.loss import Loss, batch_loss, loss_terms
from pignn_lightning.model.own import objective
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.model.supervised import SupervisedLoss
from pignn_lightning.network.network import Network
from pignn_lightning.training import parts
from pignn_lightning.training.captions import Caption, captions
from pignn_lightning.training.parts import SCORE
from pignn_lightning.training.settings import Settings, TrainingSettings
from pignn_lightning.training.stages import TaskModule


class PhysicsInformed(TaskModule):
    """Algorithm 1's outer loops: it trains with K drawn for each batch, and measures MRAE at a fixed K.

    The validation score is the three-term loss with the paper's weights, so EPANET has no say in which epoch is best,
    and runs with other loss weights stay comparable.
    """

    def __init__(self, rule: UpdateRule, settings: Settings, network: Network | None = None) -> None:
        super().__init__()
        self.rule, self.settings = rule, settings
        self.score = Loss(logarithmic=settings.model.loss.logarithmic)
        # A loss of one's own may be a module with weights, so it is an attribute beside its adapter.
        self.loss = parts.build("loss", settings.loss) if isinstance(settings, TrainingSettings) else self.score
        self.objective = objective(self.loss)
        self.labelled = isinstance(self.objective, SupervisedLoss)
        sizes = (network.junction_count, len(network.link_names)) if network else (0, 0)
        self.validation_score = MeanMetric(nan_strategy="disable")
        self.validation_errors, self.test_errors = MRAE(), MRAE(*sizes)
        self._mean_demand = 0.0

    def training_step(self, batch: Data, _: int) -> Tensor:
        iterations = self._draw_iterations()
        estimates = self.rule.unrolled(problem_of(batch), iterations)
        labels = batch.reference_flows if self.labelled else None
        loss = batch_loss(self.objective, estimates, self.settings.model.loss.first_iteration, self.progress(), labels)
        self._record(loss, estimates[-1], iterations)
        return loss

    def _draw_iterations(self) -> int:
        """K depends on the seed and the step alone, so a resumed run draws what it would have."""
        low, high = self.settings.model.train_iterations
        return int(np.random.default_rng([self.settings.seed, 1, self.global_step]).integers(low, high + 1))

    def progress(self) -> float:
        """The share of the run's steps that are done."""
        return self.global_step / self._planned_steps

    def on_train_start(self) -> None:
        self._planned_steps = self.trainer.estimated_stepping_batches

    @torch.no_grad()
    def _record(self, loss: Tensor, estimate: Estimate, iterations: int) -> None:
        """Log the step, keep its mean demand for clipping, and stop a run that has diverged."""
        if not loss.isfinite():
            raise InputError(
                f"The loss is {loss.item()} at step {self.global_step}. Lower model.learning_rate or model.clip, "
                "or check that the network can meet its demands."
            )
        self._mean_demand, samples = float(estimate.problem.demands.abs().mean()), estimate.flows.shape[1]
        options: dict[str, Any] = {"batch_size": samples, "on_step": True, "on_epoch": True, "sync_dist": True}
        self.log("train/loss", loss, prog_bar=True, **options)
        self.log_dict({f"train/{name}": term.mean() for name, term in loss_terms(estimate).items()}, **options)
        self.log("train/K", float(iterations), batch_size=samples)

    def configure_optimizers(self) -> Any:
        assert isinstance(self.settings, TrainingSettings)
        return parts.optimisation(self.settings, self.parameters())

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: float | None = None, gradient_clip_algorithm: Any = None
    ) -> None:
        clip = self.settings.model.clip if gradient_clip_val is None else gradient_clip_val
        algorithm = gradient_clip_algorithm or "norm"
        self.clip_gradients(optimizer, self._mean_demand if isinstance(clip, str) else clip, algorithm)

    def validation_step(self, batch: Data, _: int) -> None:
        estimate = self.rule(problem_of(batch), self.settings.validation_iterations)
        self.validation_errors.update(batch, estimate)
        scores = self.score.of(estimate)
        self.validation_score.update(scores, (batch.numbers >= 0).to(scores))

    def on_validation_epoch_end(self) -> None:
        # The metrics have already gathered from every process, so syncing again changes nothing.
        self.log(SCORE, self.validation_score.compute(), prog_bar=True, sync_dist=True)
        self._log_errors("val", self.validation_errors.compute())
        self.validation_score.reset()
        self.validation_errors.reset()

    def test_step(self, batch: Data, _: int) -> None:
        self.test_errors.update(batch, self.rule(problem_of(batch), self.settings.iterations))

    def on_test_epoch_end(self) -> None:
        found = self.test_errors.compute()
        self._log_errors("test", found)
        self.hand_over(found)
        self.test_errors.reset()

    def captions(self) -> dict[str, Caption]:
        return captions(self.settings, self.loss)

    def _log_errors(self, stage: str, found: dict[str, Tensor]) -> None:
        errors = Errors.of(found).summary()["mrae_percent"]
        self.log_dict({f"{stage}/mrae_{name}": errors[name]["mean"] for name in QUANTITIES}, sync_dist=True)
