"""The result of a search for leaks, as tables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.alarms import Alarm
from pignn_lightning.studies.leakage.detection import THRESHOLD, LeakDetector
from pignn_lightning.studies.leakage.history import FilterHistory
from pignn_lightning.studies.leakage.signatures import least_found
from pignn_lightning.studies.measurements.moments import date_at
from pignn_lightning.studies.measurements.record import Floats, Indices, Record

CONFIDENCE = 0.9
TIMES = "start", "alarm", "end"  # the columns that hold times
_LEAK_COLUMNS = {
    "leak": int,
    "pipe": str,
    "start": float,
    "alarm": float,
    "end": float,
    "kind": str,
    "flow": float,
    "volume": float,
    "probability": float,
    "search_pipes": int,
    "search_length": float,
    "pipe_at_alarm": str,
}
_CANDIDATE_COLUMNS = {"leak": int, "pipe": str, "probability": float, "length": float}
_CHANGE_COLUMNS = {"start": float, "change": str, "kind": str, "name": str}


@dataclass(frozen=True)
class Leaks:
    """Data frames in SI units. Times are dates if the tables had any, and otherwise seconds from time zero.

    Attributes:
        leaks: a row for each leak, in the order of the alarms, with the columns of docs/engineering/leaks.md.
        candidates: for each `leak`, the fewest pipes that hold it with 90 % probability, from the likeliest on: each
            `pipe` with its `probability` and `length`.
        flows: each leak's flow through time, in a column that is named by its number.
        changes: what else was seen, and was not taken for a new leak: its `start`, the `change` in a word, and the
            `kind` and `name` of the thing that changed.
        detectable: by pipe, about the least sudden leak that the record's last day would have shown.
        evidence: through time, the evidence for something new, as a multiple of what an alarm needs.
        notes: what had to be assumed.
        warnings: why leaks may have been missed.
    """

    leaks: pd.DataFrame
    candidates: pd.DataFrame
    flows: pd.DataFrame
    changes: pd.DataFrame
    detectable: pd.Series
    evidence: pd.Series
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def findings_of(detector: LeakDetector, notes: list[str], warnings: list[str]) -> Leaks:
    """The tables of a finished search, with times in seconds."""
    history = detector.history
    network = detector.kalman.unknowns.network
    times = pd.Index(history.times[history.first :], name="time")
    alarms = [alarm for alarm in detector.alarms if alarm.outflow.sign > 0]
    leaks = []
    candidates = []
    flows = {}
    for number, alarm in enumerate(alarms, start=1):
        chances = alarm.place.probabilities
        order = np.argsort(-chances, kind="stable")
        pipes = order[: np.searchsorted(np.cumsum(chances[order]), CONFIDENCE) + 1]
        candidates += [(number, network.link_names[pipe], chances[pipe], network.lengths[pipe]) for pipe in pipes]
        course = _Course(history, alarm)
        flows[number] = course.flows[history.first :]
        leaks.append(
            (
                number,
                network.link_names[pipes[0]],
                course.start(),
                history.periods[alarm.raised].known_at,
                np.nan if alarm.repaired is None else history.periods[alarm.repaired].first,
                "sudden" if course.is_sudden() else "growing",
                course.last_flow(),
                course.volume(),
                chances[pipes[0]],
                len(pipes),
                network.lengths[pipes].sum(),
                network.link_names[alarm.first_place.probabilities.argmax()],
            )
        )
    return Leaks(
        _frame(leaks, _LEAK_COLUMNS),
        _frame(candidates, _CANDIDATE_COLUMNS),
        pd.DataFrame(flows, index=times),
        _frame(_changes(detector, alarms), _CHANGE_COLUMNS),
        _detectable(history),
        pd.Series(detector.evidence[history.first :] / THRESHOLD, index=times, name="evidence"),
        tuple(notes),
        tuple(warnings),
    )


def dated(found: Leaks, record: Record) -> Leaks:
    """The same result with dates in place of seconds, if the record has them."""
    if (start := record.start) is None:
        return found

    def dates(seconds: Any) -> pd.DatetimeIndex:
        return pd.DatetimeIndex([None if np.isnan(each) else date_at(start, each) for each in seconds], tz=start.tzinfo)

    times = dates(found.flows.index).rename("time")
    return replace(
        found,
        leaks=found.leaks.assign(**{name: dates(found.leaks[name]) for name in TIMES}),
        flows=found.flows.set_axis(times),
        changes=found.changes.assign(start=dates(found.changes["start"])),
        evidence=found.evidence.set_axis(times),
    )


def _frame(rows: list[Any], columns: dict[str, type]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)


class _Course:
    """A leak's flow in every period."""

    def __init__(self, history: FilterHistory, alarm: Alarm) -> None:
        self.history = history
        self.alarm = alarm
        numbers, flows = alarm.course()
        self.flows: Floats = np.zeros(len(history.periods))
        self.flows[numbers] = flows.clip(min=0)
        self.stop = len(self.flows) if alarm.repaired is None else max(alarm.repaired, alarm.onset + 1)
        self.flows[self.stop :] = 0
        self.onset = self._onset()

    def _onset(self) -> int:
        """A leak that had hardly shown before a gap in the record is taken to have begun in the gap."""
        onset = self.alarm.onset
        for after in onset + 1 + np.flatnonzero(np.diff(self.history.times[onset : self.stop]) >= DAY):
            if self.flows[:after].max() < 0.1 * np.median(self._day_from(int(after))):
                onset = int(after)
        return onset

    def _day_from(self, first: int) -> Floats:
        times = self.history.times
        return self.flows[first : min(np.searchsorted(times, times[first] + DAY), self.stop)]

    def last_flow(self) -> float:
        """The median of its last day, which leaves out the periods in which it ran for only a part."""
        times = self.history.times
        numbers = np.arange(self.onset, self.stop)
        numbers = numbers[self.flows[numbers] >= 0.1 * self.flows[numbers].max()]  # a repair may be dated late
        return float(np.median(self.flows[numbers[times[numbers] > times[numbers[-1]] - DAY]]))

    def is_sudden(self) -> bool:
        """Whether it had over half of its last flow in its first day. Of a young leak, the alarm is the judge."""
        times = self.history.times
        onset = self.onset
        if times[self.stop - 1] - times[onset] < 2 * DAY:
            return self.alarm.sudden
        return float(np.median(self._day_from(onset))) > 0.6 * self.last_flow()

    def start(self) -> int:
        """A sudden leak's first period has the share of its flow for which it ran."""
        history = self.history
        onset = self.onset
        if not self.alarm.sudden or (full := np.median(self._day_from(onset))) <= 0:
            return history.periods[onset].first
        numbers: Indices = np.arange(self.alarm.outflow.born, min(onset + 2, self.stop))
        shares = (self.flows[numbers] / full).clip(0, 1)
        first = int((shares > 0.3).argmax())
        period = history.periods[numbers[first]]
        return period.first + round((1 - shares[first]) * (period.last - period.first) / 60) * 60

    def volume(self) -> float:
        """From the first reading that shows it to the last, through any gaps."""
        since = np.maximum(self.history.times[:-1], self.start())
        return float(self.flows[1:] @ (self.history.times[1:] - since).clip(min=0))


