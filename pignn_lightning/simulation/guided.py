"""A guided run: one through time that takes on each observed value, to tell the values that were not observed.

In data assimilation that is called direct insertion. A course is what a network carries from one time to the next:
the tanks' levels, and the links' statuses and settings.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from pignn_lightning.hydraulics.compiled import layout_of
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.network.elements import CLOSED, Demand
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action
from pignn_lightning.network.pump_speeds import FULL_SPEED, speeds_when_opened
from pignn_lightning.simulation.compiled import volume_at
from pignn_lightning.simulation.moment import with_reports
from pignn_lightning.simulation.scenarios import Scenarios, Series
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.stepper import Stepper
from pignn_lightning.simulation.timeline import Timeline

_STEPS_AT_ONCE = 256  # It bounds the memory of the tape.
_TOLERANCE = 1e-6  # It is the solver's, and leaves an error far under the noise of any reading.


class Course(NamedTuple):
    """What a network carries from one time to the next. Arrays are [times, columns], and NaN where it is not known."""

    levels: Array  # [tanks]
    links: Array  # the links that `statuses` has a column for, in rising order
    statuses: Array
    settings: Array  # [pumps and valves]


def guided_course(
    network: Network, times: Array, observed: Course, demands: Mapping[int, Array], heads: Mapping[int, Array]
) -> Course:
    """Fill the gaps of `observed`, which must have a column for every link that the file switches.

    The run starts from the file's time zero, and takes on each observed value at its time, so nothing depends on a
    later one. Where everything is observed, it does not run at all. `demands`, by junction, and `heads`, by
    reservoir, replace the file's: each value holds until the next time.
    """
    course = Course(observed.levels.copy(), observed.links, observed.statuses.copy(), observed.settings.copy())
    times = times.clip(min=0)
    wanted = _incomplete(network, observed)
    if not wanted.any():
        return course
    run = _GuidedRun(network, times, observed, demands, heads)
    guided = np.isfinite(np.hstack([observed.levels, observed.statuses, observed.settings])).any(axis=1)
    stops = [*np.flatnonzero(guided), len(times)]
    ends = np.append(times, times[-1] + 1)
    if wanted[: stops[0] + 1].any():
        run.go_until(ends[stops[0]], course)
    for row, following in pairwise(stops):
        if wanted[row : following + 1].any():
            run.take_on(row)
            run.go_until(ends[following], course)
    return course


def stepping_at(
    network: Network, times: Array, demands: Mapping[int, Array], heads: Mapping[int, Array]
) -> tuple[Network, Scenarios]:
    """A network and its scenario, whose run has a step at each of the times, with these demands and heads."""
    network, series = _patterned(network, demands, heads)
    series["times"] = np.ones(len(times))  # The time loop takes a step wherever a pattern has a row.
    network = replace(network, patterns={**network.patterns, **{_own(name): (1.0,) for name in series}})
    moments = torch.tensor(times[None], dtype=torch.float64)
    patterns: dict[str, Series] = {
        _own(name): Timeline(moments, torch.tensor(each)[None, :, None]) for name, each in series.items()
    }
    return network, replace(Scenarios.of(network), patterns=patterns)


def _incomplete(network: Network, observed: Course) -> Array:
    """Mark the times at which a level is missing, or a status or setting that the file changes through time."""
    operation = network.operation
    actions = [control.action for control in operation.controls]
    actions += [action for rule in operation.rules for action in (*rule.then, *rule.otherwise)]
    patterned = {pump.link for pump in network.pumps if pump.pattern}
    adjusted = patterned | {action.link for action in actions if _adjusts(network, action)}
    statuses = observed.statuses[:, np.isin(observed.links, [*operation.links, *patterned])]
    settings = observed.settings[:, np.isin(network.adjustable_links, list(adjusted))]
    return np.isnan(np.hstack([observed.levels, statuses, settings])).any(axis=1)


def _adjusts(network: Network, action: Action) -> bool:
    """Whether an action gives a speed or a setting that the link's status would not tell."""
    at_full_speed = any(pump.link == action.link and pump.speed in (0, FULL_SPEED) for pump in network.pumps)
    return action.setting is not None and not (at_full_speed and action.setting in (0, FULL_SPEED))


