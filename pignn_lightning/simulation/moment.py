"""The network at one moment of its run through time, as the inputs of a steady state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.start import before_solving
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.gradients import conditions_of, split_states
from pignn_lightning.simulation.kernels.timetable import AT_TIME
from pignn_lightning.simulation.scenarios import Scenarios
from pignn_lightning.simulation.stepper import Selection, Stepper, Stepping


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
        """A file with no duration keeps its own levels and statuses; only its patterns move on."""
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
    network = with_reports(network, time, network.times.report_step)
    scenario, selection = Scenarios.of(network), Selection.of(network, (), (), ())
    stepper = Stepper(network, scenario, Stepping.of(network, time), selection)
    reports = selection.new_reports(network, 1, 1)
    stepper.run(reports, 0, time - 1.0)
    controls = stepper.timetable.controls.copy()
    on_pressure = (controls["node"] >= 0) & (controls["node"] < network.junction_count)
    controls["trigger"][on_pressure], controls["value"][on_pressure] = AT_TIME, -1
    stepper.timetable, stepper.trace = stepper.timetable._replace(controls=controls), []
    stepper.run(reports, 0, float(time))
    steps, states = stepper.trace[0]
    return conditions_of(network, scenario, steps, split_states(network, states)[3:])


def with_reports(network: Network, start: int, step: int) -> Network:
    return replace(network, times=replace(network.times, report_start=start, report_step=step))


def states_at(network: Network, scenario: Scenarios, start: int, count: int = 1, step: int | None = None) -> Conditions:
    """Of one scenario, at `count` times `step` apart. Statuses are as commanded, by the controls on pressure too."""
    network = with_reports(network, start, step or network.times.report_step)
    stepping, selection = (
        Stepping.of(network, start + (count - 1) * network.times.report_step),
        Selection.of(network, (), (), ()),
    )
    stepper, reports = Stepper(network, scenario, stepping, selection), selection.new_reports(network, 1, count)
    if start:
        stepper.run(reports, 0, start - 1.0)
    stepper.trace = []
    stepper.run(reports, 0, float(stepping.duration))
    steps, states = map(np.concatenate, zip(*stepper.trace, strict=True))
    reported = steps["row"] >= 0
    return conditions_of(network, scenario, steps[reported], split_states(network, states[reported])[3:])


def peak_time(network: Network) -> int:
    """When the total demand is first at its highest: within the duration or, with none, within the longest pattern."""
    times, (names, bases) = network.times, network.base_demands
    cycle = max(len(network.patterns[name]) if name else 1 for name in names) * times.pattern_step - 1
    moments = np.array(
        [0, *range(-times.pattern_start % times.pattern_step, (times.duration or cycle) + 1, times.pattern_step)]
    )
    totals = bases.maximum(0).sum(axis=0) @ np.array([network.pattern_at(name, moments) for name in names])
    return int(moments[totals.argmax()])
