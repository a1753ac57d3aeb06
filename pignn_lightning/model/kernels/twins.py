"""When a kernel may stand in for its twin, the plain PyTorch code that computes the same.

The plain code is the definition. Once its file is edited, even to add a `print`, the kernel steps aside.
"""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from pignn_lightning.hydraulics.kernels.buffers import compiled

#: Each file of model/ as the tests last held its kernel to it. Renew an entry only when those tests pass.
CHECKSUMS = {
    "f1": "fb8351e49e11",
    "f2": "bb95f298104c",
    "features": "791f58e0d0dd",
    "projection": "67c075258431",
    "routed/sweeps": "871694b57df7",
    "warm": "11d02f79d0c8",
}
WARM_FILES = "f1", "features", "projection", "warm"  # what the warm rule's kernel stands in for


def checksum(name: str) -> str:
    text = (Path(__file__).parents[1] / f"{name}.py").read_text(encoding="utf-8")
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@functools.cache
def unedited(name: str) -> bool:
    same = checksum(name) == CHECKSUMS[name]
    if not same:
        print(f"model/{name}.py has been edited, so it runs as written, without its faster kernel.", file=sys.stderr)
    return same


def faster_on_cpu(kernel: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let a kernel stand in for the decorated function, which remains at hand as `__wrapped__`."""

    def decorate(plain: Callable[..., Any]) -> Callable[..., Any]:
        name = plain.__module__.removeprefix("pignn_lightning.model.").replace(".", "/")

        @functools.wraps(plain)
        def either(*arguments: Any) -> Any:
            on_cpu = compiled(next(each for each in arguments if isinstance(each, Tensor)))
            chosen = kernel if on_cpu and unedited(name) else plain
            return chosen(*arguments)

        return either

    return decorate