class _GuidedRun:
    """One scenario of the time loop, which has a step at each of the times."""

    def __init__(
        self, network: Network, times: Array, observed: Course, demands: Mapping[int, Array], heads: Mapping[int, Array]
    ) -> None:
        end = int(times[-1])
        network = with_reports(_unswitched(network, observed), end, network.times.report_step)
        network, scenario = stepping_at(network, times, demands, heads)
        never = torch.full((1, 1), math.inf).double()
        outages = dict.fromkeys(observed.links.tolist(), never)  # They make the loop record these links' statuses.
        scenario = replace(scenario, closures=outages, reopenings=outages)
        selection = Selection.of(network, (), (), ())
        self.network = network
        self.times = times
        self.observed = observed
        self.stepper = Stepper(network, scenario, Stepping.of(network, end, _TOLERANCE), selection, taping=True)
        self.reports = selection.new_reports(network, 1, 1)
        self.columns = np.searchsorted(self.stepper.timetable.switched_links, observed.links)

    def take_on(self, row: int) -> None:
        """Move the clock to that row's time, and set what was observed then."""
        network = self.network
        observed = self.observed
        stepper = self.stepper
        work = stepper.work
        progress = stepper.progress
        devices = layout_of(network).devices.of_link
        if progress.times[0] == 0 < self.times[row]:  # The first step sets the loop up.
            stepper.run(self.reports, 0, 0.0)
        progress.times[0] = self.times[row]
        for number in np.flatnonzero(np.isfinite(observed.levels[row])):
            tank = network.tanks[number]
            level = observed.levels[row, number]
            work.levels[number, 0] = level
            progress.tank_volumes[number, 0] = volume_at(network, tank, level)
            work.heads[tank.node, 0] = level + network.elevations[tank.node] - work.summary[at.DATUM, 0]
        for link, status in zip(observed.links, observed.statuses[row], strict=True):
            if math.isfinite(status):
                progress.commands[link, 0] = progress.statuses[link, 0] = status
        links = network.adjustable_links
        timetable = stepper.timetable
        settings = timetable.first_settings if self.times[row] == 0 else work.devices[devices[links], at.SETTING, 0]
        settings = np.where(np.isnan(observed.settings[row]), settings, observed.settings[row])
        settings = speeds_when_opened(settings, network.is_pump[links] & (progress.statuses[links, 0] != CLOSED))
        work.devices[devices[links], at.SETTING, 0] = settings
        stepper.timetable = timetable._replace(first_settings=settings)  # The loop reads these at time zero only.

    def go_until(self, end: float, course: Course) -> None:
        """Take the steps before `end`, and fill the gaps of their rows."""
        stepper = self.stepper
        while stepper.progress.times[0] < end:
            time = stepper.progress.times[0]
            stepper.run(self.reports, 0, min(end - 0.5, time + _STEPS_AT_ONCE * self.network.times.step))
            for leg in stepper.legs:  # With one scenario, each turn of the loop is a step.
                taken = leg.steps["time"]
                if not len(taken):
                    continue
                rows = np.arange(np.searchsorted(self.times, taken[0]), np.searchsorted(self.times, taken[-1], "right"))
                turns = np.searchsorted(taken, self.times[rows], "right") - 1
                found = leg.tape.levels, leg.tape.statuses[:, self.columns], leg.tape.settings
                for values, taped in zip((course.levels, course.statuses, course.settings), found, strict=True):
                    values[rows] = np.where(np.isnan(values[rows]), taped[turns, :, 0], values[rows])
            stepper.legs.clear()
            stepper.events.clear()


def _own(name: str) -> str:
    """Return a name for a pattern of ours. No pattern of a file has a semicolon in its name."""
    return f";{name}"


def _patterned(
    network: Network, demands: Mapping[int, Array], heads: Mapping[int, Array]
) -> tuple[Network, dict[str, Array]]:
    """A network in which each given demand and head follows a pattern of its own, and those patterns' values."""
    multiplier = network.demand_multiplier
    categories = [
        Demand(each.junction, each.base * multiplier, each.pattern)
        for each in network.categories
        if each.junction not in demands
    ]
    categories += [Demand(junction, 1.0, _own(f"demand {junction}")) for junction in demands]
    reservoirs = tuple(
        replace(each, head=1.0, pattern=_own(f"head {number}")) if number in heads else each
        for number, each in enumerate(network.reservoirs)
    )
    series = {f"demand {junction}": values for junction, values in demands.items()}
    series |= {f"head {number}": values for number, values in heads.items()}
    return replace(network, categories=tuple(categories), reservoirs=reservoirs, demand_multiplier=1.0), series


def _unswitched(network: Network, observed: Course) -> Network:
    """Return the network without the actions and speed patterns that would undo what is observed at every time."""
    always = set(observed.links[np.isfinite(observed.statuses).all(axis=0)].tolist())
    set_always = {
        link
        for link, each in zip(network.adjustable_links, observed.settings.T, strict=True)
        if np.isfinite(each).all()
    }

    def acts(action: Action) -> bool:
        return action.link not in (set_always if _adjusts(network, action) else always)

    operation = replace(
        network.operation,
        controls=tuple(control for control in network.operation.controls if acts(control.action)),
        rules=tuple(
            replace(rule, then=tuple(filter(acts, rule.then)), otherwise=tuple(filter(acts, rule.otherwise)))
            for rule in network.operation.rules
        ),
    )
    pumps = tuple(replace(pump, pattern=None) if pump.link in set_always else pump for pump in network.pumps)
    return replace(network, operation=operation, pumps=pumps)
