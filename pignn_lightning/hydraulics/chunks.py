"""Cutting a batch into chunks that fit the cache, and spreading them over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from pignn_lightning.hydraulics.kernels.lanes import WIDTH

Result = TypeVar("Result")

_CPU_VALUES = 48_000  # A chunk has about this many links times samples, which is enough to hide Python's overhead.
_DEVICE_VALUES = 2**27  # On another device, a chunk's dense factor holds about this many junctions² times samples.


def chunk_size(links: int, junctions: int, device: torch.device) -> int:
    if device.type != "cpu":
        return max(1, min(_DEVICE_VALUES // junctions**2, 2**22 // links))
    # The number of blocks is odd, since rows 2ⁿ bytes apart share cache sets.
    return WIDTH * (_CPU_VALUES // (links * WIDTH) | 1)


def map_chunks(function: Callable[[slice], Result], samples: int, size: int, threaded: bool = True) -> list[Result]:
    """Call `function` on consecutive slices, on as many threads as `torch.get_num_threads()`.

    Each thread takes whole chunks, so PyTorch's own threading is switched off meanwhile.
    """
    chunks = [slice(first, min(first + size, samples)) for first in range(0, samples, size)]
    threads = torch.get_num_threads()
    if not threaded or threads == 1 or len(chunks) <= 1:
        return [function(chunk) for chunk in chunks]
    with_gradient = torch.is_grad_enabled()

    def run(chunk: slice) -> Result:
        with torch.set_grad_enabled(with_gradient):
            return function(chunk)

    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(min(threads, len(chunks))) as pool:
            return list(pool.map(run, chunks))
    finally:
        torch.set_num_threads(threads)
