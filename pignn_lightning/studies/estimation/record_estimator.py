"""Estimating the rows of a record, a block at a time."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import torch

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.pump_controls import adjusted_links
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.estimation.placement import Choice, best_loggers
from pignn_lightning.studies.estimation.posterior import Posterior, most_likely
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.estimation.settings import DEFAULT_SETTINGS, EstimationSettings
from pignn_lightning.studies.estimation.switch_options import UnknownStates
from pignn_lightning.studies.estimation.tally import Tally
from pignn_lightning.studies.estimation.workload import check_memory, rows_at_once, unknown_count
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.operation import observed_course, started_yet_idle, stopped_yet_metered
from pignn_lightning.studies.measurements.record import Floats, Record
from pignn_lightning.studies.measurements.sensing import PRESSURE_NOISE, noise_of
from pignn_lightning.wording import named

_BLOCK_VALUES = 100_000  # A block has about so many links times rows, which bounds the memory.
_FAULT_ROWS = 16  # If faults are allowed for, a block has at most so many rows, so that a progress bar moves.


class RecordEstimator:
    """The estimator of a record. After one pass through `blocks`, `tally` and `loggers` tell of it all."""

    def __init__(
        self,
        network: Network,
        record: Record,
        spreads: PriorDeviations,
        pressure_noise: float | None,
        faults: FaultSettings | None = None,
        settings: EstimationSettings = DEFAULT_SETTINGS,
        keeps_results: bool = False,
    ) -> None:
        if pressure_noise is not None and not (isinstance(pressure_noise, Real) and 0 < pressure_noise < np.inf):
            raise InputError(f"The pressure noise must be a positive number; got {pressure_noise!r}.")
        if not network.junction_count:
            raise InputError(f"{network.name} has no junctions, so there is nothing to estimate.")
        check_memory(network, record, settings, keeps_results)
        self.network = network
        self.record = record
        self.spreads = spreads
        self.pressure_noise = PRESSURE_NOISE if pressure_noise is None else pressure_noise
        self.inputs = RowInputs.of(network, record)
        self.noise = noise_of(record, pressure_noise)
        self.faults = faults
        self.settings = settings
        self.tally = Tally(network, record, faults is not None, settings)
        self._placement_rows = np.random.default_rng(settings.seed).permutation(len(record))[: settings.placement_rows]
        self._contradicted_pumps = stopped_yet_metered(network, record) | started_yet_idle(network, record)
        self._placement_states: list[tuple[Conditions, Floats]] = []

    @property
    def notes(self) -> list[str]:
        notes = [*self.record.notes, *self.inputs.notes]
        guessed = self.inputs.unmeasured_tanks & (self.spreads.of_levels(self.network) > 0)
        tanks = [self.network.tank_names[number] for number in np.flatnonzero(guessed)]
        if tanks:
            notes.append(
                f"For {named('tank', tanks)} the file's level is only a first guess, which the readings correct. If it "
                "is known to be right, a level spread of 0 gives a closer estimate."
            )
        gauges = self._gauges_out_of_range()
        if gauges:
            notes.append(
                f"Some readings of {named('gauge', gauges)} lie outside the limits that the file gives the tank. In "
                "those rows the nearer limit is the first guess of its level. Check the gauge's unit and elevation."
            )
        return notes + self.tally.contradictions()

    def _gauges_out_of_range(self) -> list[str]:
        tanks = {tank.node: tank for tank in self.network.tanks}
        names = []
        for column in self.record.positions("level"):
            sensor = self.record.sensors[column]
            tank = tanks[sensor.index]
            margin = self.settings.residual_limit * self.noise[column]
            levels = self.record.readings[:, column] + sensor.datum - self.network.elevations[sensor.index]
            if ((levels < tank.minimum - margin) | (levels > tank.maximum + margin)).any():
                names.append(sensor.name)
        return names

    def blocks(self) -> Iterator[tuple[slice, Posterior]]:
        network = self.network
        record = self.record
        size = max(1, _BLOCK_VALUES // len(network.link_names))
        size = min(size, rows_at_once(unknown_count(network), len(record.sensors)))
        if self.faults is not None:
            size = min(size, _FAULT_ROWS)
        for first in range(0, len(record), size):
            rows = slice(first, min(first + size, len(record)))
            prior = self.inputs.conditions(rows)
            uncertain_demands = self.inputs.free_demands(rows)
            unknown_states = self._unknown_states(rows)
            found = most_likely(
                network,
                prior,
                record.sensors,
                record.readings[rows],
                self.noise,
                self.spreads,
                free=uncertain_demands,
                deviations=True,
                unknown_links=unknown_states.statuses,
                unknown_settings=unknown_states.settings,
                faults=self.faults,
                known_links=self._known_links(rows),
                settings=self.settings,
            )
            self.tally.add(rows, prior, found)
            in_block = (rows.start <= self._placement_rows) & (self._placement_rows < rows.stop)
            for row in self._placement_rows[in_block] - first:
                state = found.conditions.take(torch.tensor([row]))
                known_part = array_of(prior.demands)[row] - uncertain_demands[row]
                uncertain_part = np.where(uncertain_demands[row] != 0, array_of(state.demands) - known_part, 0.0)
                self._placement_states.append((state, uncertain_part))
            yield rows, found

    def _unknown_states(self, rows: slice) -> UnknownStates:
        """Mark the pumps and the controlled links whose status is not given, and those whose setting is not.

        What a pump's meter shows is only the first guess, since it may be that meter which the others contradict. So is
        a given status that the pump's meter contradicts.
        """
        network = self.network
        stated = observed_course(network, self.record.take(rows).with_sensors([]))
        statuses, settings = np.zeros((2, len(stated.statuses), len(network.link_names)), dtype=bool)
        switched = network.is_pump[stated.links] | np.isin(stated.links, network.operation.links)
        statuses[:, stated.links] = np.isnan(stated.statuses) & switched
        statuses[:, [pump.link for pump in network.pumps]] |= self._contradicted_pumps[rows]
        devices = list(network.adjustable_links)
        settings[:, devices] = np.isnan(stated.settings) & np.isin(devices, list(adjusted_links(network)))
        return UnknownStates(statuses, settings)

    def _known_links(self, rows: slice) -> Marks:
        """Mark [rows, links] the links whose status is given."""
        known = np.zeros((rows.stop - rows.start, len(self.network.link_names)), dtype=bool)
        given = self.record.known.get("statuses")
        if given:
            known[:, given.columns] = np.isfinite(given.values[rows])
        return known

    def loggers(self) -> list[Choice]:
        """Return the best places for loggers beside the working sensors. None is proposed for certain heads."""
        sound = self.tally.readings - self.tally.flags
        working = np.flatnonzero((sound > 0) & (sound >= self.settings.working_share * sound.max(initial=0)))
        conditions, uncertain_demands = zip(*self._placement_states, strict=True)
        choices = best_loggers(
            self.network,
            Conditions.joined(list(conditions)),
            self.spreads,
            self.pressure_noise,
            self.settings.proposed_loggers,
            [self.record.sensors[number] for number in working],
            self.noise[working],
            free=np.vstack(uncertain_demands),
            settings=self.settings,
        )
        return [choice for choice in choices if choice.before > self.settings.certain_deviation]
