"""`solve` against EPANET's engine on networks with pumps, valves, tanks and closed pipes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmark.baselines import ACCURACY, Floats, Timing, set_demands, solve_warm, warm_up
from experiments.benchmark.clock import on_threads
from experiments.benchmark.matching import ACCURACIES, BATCH, CONVERGED, Errors, Method, matched, ours
from experiments.common import named_file
from pignn_lightning import Emulator, Network, solve
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import open_engine, relative_error
from pignn_lightning.network.elements import CLOSED

NETWORKS = {
    "Net3": "Net3",
    "L-TOWN": "L-TOWN",
    "ky4": "ky4",
    "ky9": "ky9",
    "Battle": "Battle of the Calibration Networks System",
    "Modena, a pipe closed": "modena",
}
_PRESSURES = 0.0, 20.0, 0.5  # Modena's minimum, required and exponent


@dataclass(frozen=True)
class Case:
    path: Path
    network: Network
    demands: Floats
    closed: np.ndarray | None  # a pipe for each sample

    @classmethod
    def draw(cls, name: str, size: int = BATCH) -> "Case":
        path = named_file(name)
        rng = np.random.default_rng(0)
        network = Network.from_inp(path)
        demands = network.demands * rng.normal(1, 0.1, (size, network.junction_count))
        if network.elements_beyond_pipes():
            return cls(path, network, demands, None)
        network = network.with_pressure_demand(minimum=_PRESSURES[0], required=_PRESSURES[1], exponent=_PRESSURES[2])
        return cls(path, network, demands, np.arange(size) % len(network.link_names))

    def inputs(self) -> dict[str, Any]:
        if self.closed is None:
            return {"demands": self.demands}
        statuses = np.tile(self.network.statuses.astype(float), (len(self.closed), 1))
        statuses[np.arange(len(self.closed)), self.closed] = CLOSED
        return {"demands": self.demands, "statuses": statuses}


def engine(case: Case, samples: int, accuracy: float = ACCURACY) -> tuple[float, Floats]:
    """Seconds per sample in `runH` on the file itself, each from the last one's state; and the flows."""
    network = case.network
    solving = 0.0
    flows = []
    with open_engine(case.path) as opened:
        handle = opened.handle
        opened.hold_demands()
        if case.closed is not None:
            en.setdemandmodel(handle, en.PDA, *_PRESSURES)
        set_demands(opened, network.demands / network.units.flow)
        warm_up(opened, accuracy)
        for sample, row in enumerate(case.demands[:samples] / network.units.flow):
            set_demands(opened, row)
            if case.closed is not None:
                en.setlinkvalue(handle, int(case.closed[sample - 1]) + 1, en.STATUS, en.OPEN)
                en.setlinkvalue(handle, int(case.closed[sample]) + 1, en.STATUS, en.CLOSED)
            solving += solve_warm(opened)
            flows.append(opened.link_values(en.FLOW) * network.units.flow)
    return solving / samples, np.array(flows)


def compare(title: str, case: Case, rounds: int) -> dict[str, Any]:
    """At the error of a converged answer, which is measured against `solve` at a tolerance of 1e-12."""
    network = case.network
    inputs = case.inputs()
    count = len(case.demands)
    with on_threads(1):
        truth = solve(network, **inputs, tolerance=1e-12).flows.numpy()

    def measure(timing: Timing) -> Errors:
        return {"total": relative_error(timing.flows, truth[: timing.samples])}

    def theirs(accuracy: float) -> Timing:
        each, flows = engine(case, count, accuracy)
        return Timing(each * count, count, np.empty(0), flows)

    methods = {
        "engine": Method(ACCURACIES, theirs, measure),
        "exact": ours(solve, network, inputs, measure, "tolerance"),
        "checked": ours(Emulator.load().predict, network, inputs, measure, "tolerance"),
    }
    return {"network": title, "samples": count, "converged": matched(methods, CONVERGED, rounds)}
