"""A job's output folder: written aside, and moved into place only when it is whole."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pignn_lightning.errors import InputError

FORMAT_VERSION = 1
MANIFEST = "run.json"
UNCONVERGED = 3  # the exit status when the results are written but some are not answers

_TABLE_COMMANDS = ("predict", "simulate", "estimate")  # whose tables have the same names


@contextmanager
def drafting(folder: Path, names: Iterable[str], inputs: list[Path]) -> Iterator[Path]:
    """Yield an empty folder whose files, which are among `names`, replace those in `folder` if the block succeeds."""

    def is_input(path: Path) -> bool:
        return path.exists() and any(each.exists() and path.samefile(each) for each in inputs)

    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    names = [*names, MANIFEST]
    if not existing.is_dir():
        raise InputError(f"Cannot write to {folder}: {existing} is a file.")
    for target in (folder / name for name in names):
        if target.is_dir():
            raise InputError(f"Cannot write {target}: a folder has that name.")
        if is_input(target):
            raise InputError(f"{target} is an input, and the results would replace it. Choose another --output.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {existing}: permission denied.")
    with tempfile.TemporaryDirectory(prefix=".pignn-", dir=existing) as name:
        yield Path(name)
        (command, _) = _manifest(Path(name))
        (former, files) = _manifest(folder)
        written = [file for file in names if Path(name, file).exists()]
        folder.mkdir(parents=True, exist_ok=True)
        related = command == former or {command, former} <= set(_TABLE_COMMANDS)
        outdated = [path for path in folder.iterdir() if related and path.name in files and path.name not in written]
        for file in written:
            Path(name, file).replace(folder / file)
        for path in outdated:  # so that none of an earlier run passes for this one's
            if path.is_file() and not is_input(path):
                path.unlink()


def _manifest(folder: Path) -> tuple[str, list[str]]:
    try:
        facts = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        return str(facts.get("command", "predict")), list(facts["files"]) if facts["format_version"] else []
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return "", []


def write_manifest(folder: Path, facts: dict[str, Any]) -> None:
    files = sorted(path.name for path in folder.iterdir() if path.is_file())
    text = json.dumps({"format_version": FORMAT_VERSION, **facts, "files": files}, indent=2)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")
