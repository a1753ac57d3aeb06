"""The public names for trying one's own f1, rule, loss, data or estimator. docs/research/own-model.md shows how."""

from pignn_lightning.data.dataset import ScenarioDataset
from pignn_lightning.model.loss import Loss
from pignn_lightning.model.paper import PaperRule
from pignn_lightning.model.physics import Samples, f2, head_loss, mass_balance, project, run_f1
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.routed.rule import RoutedRule
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.model.supervised import SupervisedLoss
from pignn_lightning.sensors.belief import SensorModel
from pignn_lightning.sensors.corrected import Corrected
from pignn_lightning.sensors.graphs import OnGraph
from pignn_lightning.sensors.learned import learned_estimate
from pignn_lightning.training.schedules import CosineDecay, StepDecay

__all__ = [
    "Corrected",
    "CosineDecay",
    "Loss",
    "OnGraph",
    "PaperRule",
    "ProjectedRule",
    "RoutedRule",
    "Samples",
    "ScenarioDataset",
    "SensorModel",
    "StepDecay",
    "SupervisedLoss",
    "UpdateRule",
    "f2",
    "head_loss",
    "learned_estimate",
    "mass_balance",
    "project",
    "run_f1",
]
