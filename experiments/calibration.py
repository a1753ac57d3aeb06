"""Calibration on real districts, against hidden truths, and against SciPy's finite differences."""

import argparse
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from experiments.calibration_cases.districts import bristol, exning
from experiments.calibration_cases.long_record import long_record
from experiments.calibration_cases.scipy_control import race
from experiments.calibration_cases.simulated_truths import LOGGERS, draw, scored, with_wrong_set_point
from experiments.common import Experiment, start

#: The method was developed on seeds below 100. Those of odd number have telemetry.
SEEDS = range(100, 110)
OPENINGS = 4  # cases for each network
RACE_STEPS = 6
PARTS = ("bristol", "exning", "truths", "set_points", "openings", "closures", "races", "weeks")
TIMED = ("bristol", "exning", "races", "weeks")


def hidden(experiment: Experiment, kind: str) -> list[dict[str, Any]]:
    """Score the cases of one kind: "truth", "closure", "opening" or "set-point"."""

    def one(name: str, seed: int) -> dict[str, Any]:
        telemetry = seed % 2 == 1
        case = draw(name, seed, telemetry, closure=kind == "closure", opening=kind == "opening")
        if kind == "set-point":
            case = with_wrong_set_point(case, seed)
        return {"network": name, "seed": seed, "telemetry": telemetry, **scored(case)}

    names = ["L-TOWN"] if kind == "set-point" else list(LOGGERS)  # The other networks have no PRV.
    seeds = SEEDS[:OPENINGS] if kind == "opening" else SEEDS
    if experiment.quick:
        names = names[:1]
        seeds = seeds[:1]
    return [experiment.part(f"{kind}-{name}-{seed}", partial(one, name, seed)) for name in names for seed in seeds]


def calibration(experiment: Experiment, parts: tuple[str, ...] = PARTS) -> None:
    """Measure calibration on one thread. `--only` repeats some parts, and keeps the other results."""
    torch.set_num_threads(1)
    quick = experiment.quick
    part = experiment.part
    saved = experiment.results / f"{experiment.name}.json"
    races = [("Net3", 1)] if quick else [(name, RACE_STEPS) for name in LOGGERS]
    records = [("Net3", 1)] if quick else [("L-TOWN", 7), ("L-TOWN", 70)]
    columns = [] if quick else [True, False]
    makers: dict[str, Callable[[], Any]] = {
        "bristol": lambda: [part(f"bristol-{each}", partial(bristol, experiment.runs, each)) for each in columns],
        "exning": lambda: None if quick else part("exning", partial(exning, experiment.runs)),
        "truths": lambda: hidden(experiment, "truth"),
        "set_points": lambda: hidden(experiment, "set-point"),
        "openings": lambda: hidden(experiment, "opening"),
        "closures": lambda: hidden(experiment, "closure"),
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
