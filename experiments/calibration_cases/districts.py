"""`pignn calibrate` with its defaults on two real districts. EPANET itself then runs the calibrated file."""

import json
import os
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pignn_lightning import InputError, Network, predict
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import open_engine

FAR = 0.2  # the share by which a pipe's roughness must change to count as moved
BRISTOL_FIT_END = "2024-05-27"
BRISTOL_END = "2024-05-29"  # A burst or a large draw begins on this day, which is therefore left out.
WORKED_OUT = "(H|SET|K) "  # how the tags of the log's heads, set points and loss coefficients begin


def folder_of(name: str) -> Path:
    folders = [Path(each) for each in os.environ.get("PIGNN_NETWORK_PATH", "").split(os.pathsep) if each]
    folder = next((each for each in folders if (each / name).is_file()), None)
    if folder is None:
        raise InputError(f"{name} is missing. Name the folder with it and its tables in PIGNN_NETWORK_PATH.")
    return folder


def bristol(runs: Path, with_columns: bool) -> dict[str, Any]:
    """Fit four days, and judge by the next two. Without the columns, the log has only loggers and meters."""
    folder = folder_of("bwfl.inp")
    log = pd.read_csv(folder / "log.csv", index_col=0, parse_dates=True)
    tags = pd.read_csv(folder / "tags.csv")
    if not with_columns:
        tags = tags[~tags.tag.str.match(WORKED_OUT)]
    log = log.loc[log.index < BRISTOL_END, tags.tag]
    work = runs / f"bristol-{with_columns}"
    work.mkdir(parents=True, exist_ok=True)
    log.to_csv(work / "log.csv")
    tags.to_csv(work / "tags.csv", index=False)
    loggers = tags[tags.quantity == "pressure"]
    heads = (log[loggers.tag] + loggers.elevation.to_numpy()).set_axis(loggers.element, axis=1)
    is_judged = heads.index >= BRISTOL_FIT_END
    heads.index = (heads.index - heads.index[0]).total_seconds().astype(int)
    options = ["--measurements", work / "log.csv", "--sensors", work / "tags.csv", "--fit-until", BRISTOL_FIT_END]
    return {"columns": with_columns, **_calibrated(folder / "bwfl.inp", options, work / "out", heads[is_judged])}


def exning(runs: Path) -> dict[str, Any]:
    """Fit the first day, and judge by the other three."""
    folder = folder_of("exning.inp")
    heads = pd.read_csv(folder / "heads.csv", index_col=0)
    heads.index = np.arange(len(heads)) * 3600
    options = ["--units", "si", "--fit-until", "24h", "--measured-heads", folder / "heads.csv"]
    options += ["--demands", folder / "demands.csv", "--reservoir-heads", folder / "reservoir-heads.csv"]
    return _calibrated(folder / "exning.inp", options, runs / "exning", heads[24:])


def _calibrated(path: Path, options: list[Any], output: Path, heads: pd.DataFrame) -> dict[str, Any]:
    """`heads` has the judged readings as they were logged, by seconds and by node."""
    shutil.rmtree(output, ignore_errors=True)
    began = time.process_time()
    status = predict.main(["calibrate", str(path), *map(str, options), "--output", str(output)])
    seconds = time.process_time() - began
    if status:
        raise ArithmeticError(f"The calibration of {path.name} ended with status {status}.")
    facts = json.loads((output / "run.json").read_text(encoding="utf-8"))
    network = Network.from_inp(path)
    roughness = Network.from_inp(output / "calibrated.inp").roughness[network.is_pipe]
    suspects = pd.read_csv(output / "suspects.csv")
    return {
        "seconds": seconds,
        "epanet": {"before": _error(path, network, heads), "after": _error(output / "calibrated.inp", network, heads)},
        "errors": facts["errors"],
        "outcome": facts["outcome"],
        "roughness": [roughness.min(), roughness.max()],
        "moved": float((np.abs(roughness / network.roughness[network.is_pipe] - 1) > FAR).mean()),
        "applied": suspects.state[suspects.applied.astype(bool)].tolist(),
    }


def _error(path: Path, network: Network, heads: pd.DataFrame) -> float:
    """Return the root mean square error of the file alone, as EPANET runs it with the file's own options."""
    found = {}
    with open_engine(path) as engine:
        en.settimeparam(engine.handle, en.DURATION, int(heads.index[-1]))
        en.initH(engine.handle, en.INITFLOW)
        step = 1
        while step:
            if engine.run() > en.LAST_WARNING:
                raise ArithmeticError(f"EPANET cannot run {path.name}.")
            found[engine.seconds.value] = engine.node_values(en.HEAD) * network.units.length
            step = en.nextH(engine.handle)
    nodes = [network.node_names.index(name) for name in heads.columns]
    errors = np.array([found[seconds][nodes] for seconds in heads.index]) - heads.to_numpy()
    return float(np.sqrt(np.nanmean(errors**2)))
