"""Stored weights: safetensors with a format version and the rule's description in the header, or a checkpoint."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pignn_lightning.errors import InputError, listing
from pignn_lightning.model import containers
from pignn_lightning.model.containers import CHECKPOINT_KEY, FORWARD, read_checkpoint
from pignn_lightning.model.descriptions import OWN, describe, own_targets, rebuilt
from pignn_lightning.model.rule import UpdateRule

FORMAT_VERSION = 2
PAPER_WEIGHTS = Path(__file__).with_name("paper_weights")  # the paper's rule, trained on each of its networks


@dataclass(frozen=True)
class StoredRule:
    """This is what a file says, before any rule is built."""

    path: Path
    description: dict[str, Any]
    tensors: dict[str, Tensor]
    supervised: bool

    def rule(self, classes: Iterable[Callable[..., Any]] = ()) -> UpdateRule:
        damaged = f"{self.path} is damaged: its weights do not fit the model that it describes."
        own = self.description["name"] == OWN
        try:
            # On the meta device, a size that a damaged file names allocates nothing.
            with torch.random.fork_rng([]), torch.device("cpu" if own else "meta"):
                rule = rebuilt(self.description, classes, str(self.path))
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            if own and isinstance(error, InputError):
                raise
            unfit = f"The given classes do not take the settings in {self.path}: {error}"
            raise InputError(unfit if own else damaged) from None
        return self.into(rule, f"The weights in {self.path} do not fit the given classes." if own else damaged)

    def into(self, rule: UpdateRule, misfit: str) -> UpdateRule:
        tensors = {name: value.float() if value.is_floating_point() else value for name, value in self.tensors.items()}
        try:
            rule.load_state_dict(tensors, assign=any(weight.is_meta for weight in rule.parameters()))
        except RuntimeError:
            raise InputError(misfit) from None
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise InputError(f"{self.path} is damaged: it holds weights that are not finite.")
        rule.supervised = self.supervised
        return rule


def paper_weights(network: str) -> Path:
    path = PAPER_WEIGHTS / f"{network.removesuffix('_authors')}.safetensors"
    if not path.is_file():
        names = listing(sorted(each.stem for each in PAPER_WEIGHTS.glob("*.safetensors")))
        raise InputError(f"weights=paper has no model for network={network}; it has one for {names}.")
    return path


def save_weights(path: Path, rule: UpdateRule, training: dict[str, Any]) -> None:
    """Write a rule's weights with its description.

    `training` records how the weights were made; loading does not need it.
    """
    description = describe(rule)
    header = {
        "rule": description["name"],
        "settings": json.dumps(description["settings"]),
        "supervised": json.dumps(rule.supervised),
        "training": json.dumps(training),
    }
    containers.write_safetensors(path, rule, FORWARD, FORMAT_VERSION, header)


def load_weights(path: Path, classes: Iterable[Callable[..., Any]] = ()) -> UpdateRule:
    """Rebuild a rule. The file only chooses among the stock rules and `classes`, so nothing that it names is run."""
    return read_stored(path).rule(classes)


def read_stored(path: Path) -> StoredRule:
    if containers.is_checkpoint(path):
        return stored_in(path, read_checkpoint(path))
    header, tensors = containers.read_safetensors(path, FORWARD, FORMAT_VERSION)
    try:
        description = {"name": header["rule"], "settings": json.loads(header["settings"])}
        if header["format_version"] == "1":
            description = _from_format_1(description, json.loads(header.get("training", "{}")))
    except (KeyError, ValueError, AttributeError):
        raise InputError(f"{path} is damaged: its header does not describe a model.") from None
    return StoredRule(path, description, tensors, header.get("supervised") == "true")


def stored_in(path: Path, checkpoint: dict[str, Any]) -> StoredRule:
    """Return the weights as they were when the checkpoint was written."""
    try:
        record = checkpoint[CHECKPOINT_KEY]
        description = {key: record["rule"][key] for key in ("name", "settings")}
        if record["format_version"] == 1:
            description = _from_format_1(description, record["settings"])
        tensors = containers.weights_under("rule", checkpoint)
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged: it does not describe a model.") from None
    return StoredRule(path, description, tensors, bool(record.get("supervised")))


def _from_format_1(description: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Return the true description of a rule in a file of format 1.

    Format 1 described a subclass as its parent. Only the run's settings name the class.
    """
    config = settings.get("model", {}).get("rule")
    return {"name": OWN, "settings": config} if own_targets(config) else description
