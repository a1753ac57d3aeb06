"""Stored weights: safetensors with a format version and the rule's description in the header, or a checkpoint."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from pignn_lightning.errors import InputError, listing
from pignn_lightning.files import replacing
from pignn_lightning.model.descriptions import OWN, describe, own_targets, rebuilt
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.text import open_limited

FORMAT_VERSION = CHECKPOINT_VERSION = 2
CHECKPOINT_KEY = "pignn_lightning"
PAPER_WEIGHTS = Path(__file__).with_name("paper_weights")  # the paper's rule, trained on each of its networks
MAX_BYTES = 2**30

_FORMAT = "pignn-lightning weights"


@dataclass(frozen=True)
class Stored:
    """What a file says, before any rule is built."""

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
    """`training` records how the weights were made; loading does not need it."""
    description = describe(rule)
    header = {
        "format": _FORMAT,
        "format_version": str(FORMAT_VERSION),
        "rule": description["name"],
        "settings": json.dumps(description["settings"]),
        "supervised": json.dumps(rule.supervised),
        "training": json.dumps(training),
    }
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in rule.state_dict().items()}
    with replacing(path) as draft:
        draft.write_bytes(save(tensors, header))


def load_weights(path: Path, classes: Iterable[Callable[..., Any]] = ()) -> UpdateRule:
    """Rebuild a rule. The file only chooses among the two rules and `classes`, so nothing that it names is run."""
    return read_stored(path).rule(classes)


def read_stored(path: Path) -> Stored:
    with open_limited(path, MAX_BYTES) as file:
        if file.read(4) == b"PK\x03\x04":
            return stored_in(path, read_checkpoint(path))
    foreign = f"{path} is not a pignn-lightning weight file (a run writes one as model.safetensors)."
    try:
        with safe_open(path, framework="pt") as opened:
            header = opened.metadata() or {}
            tensors = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
    except (SafetensorError, OSError):
        raise InputError(foreign) from None
    if header.get("format") != _FORMAT:
        raise InputError(foreign)
    _check_version(path, "weight", header.get("format_version"), FORMAT_VERSION)
    try:
        description = {"name": header["rule"], "settings": json.loads(header["settings"])}
        if header["format_version"] == "1":
            description = _from_format_1(description, json.loads(header.get("training", "{}")))
    except (KeyError, ValueError, AttributeError):
        raise InputError(f"{path} is damaged: its header does not describe a model.") from None
    return Stored(path, description, tensors, header.get("supervised") == "true")


def read_checkpoint(path: Path) -> dict[str, Any]:
    """It is loaded with `weights_only`, which runs no code."""
    with open_limited(path, MAX_BYTES) as file:
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            version = checkpoint[CHECKPOINT_KEY]["format_version"]
        except Exception:  # a foreign or cut-short file can fail in any way
            raise InputError(f"{path} is not a pignn-lightning checkpoint, or is damaged.") from None
    _check_version(path, "checkpoint", version, CHECKPOINT_VERSION)
    return checkpoint


def stored_in(path: Path, checkpoint: dict[str, Any]) -> Stored:
    """The weights as they were when the checkpoint was written."""
    try:
        record, state = checkpoint[CHECKPOINT_KEY], checkpoint["state_dict"]
        description = {key: record["rule"][key] for key in ("name", "settings")}
        if record["format_version"] == 1:
            description = _from_format_1(description, record["settings"])
        tensors = {name.removeprefix("rule."): value for name, value in state.items() if name.startswith("rule.")}
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged: it does not describe a model.") from None
    return Stored(path, description, tensors, bool(record.get("supervised")))


def _check_version(path: Path, kind: str, version: Any, newest: int) -> None:
    if str(version) not in map(str, range(1, newest + 1)):
        raise InputError(
            f"{path} has {kind} format {version}, and this release reads up to {newest}. Upgrade pignn-lightning."
        )


def _from_format_1(description: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Format 1 described a subclass as its parent. Only the run's settings name the class."""
    config = settings.get("model", {}).get("rule")
    return {"name": OWN, "settings": config} if own_targets(config) else description
