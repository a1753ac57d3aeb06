"""`pignn leaks` on four leaks that others simulated, on our imitation of BattLeDIM's years, and on other networks."""

import argparse
import json
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pignn_lightning
from experiments.common import Experiment, measured, named_file, start
from experiments.leaking.others import SHARE, loggers_alone, month
from experiments.leaking.scoring import distance, scored
from experiments.leaking.stored import stored, write_tables
from experiments.leaking.years import NORMAL_DAYS, year
from pignn_lightning import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.search import find_leaks

SEEDS = 104, 105, 106  # the defaults were chosen on seeds 1, 2, 101, 102 and 103
FIELD = "p158", "p232", "p461", "p866"
OTHERS = "Net3", "modena", "ctown", "ky4"


def shared_file(name: str) -> Path | None:
    """In a folder of `PIGNN_NETWORK_PATH`, or in a folder `field/*` beside one."""
    folders = [Path(each) for each in os.environ.get("PIGNN_NETWORK_PATH", "").split(os.pathsep) if each]
    paths = (path for folder in folders for path in (folder / name, *folder.parent.glob(f"field/*/{name}")))
    return next((path for path in paths if path.is_file()), None)


def field_case(pipe: str) -> dict[str, Any] | None:
    paths = [shared_file(f"{pipe}-{quantity}.csv") for quantity in ("heads", "flows")]
    if None in paths:
        return None
    heads, flows = (pd.read_csv(str(path), index_col=0, parse_dates=True) for path in paths)
    network = Network.from_inp("L-TOWN")
    found = pignn_lightning.leaks(network, normal_until="2018-01-04", measured_heads=heads, measured_flows=flows)
    row = {"pipe": pipe, "alarms": len(found.leaks)}
    if not len(found.leaks):
        return row
    leak = found.leaks.iloc[0]  # the first alarm, whether or not it is the nearest
    return row | {
        "found": leak["pipe"],
        "distance": distance(network, pipe, leak["pipe"]),
        "hours": (leak["alarm"] - heads.index[heads.index > "2018-01-04"][0]).total_seconds() / 3600,
        "flow": leak["flow"],
        "search_length": leak["search_length"],
        "held": pipe in set(found.candidates.query("leak == 1")["pipe"]),
    }


def one_year(experiment: Experiment, seed: int) -> dict[str, Any]:
    """Through the command, from CSV files to the report."""
    path = named_file("L-TOWN")
    folder = experiment.runs / f"year{seed}"
    step, days = (3600, NORMAL_DAYS + 9) if experiment.quick else (300, 365)
    truth = stored(f"year-{seed}-{step}-{days}", partial(year, path, seed, step, days))
    command = [sys.executable, "-m", "pignn_lightning.predict", "leaks", str(path), "--units", "si"]
    command += ["--output", str(folder), "--normal-until", f"{NORMAL_DAYS}d", *write_tables(truth.record, folder)]
    cost = measured(command, folder / "output.txt")
    leaks, candidates = (pd.read_csv(folder / f"{name}.csv", dtype={"pipe": str}) for name in ("leaks", "candidates"))
    return {"seed": seed, **cost, **scored(Network.from_inp(path), truth, leaks, candidates)}


def other_network(name: str) -> dict[str, Any] | None:
    path = shared_file("ctown.inp") if name == "ctown" else named_file(name)
    if path is None:
        return None
    network = Network.from_inp(path)
    truth = stored(f"month-{name}-{SEEDS[0]}", partial(month, path, SEEDS[0]))
    row: dict[str, Any] = {"network": name, "loggers": len(truth.record.positions("pressure"))}
    for label, record in (("all", truth.record), ("loggers_alone", loggers_alone(truth.record))):
        found = find_leaks(network, record, NORMAL_DAYS * DAY)
        hole = truth.holes[0]
        early = found.leaks["alarm"] < truth.holes[0].start
        alarms = found.leaks[~early]
        row[label] = {"alarms_before": int(early.sum()), "alarms_after": len(alarms)}
        row[label]["detectable"] = float(np.minimum(found.detectable.quantile(0.5, "lower"), 1e9))
        if len(alarms):
            leak = alarms.iloc[0]
            row[label] |= {
                "distance": distance(network, hole.pipe, leak["pipe"]),
                "hours": (leak["alarm"] - hole.start) / 3600,
                "held": hole.pipe in set(found.candidates["pipe"][found.candidates["leak"] == leak["leak"]]),
            }
    return row | {"flow": float(truth.flows[truth.flows > 0].mean())}


def _parts(experiment: Experiment, make: Callable[[Any], Any], cases: Any) -> list[Any]:
    """Those whose files are missing are left out."""
    rows = [experiment.part(str(case), partial(make, case)) for case in cases]
    return [row for row in rows if row is not None]


def leaks(experiment: Experiment) -> None:
    """Find leaks with the defaults. `--only timing` repeats only the first year, for its time and memory."""
    quick = experiment.quick
    experiment.save(
        field=_parts(experiment, field_case, FIELD[:1] if quick else FIELD),
        years=_parts(experiment, partial(one_year, experiment), SEEDS[:1] if quick else SEEDS),
        others=_parts(experiment, other_network, () if quick else OTHERS),
        share=SHARE,
    )


def timing(experiment: Experiment) -> None:
    """Run the first year again, and keep the other results."""
    found = json.loads((experiment.results / "leaks.json").read_text(encoding="utf-8"))
    found["years"][0] = one_year(experiment, SEEDS[0])
    experiment.save(**{name: found[name] for name in ("field", "years", "others", "share")})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--only", choices=["timing"])
    options, rest = parser.parse_known_args()
    start("leaks", timing if options.only else leaks, rest)
