"""The planning studies against the same studies looped on EPANET's engine, and against the usual WNTR loop."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import wntr

from experiments.benchmark.baselines import ACCURACY, Floats, set_demands, solve_warm
from experiments.benchmark.clock import in_turns, on_threads, seconds
from experiments.common import named_file
from pignn_lightning import Network, criticality, fireflow
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import Engine, open_engine
from pignn_lightning.studies.planning.arguments import SERVICE_PRESSURE
from pignn_lightning.studies.planning.fire_search import first_flows, largest_flows

_WNTR_RUNS = 4
_ACCURACIES = (1e-1, 1e-2, 1e-3, 1e-4, ACCURACY, 3e-6, 1e-6, 3e-7, 1e-7)
_AGREEMENT = 1e-3


class _Loop:
    """The engine at time zero, each solve starting from the last. Only `runH` is on the clock."""

    def __init__(self, opened: Engine, network: Network, accuracy: float) -> None:
        self.opened = opened
        self.network = network
        self.seconds = 0.0
        self.solves = 0
        opened.hold_demands()
        set_demands(opened, network.demands / network.units.flow)
        en.setoption(opened.handle, en.ACCURACY, accuracy)
        en.initH(opened.handle, en.NOSAVE)
        solve_warm(opened)

    def pressures(self) -> Floats:
        network = self.network
        self.seconds, self.solves = self.seconds + solve_warm(self.opened), self.solves + 1
        return (self.opened.node_values(en.HEAD) * network.units.length - network.elevations)[: network.junction_count]


def _fire(loop: _Loop) -> Floats:
    """With our own search, a hydrant at a time."""
    network = loop.network
    handle = loop.opened.handle
    static = loop.pressures()
    demands = network.demands / network.units.flow
    found = []
    guarded = (demands > 0) & (static >= SERVICE_PRESSURE)
    firsts = first_flows(network, np.arange(len(demands)))
    for node, usual in enumerate(demands.tolist()):

        def trial(_: np.ndarray, flows: np.ndarray, node: int = node, usual: float = usual) -> np.ndarray:
            en.setbasedemand(handle, node + 1, 1, usual + float(flows[0]) / network.units.flow)
            return loop.pressures()[None]

        found.append(largest_flows(trial, np.array([node]), static, guarded, SERVICE_PRESSURE, firsts[[node]])[0][0])
        en.setbasedemand(handle, node + 1, 1, usual)
    return np.array(found)


def _closures(loop: _Loop) -> Floats:
    """From a state in which a demand was lost, the engine may not bring it back, however fine its accuracy.

    So after such a closure it solves the usual state afresh, off the clock.
    """
    network = loop.network
    handle = loop.opened.handle
    units = loop.network.units
    en.setdemandmodel(handle, en.PDA, 0.0, SERVICE_PRESSURE / units.pressure, 0.5)
    wanted = network.demands.clip(min=0)

    def delivered() -> float:
        """The engine can leave a junction with a little more than its demand, or less than nothing."""
        loop.pressures()
        return float((loop.opened.node_values(en.DEMAND)[: len(wanted)] * units.flow).clip(0, wanted).sum())

    usual = delivered()
    lost = []
    for link in np.flatnonzero(network.is_pipe).tolist():
        en.setlinkvalue(handle, link + 1, en.STATUS, en.CLOSED)
        lost.append(usual - delivered())
        en.setlinkvalue(handle, link + 1, en.STATUS, int(network.statuses[link]))
        if abs(lost[-1]) > 1e-6 * usual:
            en.initH(handle, en.INITFLOW)
            solve_warm(loop.opened)
    return np.array(lost)


def _wntr_run(path: Path) -> float:
    """Seconds for one `EpanetSimulator(model).run_sim()` of a steady state."""
    model = wntr.network.WaterNetworkModel(str(path))
    model.options.time.duration = 0
    with tempfile.TemporaryDirectory() as folder:
        return in_turns(
            {"": lambda: seconds(lambda: wntr.sim.EpanetSimulator(model).run_sim(f"{folder}/run"))}, _WNTR_RUNS
        )[""]


def compare(name: str, rounds: int) -> list[dict[str, Any]]:
    """`difference` is Σ|ours − the engine's| / Σ|the engine's|. WNTR's time is one run's, times the engine's solves.

    The engine is timed at the loosest `accuracy` at which the difference is under 0.1 %, or failing that at the one
    where it is least; and as `usual_engine` at 1e-5, whatever its error there.
    """
    network = Network.from_inp(path := named_file(name))
    pipes = [network.link_names[link] for link in np.flatnonzero(network.is_pipe)]

    def study(title: str, ours: Callable[[], Any], looped: Callable[[_Loop], Floats]) -> dict[str, Any]:
        def engine(accuracy: float) -> tuple[_Loop, Floats]:
            with open_engine(path) as opened:
                loop = _Loop(opened, network, accuracy)
                return loop, looped(loop)

        answers = ours().to_numpy()
        differences = {}
        solves = {}
        for accuracy in _ACCURACIES:
            loop, theirs = engine(accuracy)
            finite = np.isfinite(theirs)
            solves[accuracy] = loop.solves
            differences[accuracy] = float(np.abs(answers - theirs)[finite].sum() / theirs[finite].sum())
            if differences[accuracy] < _AGREEMENT:
                break
        accuracy = min(differences, key=differences.__getitem__)
        timers = {"engine": lambda: engine(accuracy)[0].seconds, "usual_engine": lambda: engine(ACCURACY)[0].seconds}
        times = in_turns(timers | {"ours": lambda: seconds(ours)}, rounds)
        times["wntr"] = solves[accuracy] * _wntr_run(path)
        return {
            "study": title,
            "network": name,
            "solves": solves[accuracy],
            "seconds": times,
            "accuracy": accuracy,
            "difference": differences[accuracy],
        }

    with on_threads(1):
        return [
            study("fireflow", lambda: fireflow(network, time=0).available_flow, _fire),
            study("criticality", lambda: criticality(network, time=0).set_index("pipe").demand_lost[pipes], _closures),
        ]
