"""The disk cache of compiled kernels.

Numba's own watches only the file that defines a kernel, so a changed constant or helper would leave the old
machine code in use. This one is keyed on every module of the package that the kernel's module imports,
directly or not, and passes over a file whose checksum is wrong.
"""

import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from pignn_lightning.files import replacing

_ROOT = Path(__file__).resolve().parents[3]
_IMPORT = re.compile(rb"^from (pignn_lightning[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = 32


@functools.cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """Return a module's checksum, and the modules of this package that it imports."""
    text = path.read_bytes()
    found = []
    for module, names in _IMPORT.findall(text):
        base = _ROOT.joinpath(*module.decode().split("."))
        found += [base.with_suffix(".py"), *(base / f"{name.decode()}.py" for name in re.findall(rb"\w+", names))]
    return hashlib.sha256(text).digest(), [path for path in found if path.is_file()]


def _source_digest(path: Path) -> str:
    paths = [path]
    for each in paths:
        paths += [other for other in dict.fromkeys(_source(each)[1]) if other not in paths]
    return hashlib.sha256(numba.__version__.encode() + b"".join(_source(p)[0] for p in paths)).hexdigest()[:20]


@functools.cache
def _announce() -> None:
    if sys.stderr:
        message = "Compiling for this machine. That takes up to half a minute, and only the first time."
        with suppress(OSError):  # nobody reads the pipe any more
            print(message, file=sys.stderr, flush=True)


class _Files:
    """The cache's files.

    Each compiled signature has one, written whole, so that processes need no lock and no index.
    """

    def __init__(self, folder: Path, name: str, source: str) -> None:
        self.folder = folder
        self.name = name
        self.source = source

    def _path(self, key: Any) -> Path:
        signature, target = key[:2]
        digest = hashlib.sha256(f"{signature}{target}".encode()).hexdigest()[:20]
        return self.folder / f"{self.name}.{self.source}.{digest}.nbc"

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            content = self._path(key).read_bytes()
            checksum = content[:_CHECKSUM_BYTES]
            payload = content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return pickle.loads(payload)
        _announce()
        return None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps(data)
        with suppress(OSError):  # a full disk costs the next process a compilation, and nothing else
            with replacing(self._path(key)) as draft:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            for path in self.folder.glob(f"{self.name}.*.nbc"):
                if self.source not in path.name:
                    path.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    """The disk cache of one kernel. Making it raises RuntimeError if no folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(function.__code__.co_filename).resolve()
        name = f"{path.stem}.{function.__name__}.{self._impl.filename_base.rpartition('.')[2]}"
        self._cache_file = _Files(Path(self.cache_path), name, _source_digest(path))
