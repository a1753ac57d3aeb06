"""Moving tensors into and out of the kernels' array layout."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.kernels.lanes import CACHE_LINE, WIDTH, Array

KERNEL_DEVICES: tuple[str, ...] = ("cpu",)


def compiled(tensor: Tensor) -> bool:
    """Return whether the kernels serve this tensor's device."""
    return tensor.device.type in KERNEL_DEVICES


def padded(tensor: Tensor) -> Array:
    """Return the tensor as a contiguous array, its last sample repeated to fill the last block of lanes."""
    tensor = tensor.detach()
    missing = -tensor.shape[-1] % WIDTH
    if missing:
        tensor = torch.cat([tensor, tensor[..., -1:].expand(*tensor.shape[:-1], missing)], dim=-1)
    return tensor.contiguous().numpy()


def trimmed(array: Array, samples: int) -> Tensor:
    """Undo `padded`."""
    return torch.from_numpy(array if array.shape[-1] == samples else array[..., :samples])


def scratch(*shape: int, dtype: Any = np.float64) -> Array:
    """Return an uninitialised array that starts on a cache line, so that no load of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, dtype=np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)
