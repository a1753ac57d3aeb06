"""`estimate` against a hidden truth from EPANET's engine, beside simpler estimates; and its time on a long record."""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments import common
from experiments.common import Experiment, named_file, start
from experiments.truth import true_run
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import open_engine
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.baselines import LeastSquares, interpolated
from pignn_lightning.studies.estimation.posterior import Posterior, most_likely
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.estimation.record_estimator import RecordEstimator
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats, Record, Sensor
from pignn_lightning.studies.measurements.sensing import LEVEL_NOISE, modelled, readings_of

NETWORKS = ("modena", "Net3", "L-TOWN")
#: No setting was chosen on these. One fault of the search for switches was found on Net3's run of the last.
SEEDS = (101, 102, 103)
SHARE = 0.05
NOISE = 0.05
SPREADS = PriorDeviations(level=0.0)
SAMPLES = 200
REGRESSION_CASES = 10_000
FAULT = 5.0  # m
RUNS = {"Net3": 168, "L-TOWN": 48}  # hours

_INTERVAL = 1.96  # A 95 % interval reaches so many standard deviations to each side.
_ROUNDING = 1e-4  # In m. EPANET may differ from an exact answer by so much.
_CHUNK = 1000


def _loggers(network: Network, rng: np.random.Generator) -> list[Sensor]:
    chosen = rng.choice(network.junction_names, max(round(SHARE * network.junction_count), 2), replace=False)
    return [Sensor.at(network, "pressure", str(name)) for name in chosen]


