"""Keeping imitations in the user's cache, since a year takes a minute, and writing them as a utility would."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.leaking.town import Hole
from experiments.leaking.years import Imitation
from pignn_lightning.files import cache_folder, replacing
from pignn_lightning.studies.measurements.record import Record, Sensor

VERSION = 1  # of the imitation: raise it with any change to what it generates


def stored(name: str, make: Callable[[], Imitation]) -> Imitation:
    path = cache_folder() / "leaks" / f"{name}-v{VERSION}.npz"
    if not path.exists():
        made = make()
        record = made.record
        text = json.dumps([list(map(asdict, each)) for each in (made.record.sensors, made.holes)])
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, text=text, readings=record.readings, times=np.asarray(record.times), flows=made.flows)
    with np.load(path) as kept:
        sensors, holes = json.loads(str(kept["text"]))
        record = Record(tuple(Sensor(**each) for each in sensors), kept["readings"], kept["times"])
        return Imitation(record, [Hole(**each) for each in holes], kept["flows"])


def tables_of(record: Record) -> dict[str, pd.DataFrame]:
    """As the arguments of `leaks`."""
    index = pd.Index(np.asarray(record.times), name="time_s")
    tables = {}
    for quantity in ("pressure", "flow", "level"):
        if len(positions := record.positions(quantity)):
            names = [record.sensors[position].element for position in positions]
            tables[f"measured_{quantity}s"] = pd.DataFrame(record.readings[:, positions], index, names)
    return tables


def write_tables(record: Record, folder: Path) -> list[str]:
    """In SI units. Returns the command's options for them."""
    folder.mkdir(parents=True, exist_ok=True)
    options = []
    for name, frame in tables_of(record).items():
        frame.to_csv(folder / f"{name}.csv", float_format="%.6g")
        options += [f"--{name.replace('_', '-')}", str(folder / f"{name}.csv")]
    return options
