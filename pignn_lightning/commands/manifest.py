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
#: Every release wrote these keys, which tell its run.json from that of another program.
_OUR_KEYS = frozenset({"network", "units"})
#: In seconds. The coarsest file system, FAT, keeps times to this, so a file may seem so much newer than run.json.
_TIME_RESOLUTION = 2.0


@dataclass(frozen=True)
class Manifest:
    """A manifest lists what a run wrote. Early releases kept no checksums, so their files are known by name and age."""

    command: str = ""
    files: frozenset[str] = frozenset()  # with run.json itself
    checksums: dict[str, str] = field(default_factory=dict)
    kept: dict[str, str] = field(default_factory=dict)  # the checksums of earlier runs' files that stayed as inputs

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """A folder with no run.json, or with one that is not ours, gives a manifest of no files."""
        try:
            facts = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
            version = int(facts["format_version"])
            files = frozenset([*facts["files"], MANIFEST])
            command = str(facts.get("command", "predict"))
            manifest = cls(command, files, dict(facts.get("checksums", {})), dict(facts.get("kept", {})))
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError, ValueError, KeyError, TypeError):
            return cls()
        if version > FORMAT_VERSION:
            raise InputError(f"{folder / MANIFEST} is from a later release of pignn. Choose another --output.")
        return manifest if _OUR_KEYS.issubset(facts) else cls()

    def wrote(self, path: Path) -> bool:
        """Say whether the file is one of this run's, and unchanged."""
        if path.name not in self.files or not _is_plain_file(path):
            return False
        if path.name in self.checksums:
            return self.checksums[path.name] == checksum_of(path)
        # Every release wrote run.json last, so a newer file has been saved since.
        return path.stat().st_mtime <= path.with_name(MANIFEST).stat().st_mtime + _TIME_RESOLUTION

    def is_ours(self, path: Path) -> bool:
        """Say whether the file is unchanged since this run wrote it, or kept it from an earlier run."""
        if path.name in self.kept:
            return _is_plain_file(path) and self.kept[path.name] == checksum_of(path)
        return self.wrote(path)


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def write_manifest(folder: Path, facts: dict[str, Any]) -> None:
    """Write these facts, and list every file that is in the folder."""
    files = sorted(path.name for path in folder.iterdir() if path.is_file())
    checksums = {name: checksum_of(folder / name) for name in files}
    _write(folder, {"format_version": FORMAT_VERSION, **facts, "files": files, "checksums": checksums})


def list_as_kept(folder: Path, paths: list[Path]) -> None:
    """Add these files of earlier runs to the folder's manifest, so that the command that wrote them may run again."""
    facts = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    _write(folder, {**facts, "kept": {path.name: checksum_of(path) for path in paths}})


def _write(folder: Path, facts: dict[str, Any]) -> None:
    (folder / MANIFEST).write_text(json.dumps(facts, indent=2) + "\n", encoding="utf-8")


def checksum_of(path: Path) -> str:
    """Return the file's CRC-32, which shows an edit and is quicker to find than the file was to write."""
    checksum = 0
    with path.open("rb") as file:
        for block in iter(lambda: file.read(_BLOCK_BYTES), b""):
            checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}"
