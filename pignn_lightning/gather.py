"""python -m pignn_lightning.gather multirun/DATE/TIME: a sweep's results as one table."""

import argparse
import csv
import io
import json
import sys
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from pignn_lightning.errors import InputError
from pignn_lightning.files import write_text
from pignn_lightning.text import as_cell

_FIGURES = ("flows", "heads", "demands", "demands_f2")
_METHODS = ("model", "untrained", "gaussian", "regression", "interpolation", "file")
_OF_SENSORS = (*(f"mae_{name}_m" for name in _METHODS), "coverage", "trained_on")


def _errors(metrics: dict[str, Any]) -> dict[str, Any]:
    if metrics.get("task") != "sensors":
        return {f"mrae_{name}_percent": metrics["mrae_percent"][name]["mean"] for name in _FIGURES}
    errors = {f"mae_{name}_m": error for name, error in metrics["mae_m"].items()}
    return {**errors, "coverage": metrics["coverage"], "trained_on": metrics["trained_on"]}


def _row(root: Path, job: Path) -> dict[str, Any]:
    row: dict[str, Any] = {"job": job.relative_to(root).as_posix()}
    for override in OmegaConf.to_container(OmegaConf.load(job / ".hydra" / "overrides.yaml")) or []:
        key, _, value = str(override).partition("=")
        row[key.lstrip("+~")] = value
    path = job / "metrics.json"
    if not path.is_file():
        return row | {"status": "failed or running"}
    try:
        metrics = json.loads(path.read_text(encoding="utf-8"))
        errors = _errors(metrics)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a metrics file of pignn-lightning.") from None
    row |= {"supervised": "true"} if metrics.get("supervised") else {}
    return row | {"status": "done", "validation_score": metrics.get("validation_score"), **errors}


def _table(root: Path) -> list[list[Any]]:
    jobs = [path.parent.parent for path in root.glob("**/.hydra/overrides.yaml")]
    if not jobs:
        raise InputError(f"{root} holds no runs of train or evaluate.")
    rows = [_row(root, job) for job in sorted(jobs, key=lambda job: (job.parent, len(job.name), job.name))]
    results = ["status", "validation_score"]
    of_sensors = [key for key in _OF_SENSORS if any(key in row for row in rows)]
    if not of_sensors or any("mrae_flows_percent" in row for row in rows):
        results += [f"mrae_{name}_percent" for name in _FIGURES]
    results += of_sensors
    columns = [*dict.fromkeys(key for row in rows for key in row if key not in results), *results]
    return [list(columns), *([row.get(key) for key in columns] for row in rows)]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m pignn_lightning.gather",
        description="Put the settings and the errors of a sweep's jobs into one table.",
    )
    parser.add_argument("folder", type=Path, help="Read every run of train or evaluate in this folder, at any depth.")
    parser.add_argument("--output", type=Path, metavar="CSV", help="Also write the table to this CSV file.")
    options = parser.parse_args(arguments)
    try:
        table = _table(options.folder)
        if options.output:
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(
                [as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in table
            )
            write_text(options.output, text.getvalue())
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else cell or "-" for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    return 0


if __name__ == "__main__":
    sys.exit(main())
