"""Putting Lightning's loops back at the batch where a run stopped.

Lightning's own restart skips a plateau schedule's step and the hooks at the start of the epoch. So a checkpoint is
rewritten as if its epoch were about to begin, and only the loop over batches is told that it restarts. Tests of the
resumed weights hold this to each release of Lightning.
"""

import warnings
from typing import Any

from lightning import LightningModule, Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau


def rewind(checkpoint: dict[str, Any], accumulation: int) -> tuple[int, int]:
    """Rewrite a checkpoint's counters.

    Return the epoch, and how many of its batches are done. Those whose gradients were only accumulated are not.
    """
    loop = checkpoint["loops"]["fit_loop"]
    epochs = loop["epoch_progress"]
    batches = loop["epoch_loop.batch_progress"]
    epoch = epochs["total"]["processed"]
    done = batches["current"]["processed"] if epochs["total"]["started"] > epoch else 0
    # ModelCheckpoint may write this state.
    if done and batches["is_last_batch"] and batches["current"]["ready"] == done:
        epoch += 1
        done = 0
    repeated = done % accumulation
    done -= repeated
    for counts in (epochs["total"], epochs["current"]):
        counts.update(dict.fromkeys(counts, epoch))
    batches["total"] = dict.fromkeys(batches["total"], batches["total"]["processed"] - repeated)
    batches["current"] = dict.fromkeys(batches["current"], done)
    batches["is_last_batch"] = False
    # The loggers count their steps by this, to which a restarting loop adds one.
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = checkpoint["global_step"] - (done > 0)
    return epoch, done


def restart_within_epoch(trainer: Trainer) -> None:
    trainer.fit_loop.epoch_loop.restarting = True


def stretch_schedule(checkpoint: dict[str, Any], module: LightningModule) -> None:
    """Give a longer run its own schedule, by taking a new one through the steps that the old one has taken."""
    configured: Any = module.configure_optimizers()
    scheduler = configured.get("lr_scheduler", {}).get("scheduler")
    stored = checkpoint["lr_schedulers"]
    if scheduler is None or isinstance(scheduler, ReduceLROnPlateau) or not stored:
        return
    if stored[0].keys() != scheduler.state_dict().keys():  # weight averaging has put its own in place
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch would warn that the optimiser has not stepped.
        for _ in range(checkpoint["loops"]["fit_loop"]["epoch_loop.scheduler_progress"]["total"]["completed"]):
            scheduler.step()
    stored[0] = scheduler.state_dict()
    for old, new in zip(
        checkpoint["optimizer_states"][0]["param_groups"], scheduler.optimizer.param_groups, strict=True
    ):
        old.update({key: new[key] for key in ("lr", "momentum", "betas") if key in new})


def epochs_done(checkpoint: dict[str, Any]) -> int:
    return checkpoint["loops"]["fit_loop"]["epoch_progress"]["total"]["processed"]
