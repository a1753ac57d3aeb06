"""Whether a command would go on with the run that wrote a checkpoint, or would be another run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pignn_lightning.errors import listing, printable

#: The settings that bear on no weight. A network's file and the callbacks are compared by what they hold.
_FREE = (
    *("ckpt_path", "weights", "logger", "threads", "baselines", "benchmark", "trainer", "callbacks", "sensors.path"),
    *("network.path", "network.url", "data.networks", "data.test_networks", "data.num_workers", "scheduler.epochs"),
)
#: The Trainer's settings that do bear on the weights, with Lightning's defaults
_STEERING = {
    "accumulate_grad_batches": 1,
    "check_val_every_n_epoch": 1,
    "gradient_clip_algorithm": None,
    "gradient_clip_val": None,
    "limit_train_batches": None,
    "limit_val_batches": None,
    "overfit_batches": 0,
    "precision": "32-true",
    "val_check_interval": None,
}
_PRECISIONS = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_ABSENT = "(not set)"


def identity(settings: dict[str, Any], checksums: dict[str, str], callbacks: Any, processes: int) -> dict[str, Any]:
    """Return what a checkpoint records of its run.

    `checksums` are the networks', and `callbacks` those that steer it.
    """
    trainer = {key: settings["trainer"].get(key, default) for key, default in _STEERING.items()}
    trainer["precision"] = _PRECISIONS.get(str(trainer["precision"]), trainer["precision"])
    steering = {"trainer": trainer, "callbacks": callbacks}
    return {"settings": settings, "checksums": checksums, "steering": steering, "processes": processes}


def difference(old: dict[str, Any], new: dict[str, Any], epochs: int, free: tuple[str, ...] = ()) -> str | None:
    """Return the first way in which the run `new` differs from `old`, which has done so many `epochs`; or None.

    Checkpoints before format 3 recorded their settings alone, so only those are compared.
    """
    before = old["settings"]["trainer"]["max_epochs"]
    now = new["settings"]["trainer"]["max_epochs"]
    pairs = [*_differing(old["settings"], new["settings"], _FREE + free)]
    pairs += _differing(old.get("steering", new["steering"]), new["steering"], ())
    for key, was, value in pairs:
        # A scheduler's setting may follow the length of the run.
        if not (key.startswith("scheduler.") and (was, value) == (before, now)):
            return f"it has {key}={printable(str(was))}, but this one has {key}={printable(str(value))}"
    if epochs > now:
        return f"it has done {epochs} epochs, which is more than trainer.max_epochs={now}"
    if epochs < now and old.get("processes", new["processes"]) != new["processes"]:
        return f"its number of processes is {old['processes']}, but this one's is {new['processes']}"
    if new["settings"]["weights"] not in (None, old["settings"]["weights"]):
        return f"it did not start from weights={printable(new['settings']['weights'])}"
    return _of_networks(old, new)


def _of_networks(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    if "checksums" not in old:
        was, now = (Path(run["settings"]["network"]["path"] or "").name for run in (old, new))
        listed = new["settings"]["data"].get("networks")
        return f"it has another network than {listing(listed or [now])}" if listed or was != now else None
    if list(old["checksums"].values()) == list(new["checksums"].values()):
        return None
    if list(old["checksums"]) != list(new["checksums"]):
        return f"its network is {listing(old['checksums'])}, but this one's is {listing(new['checksums'])}"
    edited = [name for name, checksum in new["checksums"].items() if checksum != old["checksums"][name]]
    return f"the network {listing(edited)} has been edited, or is another of the same name"


def _differing(old: Any, new: Any, free: tuple[str, ...], key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if key in free:
        return
    if key.endswith("._target_"):  # a module may have moved
        old = old.rpartition(".")[2]
        new = new.rpartition(".")[2]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) and dict in map(type, old):
        old = dict(enumerate(old))
        new = dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differing(old.get(name, _ABSENT), new.get(name, _ABSENT), free, f"{key}.{name}".lstrip("."))
    elif old != new:
        yield key, old, new
