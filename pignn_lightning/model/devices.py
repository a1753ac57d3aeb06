"""Where f1 runs, and at what precision.

Only f1 gains from an accelerator or from mixed precision. The hydraulics need float64, and have kernels on the CPU. So
f1's inputs go to its device, its outputs come back, and autograd follows both moves.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

_MIXED: ContextVar[tuple[str, torch.dtype] | None] = ContextVar("mixed", default=None)


@contextmanager
def autocast_f1_alone(device: torch.device | None) -> Iterator[None]:
    """If autocast is on, as in a Trainer's step at mixed precision, switch it off for everything but `call_f1`.

    `device` is that of f1, or None to leave autocast as it is.
    """
    if device is None or not (torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)):
        yield
        return
    token = _MIXED.set((device.type, torch.get_autocast_dtype(device.type)))
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        _MIXED.reset(token)


def is_mixed() -> bool:
    """Return whether f1 is to run at mixed precision."""
    return _MIXED.get() is not None or torch.is_autocast_enabled("cpu")


def call_f1(f1: nn.Module, *inputs: Tensor, **named: Tensor) -> Any:
    """Call f1 on its own device and in its own type. The result is on the inputs' device, in at least 32 bits."""
    weight = next(f1.parameters(), inputs[0])

    def moved(tensor: Tensor) -> Tensor:
        return (tensor.to(weight.dtype) if tensor.is_floating_point() else tensor).to(weight.device)

    mixed = _MIXED.get()
    with nullcontext() if mixed is None else torch.autocast(*mixed, cache_enabled=False):
        result = f1(*map(moved, inputs), **{name: moved(tensor) for name, tensor in named.items()})
    if not isinstance(result, Tensor):  # the caller says what was expected
        return result
    return result.to(inputs[0].device).to(torch.promote_types(result.dtype, torch.float32))
