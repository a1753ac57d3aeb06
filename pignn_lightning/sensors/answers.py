"""A trained estimator's answers for a record of measurements."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import binom

from pignn_lightning.errors import InputError, printable
from pignn_lightning.hydraulics.conditions import COLUMNS, column_names
from pignn_lightning.sensors.envelope import INPUTS, Outside
from pignn_lightning.sensors.estimator import TRAINED_ON, LearnedEstimator, samples_at_once
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.settings import ENVELOPE
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.operation import observed_course
from pignn_lightning.studies.measurements.record import Floats, Record, Sensor
from pignn_lightning.wording import agreeing, counted, joined, named

_MOST_ROWS = 1024  # At most this many rows are answered and written at a time.

METHOD = (
    f"The model learned from {TRAINED_ON}, so its answers hold only as far as the file and its training scenarios are "
    "true to the real network. It is given the exact solution of the file's own state in each row, and its answers get "
    "no further help from the exact solver."
)


class AnsweredRows(NamedTuple):
    """These are the answers for some rows, in SI units. A row that is not `answered` holds NaN."""

    rows: slice
    heads: Floats  # [rows, nodes]
    spreads: Floats  # [rows, nodes]
    leak_probabilities: Floats  # [rows, pipes]
    answered: NDArray[np.bool_]  # [rows]: whether the file's state converged, which the model starts from
    familiar: NDArray[np.bool_]  # [rows]: whether the readings and inputs lie within what the model was trained on


class Answers:
    """These are a model's answers, a block of rows at a time. The record's sensors are matched to the model's at once.

    `leak_chance` is the share of the model's training samples that had a leak.
    """

    def __init__(self, estimator: LearnedEstimator, record: Record, leak_chance: float) -> None:
        self.estimator = estimator
        self.layout = estimator.layout
        self.record = record
        self.leak_chance = leak_chance
        network = self.layout.network
        self.readings = _matched(self.layout, record)
        self.inputs = RowInputs.of(network, record)
        self.given = _given_states(self.layout, record)
        self.pipes = np.flatnonzero(network.is_pipe)
        self.pipe_names = [network.link_names[pipe] for pipe in self.pipes]
        self.unanswered = 0
        # For each cause of `Outside`, these count the rows that it has marked, in all and in each of its columns.
        self._marked_rows: Counter[str] = Counter()
        self._marked_columns: defaultdict[str, Counter[int]] = defaultdict(Counter)

    def blocks(self) -> Iterator[AnsweredRows]:
        """Yield the answers in order. Go through them once, before reading `notes`, `warnings` and `failure`."""
        size = min(samples_at_once(self.layout), _MOST_ROWS)
        for first in range(0, len(self.record), size):
            yield self._block(slice(first, first + size))

    def _block(self, rows: slice) -> AnsweredRows:
        network = self.layout.network
        known = self.inputs.conditions(rows)
        readings = torch.from_numpy(self.readings[rows])
        seen = self.layout.observe(readings, known, torch.from_numpy(self.given[rows]))
        belief = self.estimator.answer(seen)
        outside = self.estimator.envelope(seen)
        self._count(outside)
        heads = np.tile(network.elevations, (len(seen), 1))
        spreads = np.zeros_like(heads)
        tanks = [tank.node for tank in network.tanks]
        heads[:, : network.junction_count] = belief.heads
        spreads[:, : network.junction_count] = belief.spreads
        heads[:, [reservoir.node for reservoir in network.reservoirs]] = known.reservoir_heads.numpy()
        heads[:, tanks] += known.tank_levels.numpy()
        unmeasured = [PriorDeviations.level_share * (tank.maximum - tank.minimum) for tank in network.tanks]
        spreads[:, tanks] = np.where(self.inputs.measured_levels[rows], 0.0, unmeasured)
        leaks = belief.leak_probabilities.double().numpy()[:, self.pipes]
        answered = seen.solved.numpy() & np.isfinite(heads + spreads).all(axis=1)
        for values in (heads, spreads, leaks):
            values[~answered] = np.nan
        self.unanswered += int((~answered).sum())
        return AnsweredRows(rows, heads, spreads, leaks, answered, ~outside.anything.numpy())

    def _count(self, outside: Outside) -> None:
        for cause, marks in outside.by_cause.items():
            self._marked_rows[cause] += int(marks.any(dim=1).sum())
            self._marked_columns[cause].update(marks.nonzero()[:, 1].tolist())

    @property
    def notes(self) -> list[str]:
        notes = [*self.record.notes, *self.inputs.notes]
        silent = np.flatnonzero(np.isnan(self.readings).all(axis=0))
        absent = [printable(self.layout.sensors[column].name) for column in silent]
        if absent:
            verb = agreeing(len(absent), "has no readings, so it counts", "have no readings, so they count")
            notes.append(f"The model's {named('sensor', absent)} {verb} as dropped out.")
        if not self.given.all():
            notes.append(self._on_unknown_states())
        if count := self._unusual_by_chance:
            notes.append(
                f"The readings of {counted(count, 'row')} are an unusual combination, and are marked as not familiar. "
                f"So were {100 * ENVELOPE.unusual_share:g} % of the training samples, so this may be chance."
            )
        if not self.leak_chance:
            notes.append("The model was trained without leaks, so it gives no probabilities for them.")
        return notes

    def _on_unknown_states(self) -> str:
        network = self.layout.network
        lacking = []
        use_of_file = ""
        tanks, switches = np.split(~self.given.all(axis=0), [len(network.tanks)])
        if tanks.any():
            lacking.append(f"the level of {named('tank', [network.tank_names[i] for i in np.flatnonzero(tanks)])}")
            use_of_file = " The file's level serves only as the tank's own head in the results."
        if switches.any():
            links = [network.link_names[link] for link in self.layout.switches[switches]]
            lacking.append(f"the state of {named('link', links)}")
        return (
            f"Some rows lack {' and '.join(lacking)}. The model treats what is not measured as unknown, and takes no "
            f"guess at it from the file's controls.{use_of_file}"
        )

    @property
    def leak_assumption(self) -> str:
        if self.leak_chance == 1:
            return "Training always had a leak, so the probabilities say where one would be, not whether there is one."
        return (
            f"The probabilities assume at most one leak, as in {100 * self.leak_chance:.3g} % of the training samples."
        )

    @property
    def failure(self) -> str | None:
        if not self.unanswered:
            return None
        return (
            f"The model has no answer for {self.unanswered:,} of {counted(len(self.record), 'row')}, because the "
            "file's own state, from which it starts, does not converge there."
        )

    @property
    def warnings(self) -> list[str]:
        """Return what lay outside the model's training, in the blocks that have been answered."""
        found = []
        for cause, count in self._marked_rows.items():
            if count and not (cause == "combination" and self._unusual_by_chance):
                columns = [column for column, _ in self._marked_columns[cause].most_common()]
                rows = f"{count:,} of {counted(len(self.record), 'row')}"
                found.append(f"In {rows}, {self._unfamiliar(cause, columns)}. Do not trust the answers there.")
        return found

    @property
    def _unusual_by_chance(self) -> int:
        """Return the number of rows with an unfamiliar combination of readings, or 0 if they are too many
        for chance.
        """
        count = self._marked_rows["combination"]
        p_value = binom.sf(count - 1, len(self.record), ENVELOPE.unusual_share)
        return count if p_value >= ENVELOPE.significance else 0

    def _unfamiliar(self, cause: str, columns: list[int]) -> str:
        if cause in INPUTS:
            names = column_names(self.layout.network, cause)
            where = named(COLUMNS[cause], [names[column] for column in columns])
            return f"the {cause.replace('_', ' ')} lie outside what the model was trained on, at {where}"
        sensors = named("sensor", [printable(self.layout.sensors[column].name) for column in columns])
        return {
            "readings": f"the readings of {sensors} lie outside what the model was trained on",
            "zeros": f"the readings of {sensors} are exactly 0, as from a dead logger, whose cells should be blank",
            "combination": "the readings together lie outside what the model was trained on, as when a unit is wrong",
            "gaps": "more readings are missing than the model was trained on",
            "states": "a tank's level or a pump's state is unknown, which the model was not trained on",
        }[cause]


