"""Least-cost design on four published benchmarks, with EPANET's check of each answer."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pignn_lightning
from experiments.common import Experiment, named_file, start
from pignn_lightning import InputError, Network
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import open_engine
from pignn_lightning.formats.tables.catalogue import read_catalogue
from pignn_lightning.formats.tables.maxima import read_maximum_pressures
from pignn_lightning.formats.tables.reader import TableReader

SECONDS = 30


@dataclass(frozen=True)
class Benchmark:
    """The tables are those of WaterBenchmarkHub, looked up in `PIGNN_NETWORK_PATH`."""

    network: str
    catalogue: str
    pressure: float
    velocity: float | None = None
    maxima: str | None = None


BENCHMARKS = {
    "hanoi": Benchmark("Hanoi", "han-design_problem.csv", 0),  # the file's elevations are the required heads
    "pescara": Benchmark("pescara", "MOD_Cost.csv", 20, 2),
    "modena": Benchmark("modena", "MOD_Cost.csv", 20, 2, "MOD_Pressure.csv"),
    "balerma": Benchmark("Balerma", "BIN_Cost.csv", 20),
}
#: Hanoi's sizes in inches. A metre costs 1.1 · inches^1.5 dollars.
HANOI_INCHES = np.array([12, 16, 20, 24, 30, 40])


def _found(name: str) -> Path:
    for folder in filter(None, os.environ.get("PIGNN_NETWORK_PATH", "").split(os.pathsep)):
        if Path(folder, name).is_file():
            return Path(folder, name)
    raise InputError(f"{name} is missing. Get it from WaterBenchmarkHub, and name its folder in PIGNN_NETWORK_PATH.")


def solved(name: str, seed: int, seconds: float, scratch: Path, catalogue: Any = None) -> dict[str, Any]:
    benchmark = BENCHMARKS[name]
    reader = TableReader(scratch)
    network = Network.from_inp(path := named_file(benchmark.network))
    maxima = None
    catalogue = read_catalogue(reader, _found(benchmark.catalogue), 1e-3, 1.0) if catalogue is None else catalogue
    if benchmark.maxima:
        maxima, _ = read_maximum_pressures(reader, _found(benchmark.maxima), network, 1.0)
    limits: dict[str, Any] = {"service_pressure": benchmark.pressure, "maximum_velocity": benchmark.velocity}
    frame = pignn_lightning.design(network, catalogue, **limits, maximum_pressures=maxima, seconds=seconds, seed=seed)
    with open_engine(path) as engine:
        for link, diameter in enumerate(frame.diameter, start=1):
            en.setlinkvalue(engine.handle, link, en.DIAMETER, diameter / network.units.diameter)
        pressures = engine.converge().pressures[: network.junction_count]
        speeds = engine.link_values(en.VELOCITY)
    kept = (pressures >= benchmark.pressure) & (pressures <= (np.inf if maxima is None else maxima))
    confirmed = bool(kept.all() and speeds.max() <= (benchmark.velocity or np.inf))
    return {"network": name, "seed": seed, "cost": round(frame.attrs["cost"]), "confirmed": confirmed}


def design(experiment: Experiment) -> None:
    """Run `design` with its defaults and three seeds on each benchmark, on every core."""
    experiment.runs.mkdir(parents=True, exist_ok=True)
    if experiment.quick:
        rows = [
            solved("hanoi", 0, 2, experiment.runs, np.stack([HANOI_INCHES * 0.0254, 1.1 * HANOI_INCHES**1.5], axis=1))
        ]
    else:
        rows = [solved(name, seed, SECONDS, experiment.runs) for name in BENCHMARKS for seed in range(3)]
    experiment.save(seconds=SECONDS, rows=rows)


if __name__ == "__main__":
    start("design", design)
