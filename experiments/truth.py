"""A hidden truth for the work with measurements: a file with some values changed, run by EPANET 2.3's engine."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.through_time import solve_mended
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import Engine, open_engine
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.record import Floats, Indices, Record, Sensor
from pignn_lightning.studies.measurements.sensing import readings_of

_PRESENT_TIME = 11  # the toolkit's EN_HTIME


class Truth(NamedTuple):
    """Arrays are [times, columns] in SI units."""

    times: Indices
    heads: Floats
    flows: Floats
    demands: Floats  # [junctions], as delivered and with emitters

    def record(self, sensors: Iterable[Sensor]) -> Record:
        """Return what these sensors would read, with no noise."""
        sensors = tuple(sensors)
        return Record(sensors, readings_of(sensors, self.heads, self.flows), self.times)


def true_run(
    path: Path,
    duration: int,
    step: int,
    *,
    roughness: Floats | None = None,
    demand_factors: Floats | None = None,
    closed: Iterable[int] = (),
    before_step: Callable[[Engine, int], None] | None = None,
) -> Truth:
    """Return the state every `step` seconds.

    `roughness` is [links], `demand_factors` is [junctions], and `closed` has the numbers of pipes.
    `before_step` gets the engine and the time, and may change anything.
    """
    network = read_inp(path)
    units = network.units
    rows = []
    with open_engine(path) as engine:
        for parameter, value in ((en.DURATION, duration), (en.REPORTSTART, 0), (en.REPORTSTEP, step)):
            en.settimeparam(engine.handle, parameter, value)
        en.settimeparam(engine.handle, en.HYDSTEP, min(step, network.times.step))
        _change(engine, network, roughness, demand_factors, closed)
        solve = partial(solve_mended, engine, network, engine.run)

        def run() -> int:
            if before_step is not None:
                before_step(engine, en.gettimeparam(engine.handle, _PRESENT_TIME))
            return solve()

        engine.run = run  # type: ignore[assignment]
        for time, converged in engine.steps():
            if not converged:
                raise ArithmeticError(f"EPANET does not converge on {network.name} after {time} s.")
            if time % step == 0:
                answer = engine.answer()
                delivered = answer.demands[: network.junction_count] * units.flow
                rows.append((time, answer.heads * units.length, answer.flows * units.flow, delivered))
    return Truth(*map(np.array, zip(*rows, strict=True)))


def _change(
    engine: Engine, network: Network, roughness: Floats | None, demand_factors: Floats | None, closed: Iterable[int]
) -> None:
    handle = engine.handle
    if roughness is not None:
        for link in np.flatnonzero(network.is_pipe).tolist():
            own = en.getlinkvalue(handle, link + 1, en.ROUGHNESS)
            en.setlinkvalue(handle, link + 1, en.ROUGHNESS, own * roughness[link] / network.roughness[link])
    for node, factor in enumerate(() if demand_factors is None else demand_factors.tolist(), start=1):
        for category in range(1, en.getnumdemands(handle, node) + 1):
            en.setbasedemand(handle, node, category, factor * en.getbasedemand(handle, node, category))
    for link in closed:
        en.setlinkvalue(handle, int(link) + 1, en.INITSTATUS, en.CLOSED)
