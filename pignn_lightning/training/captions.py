"""What the logged losses are: whether each is a logarithm, and at which K it is taken."""

from typing import Any

from pignn_lightning.training.parts import SCORE
from pignn_lightning.training.settings import Settings


def captions(settings: Settings, loss: Any) -> dict[str, tuple[str, str]]:
    """For each log key, a caption that fits in the progress bar and one for a plot."""
    (low, high), first = settings.model.train_iterations, settings.model.loss.first_iteration
    drawn, checked = f"{low} to {high}" if low < high else str(low), settings.validation_iterations
    taken = f"over iterations {first} to K, with K = {drawn}" if first and first < high else f"at K = {drawn}"
    of_loss, of_score = (
        "log10 " if getattr(each, "logarithmic", False) else "" for each in (loss, settings.model.loss)
    )
    return {
        "train/loss": (f"{of_loss}loss (K={drawn.replace(' to ', '-')})", f"{of_loss}training loss\n{taken}"),
        SCORE: (f"{of_score}val (K={checked})", f"{of_score}validation score\nat K = {checked}"),
        "terms": ("", f"loss terms in training\nat K = {drawn}"),
    }
