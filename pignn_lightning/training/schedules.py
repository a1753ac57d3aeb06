"""Learning rates that depend on the epoch and the run's length alone, so that a resumed run may be longer."""

import math
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

# Both defaults were chosen by judgement, and a config may set others.
_DECAYS = 8  # `StepDecay` divides a run into about this many stages, with a fall after each.
_FINAL_SHARE = 0.01  # `CosineDecay` ends at this share of the first rate.


class _Schedule(LRScheduler):
    def rate(self, first: float) -> float:
        raise NotImplementedError

    def get_lr(self) -> list[Any]:
        return [self.rate(float(first)) for first in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate


class StepDecay(_Schedule):
    """This is a learning rate that falls in steps.

    Args:
        optimizer: the PyTorch optimiser whose learning rate is set.
        epochs: the length of the training run, which is in steps if the scheduler counts steps.
        factor: multiplies the rate at each step.
        every: the number of epochs between steps. By default, it is an eighth of the run.
    """

    def __init__(self, optimizer: Optimizer, epochs: int, factor: float, every: int | None = None) -> None:
        self.factor = factor
        self.every = every or max(1, round(epochs / _DECAYS))
        super().__init__(optimizer)

    def rate(self, first: float) -> float:
        return math.prod([self.factor] * (self.last_epoch // self.every), start=first)


class CosineDecay(_Schedule):
    """This is a learning rate that falls along half a cosine.

    Args:
        optimizer: the PyTorch optimiser whose learning rate is set.
        epochs: the length of the training run, which is in steps if the scheduler counts steps.
        final: the rate in the last epoch, as a share of the first.
    """

    def __init__(self, optimizer: Optimizer, epochs: int, final: float = _FINAL_SHARE) -> None:
        self.last = max(epochs - 1, 1)
        self.final = final
        super().__init__(optimizer)

    def rate(self, first: float) -> float:
        left = (1 + math.cos(math.pi * min(self.last_epoch / self.last, 1))) / 2
        return first * (self.final + (1 - self.final) * left)