def _changes(detector: LeakDetector, leaks: list[Alarm]) -> list[tuple[int, str, str, str]]:
    """Of the jumps and drifts of one thing, only the first of each kind is listed."""
    periods = detector.history.periods
    unknowns = detector.kalman.unknowns
    rows = list[tuple[int, str, str, str]]()
    numbers = {id(alarm): str(number) for number, alarm in enumerate(leaks, start=1)}
    seen = set[tuple[str, int]]()
    for change in detector.changes:
        start = periods[change.onset].first
        if change.subject is None:
            rows.append((start, change.kind, "", ""))
        elif change.kind == "widening":
            if number := numbers.get(id(detector.alarms[change.subject])):
                rows.append((start, change.kind, "leak", number))
        elif (change.kind, change.subject) not in seen:
            seen.add((change.kind, change.subject))
            rows.append((start, change.kind, *unknowns.name_of(change.subject)))
    for alarm in detector.alarms:
        if alarm.outflow.sign < 0:
            pipe = unknowns.network.link_names[alarm.place.probabilities.argmax()]
            rows.append((periods[alarm.onset].first, "fall", "pipe", pipe))
    return sorted(rows)


def _detectable(history: FilterHistory) -> pd.Series:
    """The least leak that would show in each pipe. It is infinite where no gauge would feel the whole demand."""
    network = history.unknowns.network
    least = least_found(history, THRESHOLD)
    least[least > max(history.unknowns.usual_demand, np.quantile(least, 0.1, method="lower"))] = np.inf
    at_nodes = np.pad(least, (0, len(network.node_names) - len(least)), constant_values=np.inf)
    pipes = np.flatnonzero(network.is_pipe)
    with np.errstate(divide="ignore"):
        flows = 2 / (1 / at_nodes[network.starts[pipes]] + 1 / at_nodes[network.ends[pipes]])
    return pd.Series(flows, pd.Index([network.link_names[pipe] for pipe in pipes], name="pipe"), name="detectable")
