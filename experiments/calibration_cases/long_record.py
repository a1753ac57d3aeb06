"""The whole command with its defaults, on weeks of readings every five minutes."""

import shutil
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.calibration_cases.simulated_truths import draw
from experiments.common import measured

STEP = 300


def long_record(name: str, days: int, folder: Path) -> dict[str, Any]:
    case = draw(name, 0, telemetry=False, days=days, step=STEP)
    record = case.record
    table = folder / f"pressures-{days}.csv"
    folder.mkdir(parents=True, exist_ok=True)
    index = pd.Index(record.times, name="time_s")
    names = [sensor.name for sensor in record.sensors]
    pd.DataFrame(record.readings, index=index, columns=names).round(3).to_csv(table)
    output = folder / f"calibrated-{days}"
    shutil.rmtree(output, ignore_errors=True)
    line = [sys.executable, "-m", "pignn_lightning.predict", "calibrate", str(case.path), "--units", "si"]
    line += ["--measured-pressures", str(table), "--output", str(output)]
    cost = measured(line, folder / f"output-{days}.txt")
    sensors = pd.read_csv(output / "sensors.csv")
    errors = {when: float(sensors[f"rmse_{when}"].pow(2).mean() ** 0.5) for when in ("before", "after", "unseen")}
    return {"network": name, "days": days, "rows": len(record), "loggers": len(names), "rmse": errors, **cost}
