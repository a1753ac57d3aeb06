"""What the logged losses are: whether each is a logarithm, and at which K it is taken."""

from typing import Any, NamedTuple

from pignn_lightning.training.parts import SCORE
from pignn_lightning.training.settings import Settings


class Caption(NamedTuple):
    short: str  # for the progress bar
    long: str  # for a plot


def captions(settings: Settings, loss: Any) -> dict[str, Caption]:
    """By the key under which each is logged; `terms` stands for the loss's three terms."""
    (low, high), first = settings.model.train_iterations, settings.model.loss.first_iteration
    drawn, checked = f"{low} to {high}" if low < high else str(low), settings.validation_iterations
    taken = f"over iterations {first} to K, with K = {drawn}" if first and first < high else f"at K = {drawn}"
    of_loss = "log10 " if getattr(loss, "logarithmic", False) else ""
    of_score = "log10 " if settings.model.loss.logarithmic else ""
    return {
        "train/loss": Caption(f"{of_loss}loss (K={drawn.replace(' to ', '-')})", f"{of_loss}training loss\n{taken}"),
        SCORE: Caption(f"{of_score}val (K={checked})", f"{of_score}validation score\nat K = {checked}"),
        "terms": Caption("terms", f"loss terms in training\nat K = {drawn}"),
    }
