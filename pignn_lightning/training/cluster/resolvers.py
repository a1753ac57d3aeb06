"""The interpolations that the configs of the SLURM launcher and of Optuna use."""

from typing import Any

from omegaconf import OmegaConf

from pignn_lightning.errors import InputError


def register() -> None:
    for resolver in (cpus, gpus, stored_trials):
        OmegaConf.register_new_resolver(f"pignn.{resolver.__name__}", resolver, replace=True)


def _count(devices: Any) -> int:
    if OmegaConf.is_list(devices):
        return len(devices)
    if type(devices) is not int or devices < 1:
        raise InputError(f"SLURM must be asked for a number of devices, so trainer.devices={devices} cannot be used.")
    return devices


def cpus(devices: Any, tasks: int, each: int) -> int:
    """Return the cores for each of a node's tasks, which spawns a process for each of its devices."""
    return max(_count(devices) // tasks, 1) * each


def gpus(accelerator: str, devices: Any) -> int | None:
    """Return the number of GPUs for each node."""
    return _count(devices) if accelerator in ("cuda", "gpu") else None


def stored_trials(storage: str | None, name: str | None) -> int:
    """Return how many trials a stored study has.

    As the sampler's seed, it keeps a continued study from repeating them.
    """
    if storage is None:
        return 0
    import optuna

    return next((each.n_trials for each in optuna.get_all_study_summaries(storage) if each.study_name == name), 0)
