"""Calibrating against a hidden truth that EPANET simulates."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import named_file
from experiments.truth import Truth, true_run
from pignn_lightning import InputError, simulate
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import ACTIVE, CLOSED, Valve
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action
from pignn_lightning.studies.calibration.groups import series_of
from pignn_lightning.studies.calibration.method import calibrate_record
from pignn_lightning.studies.calibration.result import Calibration
from pignn_lightning.studies.calibration.settings import CalibrationSettings
from pignn_lightning.studies.measurements.record import Floats, Indices, Record, Sensor

DAY = 86400  # s
STEP = 900  # s between readings
LOGGERS = {"Net3": 15, "L-TOWN": 33, "ky4": 30}
WHITE = 0.1  # m, the standard deviation of a logger's white noise
LASTING = 0.05  # m, that of its autocorrelated noise
LASTING_TIME = 7200  # s, the correlation time of that noise
OFFSET = 0.2  # m, the standard deviation of its offset
LEVEL_NOISE = 0.02  # m
FLOW_NOISE = 0.02  # a share of the flow
CLEAR_MOVE = 0.5  # m RMS; a closure must move some logger by this much, which is over four times its noise
SHUT_LINKS = 4  # in a file that has one of them wrong
SET_POINT_ERROR = (1.0, 5.0)  # m, the least and the most
ONE_FIT = CalibrationSettings(folds=0, test_days=False)


@dataclass(frozen=True)
class Case:
    path: Path
    network: Network
    roughness: Floats
    factors: Floats
    offsets: Floats
    closed: int | None
    truth: Truth
    record: Record
    opened: int | None = None  # a pipe that `network` has closed and the truth has open
    wrong_valve: Valve | None = None  # the true form of a PRV that `network` has set wrong


def draw(
    name: str,
    seed: int,
    telemetry: bool,
    closure: bool = False,
    days: int = 1,
    step: int = STEP,
    true_demands: bool = False,
    opening: bool = False,
) -> Case:
    """The pipes age as a whole, by diameter and one by one, and the demands are wrong in total and at each junction.

    With `telemetry`, the tanks' levels and the flows of the pumps and from the reservoirs are read too. With
    `closure`, a pipe is closed against the file. With `opening`, the file has a few pipes closed, and one is open.
    """
    path = named_file(name)
    rng = np.random.default_rng([seed, len(name)])
    network = read_inp(path)
    sizes = np.unique(network.diameters, return_inverse=True)[1]
    ageing = rng.uniform(0.7, 0.9) * np.exp(
        rng.normal(0, 0.12, sizes.max() + 1)[sizes] + rng.normal(0, 0.1, len(sizes))
    )
    roughness = (network.roughness * ageing).clip(45, network.roughness.clip(min=155))
    factors = np.exp(rng.normal(0, 0.1) + rng.normal(0, 0.15, network.junction_count))
    factors = np.ones_like(factors) if true_demands else factors
    customers = np.unique([each.junction for each in network.categories if each.base > 0])
    loggers = np.sort(rng.choice(customers, LOGGERS[name], replace=False))
    sensors = [Sensor.at(network, "pressure", network.node_names[node]) for node in loggers]
    if telemetry:
        sources = [each.node for each in network.reservoirs]
        metered = network.is_pump | np.isin(network.starts, sources) | np.isin(network.ends, sources)
        sensors += [Sensor.at(network, "level", tank) for tank in network.tank_names]
        sensors += [Sensor.at(network, "flow", network.link_names[link]) for link in np.flatnonzero(metered)]

    def run(*closed: int) -> Truth:
        return true_run(path, days * DAY - step, step, roughness=roughness, demand_factors=factors, closed=closed)

    wanted = SHUT_LINKS if opening else int(closure)
    candidates = rng.permutation(_worth_closing(network, roughness, factors, loggers)).tolist() if wanted else []
    shut = list[int]()
    truths = [run()]  # With each further pipe shut.
    for link in candidates:
        try:
            other = run(*shut, link)
        except ArithmeticError:
            continue
        pressures = other.heads[:, customers] - network.elevations[customers]
        moves = np.sqrt(np.square(other.heads - truths[-1].heads)[:, loggers].mean(axis=0))
        is_decoy = len(shut) < wanted - 1
        if (is_decoy or moves.max() > CLEAR_MOVE) and pressures.min() > -20:
            shut.append(link)
            truths.append(other)
        if len(shut) == wanted:
            break
    if len(shut) < wanted:
        raise InputError(f"No closure in {name} moves a logger of seed {seed} clearly.")
    truth = truths[-2] if opening else truths[-1]
    record, offsets = _noisy(truth.record(sensors), step, rng)
    if opening:
        file = network.after(Action(link, CLOSED) for link in shut)
        return Case(path, file, roughness, factors, offsets, None, truth, record, opened=shut[-1])
    return Case(path, network, roughness, factors, offsets, shut[0] if shut else None, truth, record)


def with_wrong_set_point(case: Case, seed: int) -> Case:
    """Return the case with a file in which one PRV is set too high or too low."""
    rng = np.random.default_rng(seed)
    valves = [valve for valve in case.network.valves if valve.kind == "PRV"]
    valve = valves[seed % len(valves)]
    setting = valve.setting + rng.choice([-1, 1]) * rng.uniform(*SET_POINT_ERROR)
    return replace(case, network=case.network.after([Action(valve.link, ACTIVE, setting)]), wrong_valve=valve)


def _worth_closing(network: Network, roughness: Floats, factors: Floats, loggers: Indices) -> Indices:
    """To spare EPANET most runs: the pipes whose closure cuts nobody off, and moves a logger a little at noon."""
    candidates = network.is_pipe & (network.statuses != CLOSED)
    candidates[[*network.operation.links, *network.check_valves]] = False
    links = np.flatnonzero(candidates)
    statuses = np.tile(network.statuses, (len(links) + 1, 1))
    statuses[np.arange(len(links)), links] = CLOSED
    demands = network.demands_at([DAY // 2]) * factors
    state = solve_conditions(network, Conditions.of(network, roughness=roughness, demands=demands, statuses=statuses))
    heads = state.heads.numpy()[:, loggers]
    return links[state.converged.numpy()[:-1] & (np.abs(heads[:-1] - heads[-1]).max(axis=1) > CLEAR_MOVE / 4)]


def _noisy(record: Record, step: int, rng: np.random.Generator) -> tuple[Record, Floats]:
    """A logger has an offset, white noise, and noise that lasts for hours."""
    readings = record.readings.copy()
    kept = np.exp(-step / LASTING_TIME)
    loggers = record.positions("pressure")
    levels = record.positions("level")
    flows = record.positions("flow")
    lasting = rng.normal(0, LASTING, (len(record), len(loggers)))
    for row in range(1, len(record)):
        lasting[row] = kept * lasting[row - 1] + np.sqrt(1 - kept**2) * lasting[row]
    offsets = rng.normal(0, OFFSET, len(loggers))
    readings[:, loggers] += offsets + lasting + rng.normal(0, WHITE, lasting.shape)
    readings[:, levels] += rng.normal(0, LEVEL_NOISE, (len(record), len(levels)))
    readings[:, flows] *= rng.normal(1, FLOW_NOISE, (len(record), len(flows)))
    return replace(record, readings=readings), offsets


def head_error(case: Case, network: Network) -> float:
    """The mean absolute error at junctions with no logger, in a plain run that is given no readings."""
    times = case.truth.times
    step = int(times[1])
    clock = replace(network.times, report_step=step, report_start=0, step=min(step, network.times.step))
    run = simulate(replace(network, times=clock), duration=int(times[-1]), quantities=["heads"])
    read = [sensor.index for sensor in case.record.sensors if sensor.quantity == "pressure"]
    unmeasured = np.setdiff1d(np.arange(network.junction_count), read)
    return float(np.abs(run.heads[0].numpy() - case.truth.heads)[:, unmeasured].mean())


def held(case: Case, result: Calibration) -> dict[str, list[int]]:
    """For each kind of parameter, how many intervals hold the truth, and how many there are."""
    network = case.network
    table = result.parameters
    pipes = dict(zip(network.link_names, case.roughness, strict=True))
    groups = table[table.parameter == "roughness"].groupby("group").element
    truths = {
        "roughness": pipes,
        "group roughness": {name: np.exp(np.log([pipes[pipe] for pipe in own]).mean()) for name, own in groups},
        "demand": dict(zip(network.junction_names, case.factors, strict=True)),
        "offset": dict(zip([sensor.name for sensor in case.record.sensors], case.offsets, strict=False)),
    }
    found = {}
    determined = []
    for kind, truth in truths.items():
        rows = table[table.parameter == kind]
        inside = rows.element.map(truth).between(rows.low, rows.high)
        found[kind] = [int(inside.sum()), len(inside)]
        determined += list(inside[rows.determined])
    return found | {"determined": [int(sum(determined)), len(determined)]}


def rank_of(case: Case, result: Calibration) -> int | None:
    """Among the suspects, that of the closed or opened pipe, or of one in series with it."""
    series = series_of(case.network)
    names = case.network.link_names
    faulty = case.opened if case.closed is None else case.closed
    ranks = [rank for rank, link in enumerate(result.suspects.link, 1) if series[names.index(link)] == series[faulty]]
    return min(ranks, default=None)


def scored(case: Case) -> dict[str, Any]:
    began = time.process_time()
    result = calibrate_record(case.network, case.record, ONE_FIT)
    row: dict[str, Any] = {"seconds": time.process_time() - began, "converged": result.converged}
    row |= {"applied": int(result.suspects.applied.sum())}
    boundaries = result.parameters[result.parameters.parameter.isin(["head", "setting", "schedule"])]
    row["moved"] = sorted(set(boundaries.element))
    if case.closed is not None:
        return row | {"rank": rank_of(case, result)}
    errors = {"before": head_error(case, case.network), "after": head_error(case, result.network)}
    if case.opened is not None:
        row["rank"] = rank_of(case, result)
    if case.wrong_valve is not None:
        name = case.network.link_names[case.wrong_valve.link]
        column = case.network.valve_names.index(name)
        truth = case.wrong_valve.setting
        own = boundaries[(boundaries.parameter == "setting") & (boundaries.element == name)]
        row["set_point"] = {
            "valve": name,
            "before": abs(case.network.valve_settings[column] - truth),
            "after": abs(result.network.valve_settings[column] - truth),
            "held": bool(((own.low <= truth) & (truth <= own.high)).any()),
        }
    return row | errors | {"held": held(case, result)}
