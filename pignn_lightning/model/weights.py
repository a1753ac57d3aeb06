"""Weight files: safetensors, with a format version and the rule's plain settings in the header."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from pignn_lightning.errors import InputError
from pignn_lightning.files import replacing
from pignn_lightning.model.paper import PaperRule
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.text import open_limited

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("universal.safetensors")
MAX_BYTES = 2**30

_FORMAT = "pignn-lightning weights"
_RULES: dict[str, type[UpdateRule]] = {rule.name: rule for rule in (PaperRule, ProjectedRule)}


def build_rule(name: str, settings: dict[str, Any]) -> UpdateRule:
    return _RULES[name](**settings)


def save_weights(path: Path, rule: UpdateRule, training: dict[str, Any]) -> None:
    """`training` records how the weights were made; loading does not need it."""
    header = {
        "format": _FORMAT,
        "format_version": str(FORMAT_VERSION),
        "rule": rule.name,
        "settings": json.dumps(rule.settings),
        "training": json.dumps(training),
    }
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in rule.state_dict().items()}
    with replacing(path) as draft:
        draft.write_bytes(save(tensors, header))


def load_weights(path: Path) -> UpdateRule:
    """Rebuild a rule. The file only chooses between the known rules, so nothing in it is ever run."""
    open_limited(path, MAX_BYTES).close()
    foreign = f"{path} is not a pignn-lightning weight file (a run writes one as model.safetensors)."
    try:
        with safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError):
        raise InputError(foreign) from None
    if header.get("format") != _FORMAT:
        raise InputError(foreign)
    if header.get("format_version") != str(FORMAT_VERSION):
        raise InputError(
            f"{path} has weight format {header.get('format_version')}, and this release reads format "
            f"{FORMAT_VERSION}. Upgrade pignn-lightning."
        )
    try:
        with torch.device("meta"):  # allocates nothing and draws no random numbers
            rule = build_rule(header["rule"], json.loads(header["settings"]))
        rule.load_state_dict({name: tensor.float() for name, tensor in tensors.items()}, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(f"{path} is damaged: its weights do not fit the model that it describes.") from None
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path} is damaged: it holds weights that are not finite.")
    return rule
