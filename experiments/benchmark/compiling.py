"""How long the first use of a command compiles, beside an earlier release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from experiments.common import ROOT

RELEASE = "1588027"
COMMANDS = ("Hanoi --method exact", "Hanoi", "simulate Net1")


def _unpacked_release(folder: Path) -> Path | None:
    """None if the clone's history does not have it."""
    try:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def _run(source: Path, command: str, variables: dict[str, str]) -> tuple[float, str]:
    """The command's CPU time, and what it wrote to a piped standard error."""
    with tempfile.TemporaryDirectory() as output:
        line = [sys.executable, "-m", "pignn_lightning.predict", *command.split(), "--output", output]
        before = os.times()
        environment = os.environ | variables | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
        done = subprocess.run(line, cwd=source, env=environment, capture_output=True, text=True, check=True)
        after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system, done.stderr


def _first_use(source: Path, command: str) -> dict[str, Any]:
    """Compiling is what the first run takes more than the second."""
    with tempfile.TemporaryDirectory() as cache:
        variables = {"NUMBA_CACHE_DIR": cache}
        (first, printed), (second, _) = (_run(source, command, variables) for _ in range(2))
    return {"compiling": first - second, "second_run": second, "announced": "Compiling" in printed}


def first_uses() -> list[dict[str, Any]]:
    """CPU seconds for each command, from an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as folder:
        release = _unpacked_release(Path(folder))
        return [
            {
                "command": command,
                "release": RELEASE,
                "now": _first_use(ROOT, command),
                "then": _first_use(release, command) if release else None,
            }
            for command in COMMANDS
        ]
