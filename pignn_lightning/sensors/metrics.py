"""How far a model's heads are from the truth, and how often its intervals hold it."""

import torch
from torch import Tensor
from torchmetrics import Metric

from pignn_lightning.sensors.belief import INTERVAL, Belief
from pignn_lightning.sensors.scenarios import SensorSamples


class HeadErrors(Metric):
    """This metric keeps sums for each junction.

    The coverage is the share of true heads that lie in their 95 % intervals.
    """

    full_state_update = False
    sums: Tensor
    samples: Tensor

    def __init__(self, junctions: int) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(3, junctions, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("samples", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, belief: Belief, samples: SensorSamples) -> None:
        errors = (belief.heads - samples.junction_heads).abs()
        margins = INTERVAL * belief.spreads
        self.sums += torch.stack([errors, errors <= margins, margins]).double().sum(dim=1)
        self.samples += len(samples)

    def compute(self) -> dict[str, Tensor]:
        errors, covered, margins = self.sums / self.samples
        return {
            "junction_errors_m": errors,
            "mae_m": errors.mean(),
            "coverage": covered.mean(),
            "margin_m": margins.mean(),
        }