def _drawn(network: Network, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
    """Draw so many sets of demands and of roughness."""
    totals = rng.lognormal(0, SPREADS.total, (count, 1))
    demands = network.demands * totals * rng.lognormal(0, SPREADS.demand, (count, network.junction_count))
    return demands, network.roughness * rng.lognormal(0, SPREADS.roughness, (count, len(network.link_names)))


def _by_epanet(path: Path, network: Network, demands: Floats, roughness: Floats) -> tuple[Floats, Floats]:
    """Return heads and flows, for a network with the Hazen-Williams formula."""
    units = network.units
    pipes = np.flatnonzero(network.is_pipe).tolist()
    answers = []
    with open_engine(path) as engine:
        engine.hold_demands()
        for drawn, rough in zip((demands / units.flow).tolist(), roughness.tolist(), strict=True):
            for node, demand in enumerate(drawn, start=1):
                en.setbasedemand(engine.handle, node, 1, demand)
            for link in pipes:
                en.setlinkvalue(engine.handle, link + 1, en.ROUGHNESS, rough[link])
            answers.append(engine.converge())
    return np.array([each.heads for each in answers]) * units.length, np.array([a.flows for a in answers]) * units.flow


def _regression(network: Network, sensors: Sequence[Sensor], rng: np.random.Generator, cases: int) -> LeastSquares:
    readings = []
    heads = []
    for _ in range(0, cases, _CHUNK):
        demands, roughness = _drawn(network, rng, _CHUNK)
        state = solve_conditions(network, Conditions.of(network, demands=demands, roughness=roughness))
        readings.append(rng.normal(modelled(sensors, state), NOISE))
        heads.append(array_of(state.heads))
    return LeastSquares.fitted(np.vstack(readings), np.vstack(heads))


def _error(network: Network, heads: Any, truth: Floats) -> float:
    return float(np.abs(array_of(heads) - truth)[:, : network.junction_count].mean())


def _scores(network: Network, found: Sequence[Posterior], heads: Floats, flows: Floats) -> dict[str, float]:
    """Score an estimate. Rows that did not converge count like any other."""
    estimates = [np.vstack([array_of(getattr(each.state, name)) for each in found]) for name in ("heads", "flows")]
    deviations = [np.vstack([getattr(each.deviations, name) for each in found]) for name in ("heads", "flows")]
    held = np.abs(estimates[0] - heads) <= _INTERVAL * deviations[0] + _ROUNDING
    return {
        "estimate": _error(network, estimates[0], heads),
        "heads_held": float(held[:, : network.junction_count].mean()),
        "flows_held": float((np.abs(estimates[1] - flows) <= _INTERVAL * deviations[1] + _ROUNDING**2).mean()),
        "unconverged": sum(int((~each.converged).sum()) for each in found),
    }


def on_samples(name: str, seed: int, samples: int, cases: int) -> dict[str, Any]:
    """Score samples with demands and roughness of their own, and again with one logger wrong by `FAULT`."""
    network = read_inp(path := named_file(name))
    rng = np.random.default_rng(seed)
    sensors = _loggers(network, rng)
    prior = Conditions.of(network)
    heads, flows = _by_epanet(path, network, *_drawn(network, rng, samples))
    readings = rng.normal(readings_of(sensors, heads, flows), NOISE)
    noise = np.full(len(sensors), NOISE)
    own = array_of(solve_conditions(network, prior).heads)
    regression = _regression(network, sensors, rng, cases)
    found = most_likely(network, prior, sensors, readings, noise, SPREADS, deviations=True)
    wrong = np.arange(len(sensors)) == rng.integers(len(sensors), size=(samples, 1))
    faulty = readings + wrong * rng.choice([-FAULT, FAULT], (samples, 1))
    despite = most_likely(network, prior, sensors, faulty, noise, SPREADS)
    return {
        "network": name,
        "seed": seed,
        "loggers": len(sensors),
        "file": _error(network, own, heads),
        "interpolation": _error(network, interpolated(network, sensors, readings, own), heads),
        "regression": _error(network, regression.predict(readings), heads),
        **_scores(network, [found], heads, flows),
        "flagged": int(found.flagged.sum()),
        "with_fault": {
            "regression": _error(network, regression.predict(faulty), heads),
            "estimate": _error(network, despite.state.heads, heads),
            "caught": float(despite.flagged[wrong].mean()),
            "wronged": float(despite.flagged[~wrong].mean()),
            "unconverged": int((~despite.converged).sum()),
        },
    }


def _run_record(name: str, seed: int, hours: int, step: int) -> tuple[Network, Record, Floats, Floats]:
    """Run one draw of demands and roughness. Return the network, the record, and the true heads and flows."""
    network = read_inp(path := named_file(name))
    rng = np.random.default_rng(seed)
    sensors = [*_loggers(network, rng), *(Sensor.at(network, "level", tank) for tank in network.tank_names)]
    factors = rng.lognormal(0, SPREADS.demand, network.junction_count)
    truth = true_run(path, 3600 * hours - step, step, roughness=_drawn(network, rng, 1)[1][0], demand_factors=factors)
    record = truth.record(sensors)
    noise = [LEVEL_NOISE if each.quantity == "level" else NOISE for each in sensors]
    return network, replace(record, readings=rng.normal(record.readings, noise)), truth.heads, truth.flows


def through_time(name: str, seed: int, hours: int, levels: bool) -> dict[str, Any]:
    """Score a run with the defaults, but for the noise. No pump's state is given."""
    network, record, heads, flows = _run_record(name, seed, hours, 3600)
    record = record if levels else record.with_sensors(record.positions("pressure"))
    found = [each for _, each in RecordEstimator(network, record, PriorDeviations(), NOISE).blocks()]
    own = solve_conditions(network, RowInputs.of(network, record).conditions()).heads
    facts = {"network": name, "seed": seed, "hours": hours, "levels": levels}
    return facts | {"file": _error(network, own, heads), **_scores(network, found, heads, flows)}


def timed(experiment: Experiment) -> dict[str, Any]:
    """Time the whole command, from reading its table to writing its report, in a process of its own."""
    name, hours = ("Net1", 1) if experiment.quick else ("L-TOWN", 168)
    network, record, _, _ = _run_record(name, SEEDS[0], hours, 300)
    record = record.with_sensors(record.positions("pressure"))
    table = experiment.runs / "pressures.csv"
    experiment.runs.mkdir(parents=True, exist_ok=True)
    names = [each.element for each in record.sensors]
    pd.DataFrame(record.readings / network.units.pressure, record.times, names).to_csv(table, index_label="time_s")
    line = [sys.executable, "-m", "pignn_lightning.predict", "estimate", str(named_file(name))]
    line += ["--measured-pressures", str(table), "--pressure-noise", str(NOISE / network.units.pressure)]
    cost = common.measured([*line, "--output", str(experiment.runs / "week")], experiment.runs / "output.txt")
    return {"network": name, "rows": len(record), "loggers": len(names), **cost}


def estimation(experiment: Experiment) -> None:
    """Estimate states from 5 % of the pressures. `--only timing` repeats only the timing."""
    quick = experiment.quick
    networks, seeds, runs = (["Net3"], SEEDS[:1], {"Net3": 6}) if quick else (NETWORKS, SEEDS, RUNS)
    samples, cases = (32, _CHUNK) if quick else (SAMPLES, REGRESSION_CASES)
    experiment.save(
        settings={
            "share": SHARE,
            "noise": NOISE,
            "samples": samples,
            "cases": cases,
            "fault": FAULT,
            **asdict(SPREADS),
        },
        samples=experiment.part(
            "samples", lambda: [on_samples(name, seed, samples, cases) for name in networks for seed in seeds]
        ),
        runs=experiment.part(
            "runs",
            lambda: [
                through_time(name, seed, hours, levels)
                for name, hours in runs.items()
                for levels in (True, False)
                for seed in seeds
            ],
        ),
        timing=timed(experiment),
    )


def timing(experiment: Experiment) -> None:
    """Time the command again, and keep the other results."""
    kept = json.loads((experiment.results / f"{experiment.name}.json").read_text(encoding="utf-8"))
    experiment.save(**{name: kept[name] for name in ("settings", "samples", "runs")}, timing=timed(experiment))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--only", choices=["timing"])
    options, rest = parser.parse_known_args()
    start("estimation", timing if options.only else estimation, rest)
