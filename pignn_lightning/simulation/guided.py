"""A guided run: one through time that takes on each observed value, to tell the values that were not observed.

In data assimilation that is called direct insertion. A course is what a network carries from one time to the next:
the tanks' levels, and the links' statuses and settings.

At each time the run takes on the observed levels, and lets the file's controls act. A link that then differs from what
was observed is put right, and is held so, whatever its controls say, until the observation changes or is missing. A
link that agrees is left to its controls, which know better than the rows at what moment it switches.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from pignn_lightning.hydraulics.compiled import layout_of
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.network.elements import CLOSED, OPEN, Demand
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.compiled import volume_at
from pignn_lightning.simulation.kernels.tape import Tape
from pignn_lightning.simulation.kernels.timetable import NO_PATTERN
from pignn_lightning.simulation.moment import with_reports
from pignn_lightning.simulation.pump_controls import adjusted_links, starting_speeds
from pignn_lightning.simulation.scenarios import Scenarios, Series
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.stepper import Stepper
from pignn_lightning.simulation.timeline import Timeline

_STEPS_AT_ONCE = 256  # It bounds the memory of the tape.


@dataclass(frozen=True)
class GuidedSettings:
    """The numbers of a guided run. Both are by judgement."""

    #: The residual at which a step counts as solved. It leaves an error far under the noise of any reading.
    tolerance: float = 1e-6
    #: An observed speed or setting within this share of the run's agrees with it, as a rounded one would.
    setting_tolerance: float = 1e-3


_SETTINGS = GuidedSettings()


class Course(NamedTuple):
    """What a network carries from one time to the next. Arrays are [times, columns], and NaN where it is not known."""

    levels: Array  # [tanks]
    links: Array  # the links that `statuses` has a column for, in rising order
    statuses: Array
    settings: Array  # [pumps and valves]


def guided_course(
    network: Network,
    times: Array,
    observed: Course,
    demands: Mapping[int, Array],
    heads: Mapping[int, Array],
    idle_flows: Array,
) -> Course:
    """Fill the gaps of `observed`, which must have a column for every link that the file switches.

    The run starts from the file's time zero, and takes on each observed value at its time, so nothing depends on a
    later one. Where everything is observed, it does not run at all. `demands`, by junction, and `heads`, by
    reservoir, replace the file's: each value holds until the next time. A pump that delivers no more than its entry in
    `idle_flows` agrees with an observation that it is off.
    """
    course = Course(observed.levels.copy(), observed.links, observed.statuses.copy(), observed.settings.copy())
    times = times.clip(min=0)
    wanted = _incomplete(network, observed)
    if not wanted.any():
        return course
    run = _GuidedRun(network, times, observed, course, demands, heads, idle_flows)
    guided = np.isfinite(np.hstack([observed.levels, observed.statuses, observed.settings])).any(axis=1)
    stops = [*np.flatnonzero(guided), len(times)]
    ends = np.append(times, times[-1] + 1)
    if wanted[: stops[0] + 1].any():
        run.go_until(ends[stops[0]])
    for row, following in pairwise(stops):
        if wanted[row : following + 1].any():
            run.take_on(row, ends[following], may_hold=following == row + 1)
            run.go_until(ends[following])
    return course


def stepping_at(
    network: Network, times: Array, demands: Mapping[int, Array], heads: Mapping[int, Array]
) -> tuple[Network, Scenarios]:
    """Return a network and its scenario, whose run has a step at each of the times, with these demands and heads."""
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
    patterned = [pump.link for pump in network.pumps if pump.pattern]
    statuses = observed.statuses[:, np.isin(observed.links, [*network.operation.links, *patterned])]
    settings = observed.settings[:, np.isin(network.adjustable_links, list(adjusted_links(network)))]
    return np.isnan(np.hstack([observed.levels, statuses, settings])).any(axis=1)


class _Moment(NamedTuple):
    """The state of a run before the controls of a step act."""

    levels: Array  # [tanks]
    statuses: Array  # [links of the course]
    settings: Array  # [pumps and valves]


class _GuidedRun:
    """One scenario of the time loop, which has a step at each of the times. It fills the gaps of `course`."""

    def __init__(
        self,
        network: Network,
        times: Array,
        observed: Course,
        course: Course,
        demands: Mapping[int, Array],
        heads: Mapping[int, Array],
        idle_flows: Array,
    ) -> None:
        end = int(times[-1]) + 1  # The run never ends, so that its last step can be taken again.
        network = with_reports(network, end, network.times.report_step)
        network, scenario = stepping_at(network, times, demands, heads)
        never = torch.full((1, 1), math.inf).double()
        outages = dict.fromkeys(observed.links.tolist(), never)  # They make the loop record these links' statuses.
        scenario = replace(scenario, closures=outages, reopenings=outages)
        selection = Selection.of(network, (), (), ())
        self.network = network
        self.times = times
        self.observed = observed
        self.course = course
        self.idle_flows = idle_flows
        self.stepper = Stepper(
            network, scenario, Stepping.of(network, end, _SETTINGS.tolerance), selection, taping=True
        )
        self.reports = selection.new_reports(network, 1, 1)
        self.own_timetable = self.stepper.timetable
        self.tape_columns = np.searchsorted(self.own_timetable.switched_links, observed.links)
        self.pump_links = np.array([pump.link for pump in network.pumps], dtype=np.int64)
        self.pump_columns = np.searchsorted(observed.links, self.pump_links)
        self.device_links = np.array(network.adjustable_links, dtype=np.int64)
        self.devices = layout_of(network).devices.of_link[self.device_links]
        self.held_statuses = np.full(len(observed.links), np.nan)  # NaN marks a link that is left to its controls.
        self.held_settings = np.full(len(self.devices), np.nan)

    def take_on(self, row: int, until: float, may_hold: bool) -> None:
        """Move the clock to that row's time, and set what was observed then. The next observation is at `until`."""
        time = self.times[row]
        statuses = self.observed.statuses[row]
        settings = self.observed.settings[row]
        has_jumped = self.stepper.progress.times[0] != time or until == time
        if self.stepper.progress.times[0] == 0 < time:  # The first step sets the loop up.
            self.stepper.run(self.reports, 0, 0.0)
            self.stepper.legs.clear()
        keeps_status = may_hold & (self.held_statuses == statuses)
        keeps_status[self.pump_columns] &= self.own_timetable.pumps["speed_pattern"] == NO_PATTERN
        keeps_setting = may_hold & np.isfinite(self.held_settings)
        self._hold(np.where(keeps_status, statuses, np.nan), np.where(keeps_setting, settings, np.nan))
        moment = self._moment(time)
        moment = moment._replace(levels=_overlaid(moment.levels, self.observed.levels[row]))
        if has_jumped:
            moment = self._put_right(row, moment, statuses, settings, moment.settings)
        self._move_to(time, moment._replace(settings=_overlaid(moment.settings, self.held_settings)))
        if until == time:
            return

        self.stepper.run(self.reports, 0, float(time))
        tape = self.stepper.legs[0].tape
        wrong_statuses, wrong_settings = self._contradicted(row, tape)
        if not (wrong_statuses.any() or wrong_settings.any()):
            return
        self.stepper.legs.clear()
        statuses = _overlaid(self.held_statuses, np.where(wrong_statuses, statuses, np.nan))
        settings = _overlaid(self.held_settings, np.where(wrong_settings, settings, np.nan))
        self._move_to(time, self._put_right(row, moment, statuses, settings, tape.settings[0, :, 0]))
        if may_hold:
            self._hold(statuses, settings)

    def go_until(self, end: float) -> None:
        """Take the steps before `end`, and fill the gaps of their rows."""
        stepper = self.stepper
        self._fill_gaps()
        while stepper.progress.times[0] < end:
            time = stepper.progress.times[0]
            stepper.run(self.reports, 0, min(end - 0.5, time + _STEPS_AT_ONCE * self.network.times.step))
            self._fill_gaps()

    def _fill_gaps(self) -> None:
        """Fill the rows that the steps on the tape pass. With one scenario, each turn of the tape is a step."""
        course = self.course
        for leg in self.stepper.legs:
            taken = leg.steps["time"]
            if not len(taken):
                continue
            rows = np.arange(np.searchsorted(self.times, taken[0]), np.searchsorted(self.times, taken[-1], "right"))
            turns = np.searchsorted(taken, self.times[rows], "right") - 1
            found = leg.tape.levels, leg.tape.statuses[:, self.tape_columns], leg.tape.settings
            for values, taped in zip((course.levels, course.statuses, course.settings), found, strict=True):
                values[rows] = _overlaid(taped[turns, :, 0], values[rows])
        self.stepper.legs.clear()
        self.stepper.events.clear()

    def _contradicted(self, row: int, tape: Tape) -> tuple[Array, Array]:
        """Mark the observed statuses and settings of a row that differ from those of the first step on the tape."""
        statuses = self.observed.statuses[row]
        settings = self.observed.settings[row]
        wrong_statuses = np.isfinite(statuses) & (statuses != tape.statuses[0, self.tape_columns, 0])
        is_idle = tape.flows[0, self.pump_links, 0] <= self.idle_flows
        wrong_statuses[self.pump_columns] &= ~(is_idle & (statuses[self.pump_columns] == CLOSED))
        differs = np.abs(settings - tape.settings[0, :, 0]) > _SETTINGS.setting_tolerance * np.abs(settings)
        return wrong_statuses, differs

    def _put_right(self, row: int, moment: _Moment, statuses: Array, settings: Array, controlled: Array) -> _Moment:
        """Return the moment with these statuses and settings, where they are not NaN.

        A pump that must run keeps the speed that the controls have left it, which is its entry in `controlled`. If they
        have stopped it, it keeps the speed of the row before or, if it was off then, starts as they would start it.
        """
        pumps = len(self.pump_links)
        course = self.course
        speeds = starting_speeds(self.network, moment.levels[None])[0]
        if row:
            earlier = course.settings[row - 1, :pumps]
            was_running = (course.statuses[row - 1, self.pump_columns] == OPEN) & (earlier > 0)
            speeds = np.where(was_running, earlier, speeds)
        speeds = np.where(controlled[:pumps] > 0, controlled[:pumps], speeds)
        must_run = np.flatnonzero((statuses[self.pump_columns] == OPEN) & ~(settings[:pumps] > 0))
        settings = _overlaid(moment.settings, settings)
        settings[must_run] = speeds[must_run]
        course.settings[row, must_run] = _overlaid(speeds[must_run], self.observed.settings[row, must_run])
        return _Moment(moment.levels, _overlaid(moment.statuses, statuses), settings)

    def _hold(self, statuses: Array, settings: Array) -> None:
        """Rewrite the file's actions so that they leave these statuses and settings, where those are not NaN.

        A pump that is held on or off still takes the speeds that its controls give.
        """
        same_statuses = np.array_equal(statuses, self.held_statuses, equal_nan=True)
        if same_statuses and np.array_equal(settings, self.held_settings, equal_nan=True):
            return
        self.held_statuses = statuses
        self.held_settings = settings
        status_of, setting_of = np.full((2, len(self.network.link_names)), np.nan)
        status_of[self.observed.links] = statuses
        setting_of[self.device_links] = settings
        actions = self.own_timetable.actions.copy()
        held = status_of[actions["link"]]
        would_stop = (actions["status"] == CLOSED) & (held > CLOSED)
        drops_setting = would_stop | np.isfinite(setting_of[actions["link"]])
        actions["setting"][drops_setting] = np.nan
        actions["margin"][drops_setting] = 0.0
        actions["status"] = _overlaid(actions["status"], held)
        pumps = self.own_timetable.pumps.copy()
        is_held = np.isfinite(status_of[self.pump_links]) | np.isfinite(setting_of[self.pump_links])
        pumps["speed_pattern"][is_held] = NO_PATTERN
        self.stepper.timetable = self.stepper.timetable._replace(actions=actions, pumps=pumps)

    def _moment(self, time: float) -> _Moment:
        stepper = self.stepper
        settings = stepper.timetable.first_settings if time == 0 else stepper.work.devices[self.devices, at.SETTING, 0]
        return _Moment(stepper.work.levels[:, 0].copy(), stepper.progress.commands[self.observed.links, 0], settings)

    def _move_to(self, time: float, moment: _Moment) -> None:
        network = self.network
        stepper = self.stepper
        work = stepper.work
        progress = stepper.progress
        progress.times[0] = time
        for number in np.flatnonzero(moment.levels != work.levels[:, 0]):
            tank = network.tanks[number]
            level = moment.levels[number]
            work.levels[number, 0] = level
            progress.tank_volumes[number, 0] = volume_at(network, tank, level)
            work.heads[tank.node, 0] = level + network.elevations[tank.node] - work.summary[at.DATUM, 0]
        progress.commands[self.observed.links, 0] = moment.statuses
        progress.statuses[self.observed.links, 0] = moment.statuses
        work.devices[self.devices, at.SETTING, 0] = moment.settings
        stepper.timetable = stepper.timetable._replace(first_settings=moment.settings)  # Only time zero reads these.


def _overlaid(values: Array, others: Array) -> Array:
    """Return `others`, with `values` in its gaps."""
    return np.where(np.isnan(others), values, others)


def _own(name: str) -> str:
    """Return a name for a pattern of ours. No pattern of a file has a semicolon in its name."""
    return f";{name}"


def _patterned(
    network: Network, demands: Mapping[int, Array], heads: Mapping[int, Array]
) -> tuple[Network, dict[str, Array]]:
    """Return a network in which each given demand and head follows a pattern of its own, and their values."""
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
