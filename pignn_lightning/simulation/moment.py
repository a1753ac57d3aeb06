"""The network at one moment of its run through time, as the inputs of a steady state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.time_zero import before_solving
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.kernels.recording import Reports
from pignn_lightning.simulation.kernels.timetable import AT_TIME
from pignn_lightning.simulation.scenarios import Scenarios
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.stepper import Stepper


@dataclass(frozen=True)
class Moment:
    """A step of `simulate` that is about to be solved.

    Patterns, rules and the controls on time and level have acted. Those on pressure act on the solution, so pass
    `conditions`, with whatever is added to them, to `solve_controlled`.
    """

    time: int
    network: Network  # to solve with: its leaks are open or closed as they are at that time
    conditions: Conditions  # of one sample

    @classmethod
    def at(cls, network: Network, time: int) -> Moment:
        """Return the network at a time of its run.

        A file with no duration keeps its own levels and statuses; only its patterns move on.
        """
        if time and network.times.duration:
            conditions = _simulated(network, time)
        else:
            conditions = Conditions.of(
                before_solving(network.after(network.operation.undo), time),
                demands=network.demands_at([time]),
                reservoir_heads=network.reservoir_heads_at([time]),
            )
        if time and any(leak.start > 0 or leak.end < math.inf for leak in network.leaks):
            leaks = tuple(replace(leak, start=leak.start - time, end=leak.end - time) for leak in network.leaks)
            network = replace(network, leaks=leaks)
        return cls(time, network, conditions)


def _simulated(network: Network, time: int) -> Conditions:
    stepper, reports = _run_up_to(network, Scenarios.of(network), time, 1, network.times.report_step)
    controls = stepper.timetable.controls.copy()
    on_pressure = (controls["node"] >= 0) & (controls["node"] < network.junction_count)
    controls["trigger"][on_pressure] = AT_TIME
    controls["value"][on_pressure] = -1  # This time never comes.
    stepper.timetable = stepper.timetable._replace(controls=controls)
    return _reported_conditions(stepper, reports)


def with_reports(network: Network, start: int, step: int) -> Network:
    return replace(network, times=replace(network.times, report_start=start, report_step=step))


def states_at(network: Network, scenario: Scenarios, start: int, count: int = 1, step: int | None = None) -> Conditions:
    """Return the conditions of one scenario at `count` times that are `step` apart.

    Statuses are as commanded, by the controls on pressure too.
    The scenario keeps the file's patterns, and its demand factors do not change.
    """
    return _reported_conditions(*_run_up_to(network, scenario, start, count, step or network.times.report_step))


def _run_up_to(network: Network, scenario: Scenarios, start: int, count: int, step: int) -> tuple[Stepper, Reports]:
    """Return a run that stands just before the first of its `count` report times."""
    network = with_reports(network, start, step)
    selection = Selection.of(network, (), (), ())
    stepper = Stepper(network, scenario, Stepping.of(network, start + (count - 1) * step), selection)
    reports = selection.new_reports(network, 1, count)
    if start:
        stepper.run(reports, 0, start - 1.0)
    return stepper, reports


def _reported_conditions(stepper: Stepper, reports: Reports) -> Conditions:
    """Finish the run, and read the state at each report time from its tape."""
    network = stepper.network
    scenario = stepper.scenarios
    times = stepper.stepping.times
    stepper.taping = True
    stepper.run(reports, 0, float(stepper.stepping.duration))
    statuses = np.tile(stepper.timetable.first_statuses, (len(times), 1))
    settings = []
    for leg in stepper.legs:  # With one scenario, each turn of the time loop is one step.
        reported = leg.steps["row"] >= 0
        rows = leg.steps["row"][reported, None]
        statuses[rows, stepper.timetable.switched_links] = leg.tape.statuses[reported, :, 0]
        settings.append(leg.tape.settings[reported, :, 0])
    speeds, valve_settings = np.split(np.concatenate(settings), [len(network.pumps)], axis=1)
    return Conditions(
        demands=torch.tensor(network.demands_at(times)) * scenario.demand_factors.values[:, 0],
        diameters=scenario.diameters,
        roughness=scenario.roughness,
        reservoir_heads=torch.tensor(network.reservoir_heads_at(times)),
        tank_levels=torch.from_numpy(reports.levels[0]),
        statuses=torch.from_numpy(statuses),
        pump_speeds=torch.tensor(speeds),
        valve_settings=torch.tensor(valve_settings),
    )


def peak_time(network: Network) -> int:
    """Return when the total demand is first at its highest: within the duration or, with none, within the longest
    pattern.
    """
    times = network.times
    names, bases = network.base_demands
    cycle = max(len(network.patterns[name]) if name else 1 for name in names) * times.pattern_step - 1
    moments = np.array(
        [0, *range(-times.pattern_start % times.pattern_step, (times.duration or cycle) + 1, times.pattern_step)]
    )
    totals = bases.maximum(0).sum(axis=0) @ np.array([network.pattern_at(name, moments) for name in names])
    return int(moments[totals.argmax()])
