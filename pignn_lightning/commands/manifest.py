"""run.json, which describes a run and lists its files, so that a later run knows what it may replace."""

import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pignn_lightning.errors import InputError

FORMAT_VERSION = 1
MANIFEST = "run.json"

_BLOCK_BYTES = 1 << 20


@dataclass(frozen=True)
class Manifest:
    """A manifest lists what a run wrote. Early releases kept no checksums, so their files are known by name."""

    command: str = ""
    files: frozenset[str] = frozenset()  # with run.json itself
    checksums: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """A folder with no run.json, or with one that is not ours, gives a manifest of no files."""
        try:
            facts = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
            version = int(facts["format_version"])
            files = frozenset([*facts["files"], MANIFEST])
            manifest = cls(str(facts.get("command", "predict")), files, dict(facts.get("checksums", {})))
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError, ValueError, KeyError, TypeError):
            return cls()
        if version > FORMAT_VERSION:
            raise InputError(f"{folder / MANIFEST} is from a later release of pignn. Choose another --output.")
        return manifest

    def wrote(self, path: Path) -> bool:
        """Say whether the file is one of this run's, and unchanged."""
        if path.name not in self.files or path.is_symlink() or not path.is_file():
            return False
        return path.name not in self.checksums or self.checksums[path.name] == checksum_of(path)


def write_manifest(folder: Path, facts: dict[str, Any]) -> None:
    """Write these facts, and list every file that is in the folder."""
    files = sorted(path.name for path in folder.iterdir() if path.is_file())
    checksums = {name: checksum_of(folder / name) for name in files}
    text = json.dumps({"format_version": FORMAT_VERSION, **facts, "files": files, "checksums": checksums}, indent=2)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def checksum_of(path: Path) -> str:
    """Return the file's CRC-32, which shows an edit and is quicker to find than the file was to write."""
    checksum = 0
    with path.open("rb") as file:
        for block in iter(lambda: file.read(_BLOCK_BYTES), b""):
            checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}"
