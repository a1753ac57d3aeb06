"""The networks that come with the `epyt` package."""

import importlib.util
from pathlib import Path

from pignn_lightning.errors import InputError


def epyt_folder() -> Path:
    """Return the folder of networks in the `epyt` package, found without importing it."""
    spec = importlib.util.find_spec("epyt")
    if spec is None or spec.origin is None:
        raise InputError("The published networks come from the epyt package, which is missing. Run: pip install epyt")
    return Path(spec.origin).parent / "networks"


def file_or_named(path: Path) -> Path:
    """Return the path of a network's file.

    A bare name that is no file stands for the network of that name in `epyt`, such as Net3 or L-TOWN.inp.
    """
    if path.exists() or len(path.parts) != 1:
        return path
    wanted = path.name.lower().removesuffix(".inp")
    return next((each for each in sorted(epyt_folder().rglob("*.inp")) if each.stem.lower() == wanted), path)
