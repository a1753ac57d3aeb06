"""`estimate(faults=True)` beside plain `estimate`, on EPANET's states with a hidden leak and a closed pipe."""

import argparse
import json
import time
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from experiments.common import Experiment, named_file, start
from pignn_lightning import ConvergenceWarning, HydraulicWarning, estimate
from pignn_lightning.data.reference import run_epanet
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.hydraulics.state import below_zero
from pignn_lightning.network.network import Network
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.placement import random_sensors
from pignn_lightning.sensors.scenarios import Variation, hidden_conditions
from pignn_lightning.studies.estimation.estimate import Estimate
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.estimation.suspects import CLOSURE, LEAK
from pignn_lightning.studies.measurements.record import Floats, Indices
from pignn_lightning.studies.measurements.sensing import readings_of

#: With the samples for each seed. Half as many further ones have no fault.
NETWORKS = {
    "modena": 60,
    "pescara": 100,
    "Balerma": 30,
    "Anytown": 100,
    "Net3": 100,
    "ky3": 50,
    "ky6": 30,
    "L-TOWN": 24,
}
SEEDS = (201, 202, 203)  # none was used while the method was worked out
SHARE = 1 / 12
NOISE = 0.05
TIMED_SAMPLES = 16

_INTERVAL = 1.96  # A 95 % interval reaches so many standard deviations to each side.
_ROUNDING = 1e-4  # In m. EPANET may differ from an exact answer by so much.
_DRAWN = 256  # So many samples are drawn at a time, and the realistic ones are kept.
_CONFIDENT = 0.9  # A pipe with a greater chance counts as named with confidence.


class Cases(NamedTuple):
    readings: pd.DataFrame  # of pressures
    heads: Floats
    flows: Floats
    faults: dict[str, Indices]  # each sample's faulty link, or the number of links if it has none


def cases_of(network: Network, seed: int, count: int, chance: float) -> Cases:
    """Draw cases of the file at time zero, varied as `estimate` assumes, and with each fault at this chance.

    A sample is drawn again if a customer is cut off or has a negative pressure, or a pump lifts by over a kilometre.
    """
    rng = np.random.default_rng(seed)
    layout = SensorLayout(network, random_sensors(network, SHARE, rng))
    variation = Variation(
        roughness_spread=PriorDeviations.given(network).roughness, leak_chance=chance, closure_chance=chance
    )
    parts: list[tuple[Any, ...]] = []
    while (missing := count - sum(len(part[0]) for part in parts)) > 0:
        hidden, leak, closed = hidden_conditions(layout, variation, Conditions.of(network), _DRAWN, rng)
        state = solve_conditions(network, hidden)
        lifts = -array_of(state.head_losses)[:, network.is_pump]
        realistic = array_of(state.converged & ~state.unsupplied.any(dim=1) & ~below_zero(state)[0])
        rows = np.flatnonzero(realistic & (lifts < FaultSettings.max_lift).all(axis=1))[:missing]
        if len(rows):
            truth = run_epanet(network, hidden.take(torch.from_numpy(rows)))
            solved = np.isfinite(truth.heads[:, 0])
            parts.append((truth.heads[solved], truth.flows[solved], leak[rows][solved], closed[rows][solved]))
    heads, flows, leak, closed = map(np.concatenate, zip(*parts, strict=True))
    readings = rng.normal(readings_of(layout.sensors, heads, flows), NOISE)
    names = [sensor.element for sensor in layout.sensors]
    return Cases(pd.DataFrame(readings, columns=names), heads, flows, {LEAK: leak, CLOSURE: closed})


def _estimated(network: Network, readings: pd.DataFrame, faults: bool) -> Estimate:
    """Estimate with the defaults, but for the noise. Tank levels and the pumps' states are known."""
    pumps = network.statuses[[pump.link for pump in network.pumps]]
    known: Any = {"statuses": pd.DataFrame([pumps] * len(readings), columns=network.pump_names)} if len(pumps) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HydraulicWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        return estimate(
            network, measured_pressures=readings, pressure_noise=NOISE, level_spread=0, faults=faults, **known
        )


def _scores(network: Network, cases: Cases, faults: bool) -> dict[str, Any]:
    """Score an estimate. Rows that did not converge count like any other."""
    found = _estimated(network, cases.readings, faults)
    junctions = slice(network.junction_count)
    errors = np.abs(found.heads.to_numpy() - cases.heads)[:, junctions]
    flow_errors = np.abs(found.flows.to_numpy() - cases.flows)
    scores: dict[str, Any] = {
        "error": float(errors.mean()),
        "heads_held": float((errors <= _INTERVAL * found.heads_sd.to_numpy()[:, junctions] + _ROUNDING).mean()),
        "flows_held": float((flow_errors <= _INTERVAL * found.flows_sd.to_numpy() + _ROUNDING**2).mean()),
        "unconverged": int((~found.converged).sum()),
    }
    for kind, links in cases.faults.items() if faults else ():
        listed = found.faults[found.faults.fault == kind]
        true = np.array([*network.link_names, ""])[links][found.heads.index.get_indexer(listed["sample"])]
        right = listed["pipe"].to_numpy() == true
        confident = listed.chance.to_numpy() > _CONFIDENT
        scores[kind] = {
            "listed": float(right.sum() / len(links)),
            "expected": float(listed.chance.sum() / len(links)),
            "confident": int(confident.sum()),
            "confident_and_right": int((confident & right).sum()),
        }
    return scores


def on_network(name: str, seed: int, samples: int) -> dict[str, Any]:
    network = read_inp(named_file(name))
    row: dict[str, Any] = {"network": name, "seed": seed, "pumps": len(network.pumps)}
    for label, count, chance in (("faulty", samples, 1.0), ("sound", samples // 2, 0.0)):
        cases = cases_of(network, seed, count, chance)
        row["loggers"] = cases.readings.shape[1]
        row[label] = {"samples": count, "plain": _scores(network, cases, False), "bayes": _scores(network, cases, True)}
    return row


def seconds_for_a_sample(name: str, samples: int) -> dict[str, Any]:
    """Time a whole call on one thread, after a first call that builds what a network needs once."""
    network = read_inp(named_file(name))
    readings = cases_of(network, SEEDS[0], samples, 1.0).readings
    row = dict[str, Any](network=name)
    _estimated(network, readings[:1], True)
    for label, faults in (("plain", False), ("bayes", True)):
        began = time.perf_counter()
        _estimated(network, readings, faults)
        row[label] = (time.perf_counter() - began) / samples
    return row


def faults(experiment: Experiment) -> None:
    """Estimate states with hidden faults from one pressure in twelve. `--only timing` repeats only the timing."""
    torch.set_num_threads(1)
    networks, seeds = ({"Net3": 16}, SEEDS[:1]) if experiment.quick else (NETWORKS, SEEDS)
    rows = [
        experiment.part(f"{name}-{seed}", partial(on_network, name, seed, samples))
        for name, samples in networks.items()
        for seed in seeds
    ]
    times = [seconds_for_a_sample(name, 2 if experiment.quick else TIMED_SAMPLES) for name in networks]
    experiment.save(rows=rows, timing=times)


def timing(experiment: Experiment) -> None:
    """Time the estimates again, and keep the other results."""
    torch.set_num_threads(1)
    kept = json.loads((experiment.results / f"{experiment.name}.json").read_text(encoding="utf-8"))
    experiment.save(rows=kept["rows"], timing=[seconds_for_a_sample(name, TIMED_SAMPLES) for name in NETWORKS])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--only", choices=["timing"])
    options, rest = parser.parse_known_args()
    start("faults", timing if options.only else faults, rest)
