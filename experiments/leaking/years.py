"""Our imitation of BattLeDIM's years: customers, leaks and instruments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from experiments.leaking.town import Hole, run_town
from pignn_lightning import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.measurements.record import Floats, Indices, Record, Sensor

NORMAL_DAYS = 14
ERROR = 0.1  # the most by which a pipe's length, diameter and roughness, and a base demand, differ from the file's


@dataclass(frozen=True)
class Imitation:
    record: Record
    holes: Sequence[Hole]
    flows: Floats  # [rows, holes]


class Wander:
    """Standard normal series that forget their past in `memory` seconds, drawn a piece at a time."""

    def __init__(self, rng: np.random.Generator, columns: int, memory: float, step: int) -> None:
        self.rng = rng
        self.kept = math.exp(-step / memory)
        self.last = rng.standard_normal((1, columns))

    def draw(self, rows: int) -> Floats:
        shocks = self.rng.standard_normal((rows, self.last.size)) * math.sqrt(1 - self.kept**2)
        values, _ = lfilter([1], [1, -self.kept], shocks, axis=0, zi=self.kept * self.last)
        self.last = values[-1:]
        return values


class Customers:
    """Demands that the file knows only roughly. Called with one day's times after another."""

    def __init__(self, network: Network, step: int, hot_week: float, rng: np.random.Generator) -> None:
        count = network.junction_count
        wrong = tuple(replace(each, base=each.base * rng.uniform(1 - ERROR, 1 + ERROR)) for each in network.categories)
        self.network = replace(network, categories=wrong)
        self.hot_week = hot_week
        self.habits = rng.normal(0, 0.05, (4, count))  # each junction's own daily shape
        self.seasons = rng.uniform(0.05, 0.15, count)
        self.weather = Wander(rng, 1, 3 * DAY, step)
        self.erratic = Wander(rng, count, 2 * 3600, step)
        self.quick = Wander(rng, count, 900, step)
        self.slow = Wander(rng, count, 7 * DAY, step)
        industrial = {each.junction for each in network.categories if each.base and each.pattern == "P-Industrial"}
        self.industry = np.isin(np.arange(count), list(industrial))

    def __call__(self, times: Indices) -> Floats:
        rows = len(times)
        angle = 2 * np.pi * times / DAY
        logs = np.stack([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)], axis=1) @ self.habits
        logs -= np.outer(np.cos(angle / 365), self.seasons)
        logs += 0.03 * self.weather.draw(rows) + 0.05 * self.slow.draw(rows) + 0.2 * self.quick.draw(rows) - 0.02
        logs += 0.5 * self.erratic.draw(rows) * self.industry
        hot = (times >= self.hot_week) & (times < self.hot_week + 7 * DAY)
        logs += (hot * (0.15 + 0.05 * np.cos(angle - 2 * np.pi * 19 / 24)))[:, None]  # most in the evening
        return self.network.demands_at(times) * np.exp(logs)


def with_instruments(record: Record, drift_from: float, rng: np.random.Generator) -> Record:
    """Noise of 1 cm and of 0.5 % of a flow. One logger drifts by 5 mm a day."""
    assert record.times is not None
    readings = record.readings.copy()
    noise = rng.standard_normal(record.readings.shape)
    heads = record.positions("pressure", "head", "level")
    flows = record.positions("flow")
    drift = rng.choice([-0.005, 0.005]) * (record.times - drift_from).clip(min=0) / DAY
    readings[:, rng.choice(record.positions("pressure", "head"))] += drift
    readings[:, heads] = (readings[:, heads] + 0.01 * noise[:, heads]).round(2)
    readings[:, flows] *= 1 + 0.005 * noise[:, flows]
    return replace(record, readings=readings)


def imitate(
    path: Path, sensors: Sequence[Sensor], holes: Sequence[Hole], days: int, step: int, rng: np.random.Generator
) -> Imitation:
    """With a hot week and a drifting logger, which both begin after the normal days."""
    hot_week, drift_from = rng.uniform(NORMAL_DAYS, max(days - 7, NORMAL_DAYS), 2) * DAY
    customers = Customers(Network.from_inp(path), step, hot_week, rng)
    record, flows = run_town(path, sensors, holes, customers, np.arange(0, days * DAY, step), ERROR, rng)
    return Imitation(with_instruments(record, drift_from, rng), holes, flows)


def l_town_sensors(path: Path, network: Network) -> list[Sensor]:
    """The comments in L-TOWN's file mark its 33 loggers, 3 meters and level gauge."""
    marked = [line.split() for line in path.read_text(encoding="latin-1").splitlines() if "SENSOR" in line]
    sensors = [Sensor.at(network, "pressure", words[0]) for words in marked if "PRESSURE" in " ".join(words)]
    sensors += [Sensor.at(network, "flow", words[0]) for words in marked if "FLOW" in " ".join(words)]
    return sensors + [Sensor.at(network, "level", name) for name in network.tank_names]


def random_holes(network: Network, count: int, days: int, rng: np.random.Generator) -> list[Hole]:
    """Half are sudden. Those of 16 mm or more are repaired, and the others run to the end."""
    holes = []
    for number, link in enumerate(rng.choice(np.flatnonzero(network.is_pipe), count, replace=False)):
        diameter = rng.uniform(0.008, 0.023)
        start = rng.uniform(NORMAL_DAYS, days - 7) * DAY
        full = start + (rng.uniform(3, 110) * DAY if number % 2 else 0)
        end = full + rng.uniform(7, 40) * DAY if diameter >= 0.016 else math.inf
        holes.append(Hole(network.link_names[link], diameter, start, full, end))
    return sorted(holes, key=lambda hole: hole.start)


def year(path: Path, seed: int, step: int = 300, days: int = 365) -> Imitation:
    """A year of L-TOWN, with 20 leaks."""
    network = Network.from_inp(path)
    rng = np.random.default_rng(seed)
    holes = random_holes(network, max(round(20 * days / 365), 2), days, rng)
    return imitate(path, l_town_sensors(path, network), holes, days, step, rng)
