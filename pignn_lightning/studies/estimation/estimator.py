"""Estimating the rows of a record, a block at a time."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import torch

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.estimation.placement import Choice, best_loggers
from pignn_lightning.studies.estimation.posterior import Posterior, most_likely
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.estimation.screening import LIMIT, Marks
from pignn_lightning.studies.estimation.tally import CERTAIN, Tally
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.operation import observed_course
from pignn_lightning.studies.measurements.record import Floats, Record
from pignn_lightning.studies.measurements.sensing import PRESSURE_NOISE, noise_of
from pignn_lightning.wording import named

_BLOCK_VALUES = 100_000  # links times rows
_FAULT_ROWS = 16  # in a block, if faults are allowed for: few enough for a progress bar to move
_LOGGERS, _EXAMPLES = 5, 4  # so many loggers are proposed, by the estimates of so many rows


class RecordEstimator:
    """Go through `blocks` once. After that, `tally` and `loggers` tell of the whole record."""

    def __init__(
        self,
        network: Network,
        record: Record,
        spreads: PriorDeviations,
        pressure_noise: float | None,
        faults: FaultSettings | None = None,
    ) -> None:
        if pressure_noise is not None and not (isinstance(pressure_noise, Real) and 0 < pressure_noise < np.inf):
            raise InputError(f"The pressure noise must be a positive number; got {pressure_noise!r}.")
        if not network.junction_count:
            raise InputError(f"{network.name} has no junctions, so there is nothing to estimate.")
        self.network = network
        self.record = record
        self.spreads = spreads
        self.pressure_noise = PRESSURE_NOISE if pressure_noise is None else pressure_noise
        self.inputs = RowInputs.of(network, record)
        self.noise = noise_of(record, pressure_noise)
        self.faults = faults
        self.tally = Tally(network, record, with_faults=faults is not None)
        self._chosen = np.random.default_rng(0).permutation(len(record))[:_EXAMPLES]
        self._examples: list[tuple[Conditions, Floats]] = []

    @property
    def notes(self) -> list[str]:
        notes = [*self.record.notes, *self.inputs.notes]
        guessed = self.inputs.unmeasured_tanks & (self.spreads.of_levels(self.network) > 0)
        if tanks := [self.network.tank_names[number] for number in np.flatnonzero(guessed)]:
            notes.append(
                f"For {named('tank', tanks)} the file's level is only a first guess, which the readings correct. If it "
                "is known to be right, a level spread of 0 gives a closer estimate."
            )
        if gauges := self._gauges_out_of_range():
            notes.append(
                f"Some readings of {named('gauge', gauges)} lie outside the limits that the file gives the tank. In "
                "those rows the nearer limit is the first guess of its level. Check the gauge's unit and elevation."
            )
        return notes

    def _gauges_out_of_range(self) -> list[str]:
        tanks = {tank.node: tank for tank in self.network.tanks}
        names = []
        for column in self.record.positions("level"):
            sensor = self.record.sensors[column]
            tank = tanks[sensor.index]
            margin = LIMIT * self.noise[column]
            levels = self.record.readings[:, column] + sensor.datum - self.network.elevations[sensor.index]
            if ((levels < tank.minimum - margin) | (levels > tank.maximum + margin)).any():
                names.append(sensor.name)
        return names

    def blocks(self) -> Iterator[tuple[slice, Posterior]]:
        network = self.network
        record = self.record
        size = max(1, _BLOCK_VALUES // len(network.link_names))
        size = size if self.faults is None else min(size, _FAULT_ROWS)
        for first in range(0, len(record), size):
            rows = slice(first, min(first + size, len(record)))
            prior = self.inputs.conditions(rows)
            free = self.inputs.free_demands(rows)
            given = network, prior, record.sensors, record.readings[rows], self.noise, self.spreads
            links: dict[str, Any] = {"unknown_links": self._unknown_links(rows), "known_links": self._known_links(rows)}
            found = most_likely(*given, free=free, deviations=True, faults=self.faults, **links)
            self.tally.add(rows, prior, found)
            for row in self._chosen[(rows.start <= self._chosen) & (self._chosen < rows.stop)] - first:
                example = found.conditions.take(torch.tensor([row]))
                known = array_of(prior.demands)[row] - free[row]
                self._examples.append((example, (array_of(example.demands) - known) * (free[row] != 0)))
            yield rows, found

    def _unknown_links(self, rows: slice) -> Marks:
        """[rows, links]: the pumps and the controlled links whose state is not given.

        What a pump's meter shows is only the first guess, since it may be that meter which the others contradict.
        """
        network = self.network
        shown = observed_course(self.network, self.record.take(rows).with_sensors([]))
        unknown = np.zeros((len(shown.statuses), len(network.link_names)), dtype=bool)
        switched = network.is_pump[shown.links] | np.isin(shown.links, network.operation.links)
        unknown[:, shown.links] = np.isnan(shown.statuses) & switched
        return unknown

    def _known_links(self, rows: slice) -> Marks:
        """[rows, links]: those whose status is given."""
        known = np.zeros((rows.stop - rows.start, len(self.network.link_names)), dtype=bool)
        if given := self.record.known.get("statuses"):
            known[:, given.columns] = np.isfinite(given.values[rows])
        return known

    def loggers(self) -> list[Choice]:
        """The best places for more loggers, beside the sensors that gave at least half as many sound readings as the
        best one did. None is proposed once the heads are certain.
        """
        sound = self.tally.readings - self.tally.flags
        working = np.flatnonzero((sound > 0) & (2 * sound >= sound.max(initial=0)))
        conditions, free = zip(*self._examples, strict=True)
        choices = best_loggers(
            self.network,
            Conditions.joined(list(conditions)),
            self.spreads,
            self.pressure_noise,
            _LOGGERS,
            [self.record.sensors[number] for number in working],
            self.noise[working],
            free=np.vstack(free),
        )
        return [choice for choice in choices if choice.before > CERTAIN]
