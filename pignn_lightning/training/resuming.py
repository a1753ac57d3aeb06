"""Where a job begins: afresh, from a checkpoint, or not at all because it has finished before."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pignn_lightning.configs import checked
from pignn_lightning.errors import InputError
from pignn_lightning.model.containers import CHECKPOINT_KEY, read_checkpoint
from pignn_lightning.model.descriptions import unused_settings
from pignn_lightning.training.cluster.identity import difference, identity
from pignn_lightning.training.cluster.job import Job
from pignn_lightning.training.cluster.position import epochs_done
from pignn_lightning.training.cluster.ranks import Launch
from pignn_lightning.training.settings import Recipe, usual_parts
from pignn_lightning.training.task import Task
from pignn_lightning.training.trainers import steering_callbacks


def starting_point(task: Task[Any], launch: Launch) -> tuple[Any, dict[str, Any], Path | None, dict[str, Any]]:
    """Return the data, the run's identity, and the checkpoint that it goes on from, with its content.

    A checkpoint of another run is refused if `ckpt_path` asked for it, and is otherwise passed over.
    """
    settings = task.settings
    path, checkpoint = _resumed_checkpoint(settings, task.job) or (None, {})
    if path is not None:
        record, task.settings = _comparable(checkpoint[CHECKPOINT_KEY], settings, task.job)
    data = task.data("test")
    run = identity(task.settings.plain(), data._checksums(), steering_callbacks(settings), launch.processes)
    if path is None:
        return data, run, None, {}
    unused = tuple(f"model.rule.{key}" for key in unused_settings(record["settings"]["model"].get("rule", {})))
    found = difference(record, run, epochs_done(checkpoint), unused)
    stored = record["settings"]
    same_ends = (settings.weights, settings.trainer.max_epochs) == (stored["weights"], stored["trainer"]["max_epochs"])
    if settings.ckpt_path is None and (found or not same_ends):  # a job's result must not depend on the folder's past
        return data, run, None, {}
    if found:
        raise InputError(
            f"{path} comes from another run: {found}. Repeat the first command with ckpt_path= added, or start a new "
            "run from its weights with weights=FILE."
        )
    return data, run, path, checkpoint


def fingerprint(task: Task[Any], data: Any) -> str:
    """Return a checksum of a job's settings and of the files that it reads."""
    plain = task.settings.plain() | {"ckpt_path": None}
    digest = hashlib.sha256(json.dumps([plain, data._checksums(every=True)], sort_keys=True).encode())
    for name in (plain["weights"], plain.get("sensors", {}).get("path")):
        with suppress(OSError):
            digest.update(Path(name or "").expanduser().read_bytes())
    return digest.hexdigest()


def finished_before(task: Task[Any], data: Any) -> float | None:
    objective = task.job.finished(fingerprint(task, data)) if task.job.sweep else None
    if objective is None:
        task.job.mark_unfinished()
    else:
        print(f"This job has finished before, so it is skipped. Its results are in {task.job.folder}", flush=True)
    return objective


def _resumed_checkpoint(settings: Recipe, job: Job) -> tuple[Path, dict[str, Any]] | None:
    """Return the file that `ckpt_path` names, with its content.

    A job of a sweep, or a requeued one, looks for its own.
    """
    path = job.last_checkpoint
    if settings.ckpt_path is None:
        if job.sweep or os.environ.get("SLURM_RESTART_COUNT", "0") != "0":
            with suppress(InputError):  # there is none, or it is of the other task
                checkpoint = read_checkpoint(path, settings.task)
                return (path, checkpoint) if "checksums" in checkpoint[CHECKPOINT_KEY] else None
        return None
    if settings.ckpt_path != "last":
        path = Path(settings.ckpt_path).expanduser()
    elif not path.exists():
        return None
    checkpoint = read_checkpoint(path, settings.task)
    if "settings" not in checkpoint[CHECKPOINT_KEY]:
        raise InputError(
            f"{path} comes from a Trainer of your own. Resume it there, or start from it with weights=FILE."
        )
    return path, checkpoint


def _comparable(record: dict[str, Any], settings: Recipe, job: Job) -> tuple[dict[str, Any], Recipe]:
    """Return a checkpoint's record with today's keys, and the settings with which its run goes on."""
    stored = record["settings"]
    if record["format_version"] == 1:
        stored, plain = _from_format_1(stored, settings.plain(), set(job.typed("")))
        settings = checked(type(settings), plain)
    return record | {"settings": checked(type(settings), stored).plain()}, settings


def _from_format_1(stored: Any, plain: Any, typed: set[str]) -> tuple[Any, Any]:
    """Return the stored and the present settings for a checkpoint of format 1.

    Such a run goes on with the recipe that it began with, whatever `experiment=paper_cpu` and the defaults now say.

    Only numbers and flags are taken from the file. What the command line sets is still compared.
    """

    def adopted(key: str, old: Any, new: Any) -> Any:
        if key in typed or key.endswith("._target_"):
            return new
        if isinstance(old, dict) and isinstance(new, dict):
            return new | {name: adopted(f"{key}.{name}", old[name], new[name]) for name in old if name in new}
        return new if isinstance(old, dict) else old

    model = stored["model"] | {"validation_iterations": None, "rule": plain["model"]["rule"] | stored["model"]["rule"]}
    model["loss"] = model["loss"] | {"ramp": 0.0, "first_iteration": None}
    stored = stored | {"model": model, "scenarios": stored["scenarios"] | {"starts": 1, "simulated": False}}
    typed = typed - {"model"}  # that chooses the rule, whose class is compared
    plain = plain | {key: adopted(key, stored[key], plain[key]) for key in ("model", "data", "scenarios")}
    plain["trainer"]["max_epochs"] = adopted(
        "trainer.max_epochs", stored["trainer"]["max_epochs"], plain["trainer"]["max_epochs"]
    )
    kept = {key: part for key, part in usual_parts(plain).items() if not any(each.startswith(key) for each in typed)}
    return stored | usual_parts(stored), plain | kept
