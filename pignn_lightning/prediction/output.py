"""A job's output folder: written aside, and moved into place only when it is whole."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.text import as_cell

FORMAT_VERSION = 1
MANIFEST, PLOT = "run.json", "network.png"

_OPTIONAL = ("delivered.csv", PLOT)
_FILES = ("heads.csv", "pressures.csv", "flows.csv", "status.csv", MANIFEST, *_OPTIONAL)


@contextmanager
def drafting(folder: Path, inputs: list[Path]) -> Iterator[Path]:
    """Yield an empty folder whose files replace those in `folder` if the block succeeds."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"Cannot write to {folder}: {existing} is a file.")
    for target in (folder / name for name in _FILES):
        if target.is_dir():
            raise InputError(f"Cannot write {target}: a folder has that name.")
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise InputError(f"{target} is an input, and the results would replace it. Choose another --output.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {existing}: permission denied.")
    with tempfile.TemporaryDirectory(prefix=".pignn-", dir=existing) as name:
        yield Path(name)
        written = [file for file in _FILES if Path(name, file).exists()]
        outdated = [file for file in _OPTIONAL if file not in written and file in _earlier_files(folder)]
        folder.mkdir(parents=True, exist_ok=True)
        for file in written:
            Path(name, file).replace(folder / file)
        for file in outdated:
            (folder / file).unlink(missing_ok=True)


def _earlier_files(folder: Path) -> list[str]:
    """What an earlier run wrote here, so that none of it passes for this run's."""
    try:
        return list(json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return []


def write_manifest(folder: Path, facts: dict[str, Any]) -> None:
    files = [file for file in _FILES if (folder / file).exists()]
    text = json.dumps({"format_version": FORMAT_VERSION, **facts, "files": files}, indent=2)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def _quoted(text: str) -> str:
    cell = as_cell(text)
    return '"' + cell.replace('"', '""') + '"' if any(c in cell for c in ',;"\t\r\n') else cell


class ResultTables(ExitStack):
    """The CSV files, filled a block of samples at a time."""

    def __init__(self, folder: Path, network: Network, units: Units | None, label_header: str) -> None:
        super().__init__()
        head, pressure, flow = (units.length, units.pressure, units.flow) if units else (1.0, 1.0, 1.0)
        tables = [
            ("heads", "heads", network.node_names, head),
            ("pressures", "pressures", network.node_names, pressure),
            ("flows", "flows", network.link_names, flow),
        ]
        if network.pressure_driven or network.emitters:
            tables.append(("delivered", "demands", network.junction_names, flow))

        def begin(name: str, headers: list[str]) -> IO[str]:
            file = self.enter_context((folder / f"{name}.csv").open("w", encoding="utf-8", newline=""))
            file.write(",".join(map(_quoted, [label_header, *headers])) + "\n")
            return file

        self.tables = [(begin(name, headers), field, unit) for name, field, headers, unit in tables]
        self.status = begin("status", ["converged", "residual", "method"])

    def add(self, labels: list[str], state: State) -> None:
        cells = [_quoted(label) for label in labels]
        for file, field, unit in self.tables:
            values = getattr(state, field).numpy() / unit + 0.0  # adding zero turns -0 into 0
            line = "%s" + ",%.10g" * values.shape[1] + "\n"
            file.writelines(line % (cell, *row.tolist()) for cell, row in zip(cells, values, strict=True))
        rows = zip(cells, state.converged.tolist(), state.residual.tolist(), state.method, strict=True)
        self.status.writelines(f"{cell},{str(ok).lower()},{residual:.2e},{by}\n" for cell, ok, residual, by in rows)
