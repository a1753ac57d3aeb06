"""The processes of one run, whether Lightning, torchrun or SLURM starts them. Only the first writes results."""

import multiprocessing
import os
from dataclasses import dataclass
from typing import Any

from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment

from pignn_lightning.errors import InputError


@dataclass(frozen=True)
class Launch:
    options: dict[str, Any]  # the Trainer's `devices`, `num_nodes`, `strategy` and `plugins`
    processes: int
    is_first: bool  # whether this process has rank 0, or will spawn it

    @classmethod
    def of(cls, trainer: dict[str, Any], in_sweep: bool) -> "Launch":
        """Find out how the run was launched.

        `trainer` holds the Trainer's settings. A launcher's processes count even if those leave `devices` at 1.
        """
        nodes = trainer.get("num_nodes", 1)
        wanted = _devices(trainer) * nodes
        environment, tasks, per_node = _launcher(wanted)
        if environment is None:
            strategy = trainer.get("strategy", "ddp_spawn" if wanted > 1 else "auto")
            if in_sweep and wanted > 1 and str(strategy).startswith(("ddp", "auto")) and "spawn" not in str(strategy):
                raise InputError(
                    f"trainer.strategy={strategy} runs the command again for each device, which would repeat the whole "
                    "sweep. Leave it out, and the processes are spawned."
                )
            first = os.environ.get("LOCAL_RANK", "0") == os.environ.get("NODE_RANK", "0") == "0"
            return cls({"strategy": strategy, "plugins": [LightningEnvironment()]}, wanted, first or wanted == 1)
        if wanted not in (1, tasks):
            raise InputError(f"{tasks} processes were launched, but trainer.devices and num_nodes ask for {wanted}.")
        sizes = {"devices": per_node, "num_nodes": tasks // per_node} if wanted == 1 else {}
        options = {**sizes, "strategy": trainer.get("strategy", "ddp"), "plugins": [environment]}
        return cls(options, tasks, environment.global_rank() == 0)


def _devices(trainer: dict[str, Any]) -> int:
    """Return how many devices each node uses, by Lightning's own reading of "auto", -1 or a list."""
    chosen = {name: trainer[name] for name in ("accelerator", "devices")}
    try:
        return Trainer(**chosen, logger=False, plugins=[LightningEnvironment()]).num_devices
    except (TypeError, ValueError) as error:
        raise InputError(f"Setting trainer.devices={trainer['devices']}: {error}") from None


def _launcher(wanted: int) -> tuple[Any, int, int]:
    """Return the environment of a launcher that has started several processes, their number, and that on each node."""
    variables = os.environ
    tasks = int(variables.get("WORLD_SIZE", 1)) if TorchElasticEnvironment.detect() else 1
    if tasks > 1:
        return TorchElasticEnvironment(), tasks, int(variables.get("LOCAL_WORLD_SIZE", tasks))
    tasks = int(variables.get("SLURM_NTASKS", 1))
    # A batch script or an interactive shell has the job's variables too, though it is a single process.
    in_step = "SLURM_STEP_ID" in variables or (wanted > 1 and variables.get("ENVIRONMENT") != "BATCH")
    if tasks > 1 and in_step and SLURMEnvironment.detect():
        per_node = tasks // int(variables.get("SLURM_NNODES", 1))
        variables.setdefault("SLURM_NTASKS_PER_NODE", str(per_node))  # Lightning needs it, and --ntasks does not set it
        return SLURMEnvironment(auto_requeue=False), tasks, per_node
    return None, 1, 1


def allow_children() -> None:
    """Let this process start others.

    A worker of joblib starts processes by a method that those of PyTorch cannot import.
    """
    if multiprocessing.get_start_method(allow_none=True) not in (None, *multiprocessing.get_all_start_methods()):
        multiprocessing.set_start_method("spawn", force=True)


def is_launched() -> bool:
    """Return whether torchrun or SLURM has started this process as one of several."""
    return _launcher(wanted=2)[0] is not None


def is_first_task() -> bool:
    """Return whether this process has rank 0, as far as its variables tell before any setting has been read."""
    environment = _launcher(wanted=2)[0]
    return os.environ.get("LOCAL_RANK", "0") == "0" if environment is None else environment.global_rank() == 0
