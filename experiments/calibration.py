"""Calibration on a real district, against hidden truths, and against SciPy's finite differences."""

import argparse
import json
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from experiments.calibration_cases.long_record import long_record
from experiments.calibration_cases.scipy_control import race
from experiments.calibration_cases.simulated_truths import DAY, LOGGERS, draw, scored
from experiments.common import Experiment, start
from pignn_lightning import InputError, Network, calibrate

#: The method was developed on seeds below 100. Those of odd number have telemetry.
SEEDS = range(100, 110)
RACE_STEPS = 6
PARTS = ("exning", "truths", "closures", "races", "weeks")
TIMED = ("exning", "races", "weeks")


def exning() -> dict[str, Any]:
    """Fitted on the first day, with the defaults."""
    folders = [Path(each) for each in os.environ.get("PIGNN_NETWORK_PATH", "").split(os.pathsep) if each]
    if (folder := next((each for each in folders if (each / "exning.inp").is_file()), None)) is None:
        raise InputError("exning.inp is missing. Name the folder with it and its tables in PIGNN_NETWORK_PATH.")
    files = {"measured_heads": "heads", "demands": "demands", "reservoir_heads": "reservoir-heads"}
    tables: Any = {name: pd.read_csv(folder / f"{file}.csv", index_col=0) for name, file in files.items()}
    began = time.process_time()
    result = calibrate(Network.from_inp(folder / "exning.inp"), fit_until=DAY, **tables)
    roughness = result.parameters.value[result.parameters.parameter == "roughness"]
    return {
        "seconds": time.process_time() - began,
        "errors": result.errors.to_dict("index"),
        "roughness": [roughness.min(), roughness.max()],
        "worst_left_out": result.sensors.rmse_left_out.max() ** 2,
        "applied": result.suspects.kind[result.suspects.applied].tolist(),
    }


def hidden(experiment: Experiment, closure: bool) -> list[dict[str, Any]]:
    def one(name: str, seed: int) -> dict[str, Any]:
        telemetry = seed % 2 == 1
        return {"network": name, "seed": seed, "telemetry": telemetry, **scored(draw(name, seed, telemetry, closure))}

    names, seeds = (["Net3"], SEEDS[:1]) if experiment.quick else (list(LOGGERS), SEEDS)
    label = "closure" if closure else "truth"
    return [experiment.part(f"{label}-{name}-{seed}", partial(one, name, seed)) for name in names for seed in seeds]


def calibration(experiment: Experiment, parts: tuple[str, ...] = PARTS) -> None:
    """Measure calibration on one thread. `--only` repeats some parts, and keeps the other results."""
    torch.set_num_threads(1)
    quick = experiment.quick
    part = experiment.part
    saved = experiment.results / f"{experiment.name}.json"
    races = [("Net3", 1)] if quick else [(name, RACE_STEPS) for name in LOGGERS]
    records = [("Net3", 1)] if quick else [("L-TOWN", 7), ("L-TOWN", 70)]
    makers: dict[str, Callable[[], Any]] = {
        "exning": lambda: None if quick else part("exning", exning),
        "truths": lambda: hidden(experiment, closure=False),
        "closures": lambda: hidden(experiment, closure=True),
        "races": lambda: [part(f"race-{name}", partial(race, name, SEEDS[0], steps)) for name, steps in races],
        "weeks": lambda: [part(f"days-{each[1]}", partial(long_record, *each, experiment.runs)) for each in records],
    }
    kept = json.loads(saved.read_text(encoding="utf-8")) if saved.exists() else {}
    results = {name: kept[name] for name in PARTS if name in kept}
    for name in parts:
        results[name] = makers[name]()
        experiment.save(**results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--only", nargs="+", choices=["timing", *PARTS], default=PARTS)
    options, rest = parser.parse_known_args()
    chosen = TIMED if "timing" in options.only else tuple(options.only)
    start("calibration", partial(calibration, parts=chosen), rest)
