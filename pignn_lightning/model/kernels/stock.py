"""Whether an f1 is exactly the network that the kernels implement."""

from typing import Any

import torch
from torch import nn

from pignn_lightning.hydraulics.kernels.buffers import compiled
from pignn_lightning.model.devices import is_mixed
from pignn_lightning.model.f1 import GCN, GCNLayer
from pignn_lightning.model.kernels.aggregation import CompiledMax
from pignn_lightning.model.kernels.twins import unedited


def is_stock(f1: nn.Module) -> bool:
    """Return whether f1 is the paper's, in float32 on the CPU, with no change to its parts or its source."""
    if type(f1) is not GCN or not unedited("f1"):
        return False
    kinds = (GCN, nn.ModuleList, GCNLayer, CompiledMax, nn.Linear)
    layers = list[Any](f1.layers)
    return (
        all(type(part) in kinds and unaltered(part) for part in f1.modules())
        and compiled(f1.alpha.weight)
        and f1.alpha.weight.dtype == torch.float32
        and not is_mixed()
        and all((layer.flow, layer.floored) == ("source_to_target", layers[0].floored) for layer in layers)
    )


def is_fusable(f1: Any) -> bool:
    """Return whether the kernels for inference serve f1. They also lack the floor under the maximum."""
    return is_stock(f1) and not any(layer.floored for layer in f1.layers)


def unaltered(part: nn.Module) -> bool:
    """Return whether a module has no bias, no hook and no method of its own."""
    for name, value in vars(part).items():
        if name.endswith("_hooks") and "state_dict" not in name:
            if value:
                return False
        elif callable(value) and hasattr(type(part), name):
            return False
    return getattr(part, "bias", None) is None
