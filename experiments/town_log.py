"""Make the log of the tutorial on measurements: python -m experiments.town_log

EPANET runs the tutorial's town with faults that its file does not have, and noise is added to the readings.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from experiments.common import ROOT
from experiments.truth import Truth, true_run
from pignn_lightning.files import write_text
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import Engine
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.measurements.record import Sensor

FOLDER = ROOT / "docs/samples/town"
START = pd.Timestamp("2024-05-01")
DAYS = 7
HOUR = 3600
OLD_PIPES = ("P10", "P11", "P12", "P13")
OLD_ROUGHNESS = 70.0
LEAK_AT, LEAK_START, LEAK_COEFFICIENT = "Park", 4 * DAY + 3 * HOUR, 0.3  # in L/s at 1 m of pressure

_BAR = 10.202  # m of water, as EPANET counts it
#: For each tag: what it reads, where, its unit in SI units, and its noise in its unit.
_TAGS = {
    "PT_MILL": ("pressure", "Mill", _BAR, 0.002),
    "PT_STATION": ("pressure", "Station", _BAR, 0.002),
    "PT_SCHOOL": ("pressure", "School", _BAR, 0.002),
    "PT_HILL": ("pressure", "Hill2", _BAR, 0.002),
    "FT_PUMP": ("flow", "Pump", 1 / 3600, 0.3),
    "LT_TOWER": ("level", "Tower", 1.0, 0.005),
}


def truth(path: Path = FOLDER / "town.inp") -> Truth:
    network = read_inp(path)

    def leak(engine: Engine, time: int) -> None:
        if time == LEAK_START:
            en.setnodevalue(engine.handle, network.node_names.index(LEAK_AT) + 1, en.EMITTER, LEAK_COEFFICIENT)

    roughness = np.where(np.isin(network.link_names, OLD_PIPES), OLD_ROUGHNESS, network.roughness)
    factors = np.full(network.junction_count, 1.1)
    return true_run(path, DAYS * DAY - HOUR, HOUR, roughness=roughness, demand_factors=factors, before_step=leak)


def log() -> str:
    """With a gap and a spike, as a real export has."""
    network = read_inp(FOLDER / "town.inp")
    rng = np.random.default_rng(0)
    quantities, elements, units, noise = zip(*_TAGS.values(), strict=True)
    record = truth().record(Sensor.at(network, *place) for place in zip(quantities, elements, strict=True))
    values = (record.readings / units + rng.normal(0, noise, record.readings.shape)) * (np.abs(record.readings) > 1e-6)
    times = pd.date_range(START, periods=len(values), freq="h", name="time")
    table = pd.DataFrame(np.abs(values), times, list(_TAGS)).round(3)
    table.loc["2024-05-02 08:00":"2024-05-02 13:00", "PT_SCHOOL"] = np.nan
    table.loc["2024-05-03 15:00", "PT_HILL"] = 9.9
    return table.to_csv(date_format="%Y-%m-%d %H:%M", lineterminator="\n")


if __name__ == "__main__":
    write_text(FOLDER / "log.csv", log())