def _place(sensor: Sensor) -> tuple[bool, int]:
    """Return where a sensor is. A pressure and a head at one node are the same reading, above different datums."""
    return sensor.on_link, sensor.index


def _label(sensor: Sensor) -> str:
    where = f"the {sensor.quantity} {'in' if sensor.on_link else 'at'} {printable(sensor.element)}"
    return where if sensor.name == sensor.element else f"{where} ({printable(sensor.name)})"


def _matched(layout: SensorLayout, record: Record) -> Floats:
    """Return the readings [rows, the model's sensors], with NaN where the record has no reading.

    Two at one place are averaged.
    """
    network = layout.network
    trained = {_place(sensor) for sensor in layout.sensors}
    tanks = {(False, tank.node) for tank in network.tanks}  # a tank's gauge gives a state, which every model takes
    unknown = [sensor for sensor in record.sensors if _place(sensor) not in trained | tanks]
    if unknown:
        raise InputError(
            f"The model was not trained with {joined(map(_label, unknown))}. It reads "
            f"{joined(map(_label, layout.sensors), 20)}. Leave the other readings out, or train a model on your own "
            "sensors with sensors=table sensors.path=FILE."
        )
    readings = np.full((len(record), len(layout.sensors)), np.nan)
    for column, sensor in enumerate(layout.sensors):
        own = [number for number, each in enumerate(record.sensors) if _place(each) == _place(sensor)]
        values = record.readings[:, own] + [record.sensors[number].datum - sensor.datum for number in own]
        counts = np.isfinite(values).sum(axis=1)
        np.divide(np.nansum(values, axis=1), counts, out=readings[:, column], where=counts > 0)
    if np.isnan(readings).all():
        raise InputError(
            f"None of the model's sensors has a reading. It reads {joined(map(_label, layout.sensors), 20)}."
        )
    return readings


def _given_states(layout: SensorLayout, record: Record) -> NDArray[np.bool_]:
    """Return, as [rows, states], the tank levels and the switches that the record shows."""
    shown = observed_course(layout.network, record)
    switches = shown.statuses[:, np.searchsorted(shown.links, layout.switches)]
    return np.isfinite(np.hstack([shown.levels, switches]))
