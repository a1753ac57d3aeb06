"""What the estimates of a record's rows add up to, and what to warn of."""

import numpy as np
from scipy.special import chdtri

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.state import below_zero
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.posterior import Posterior
from pignn_lightning.studies.estimation.settings import DEFAULT_SETTINGS, EstimationSettings
from pignn_lightning.studies.estimation.suspects import Suspects
from pignn_lightning.studies.measurements.operation import metered_statuses, started_yet_idle, stopped_yet_metered
from pignn_lightning.studies.measurements.record import Floats, Record
from pignn_lightning.studies.measurements.sensing import modelled
from pignn_lightning.wording import agreeing, counted, figure, named


class Tally:
    """The sums over a record's usable rows. Those of a junction leave out the rows in which it is cut off.

    A row with no reading to use is far less certain than the others, and would swamp their mean variance. So the
    standard deviations are those of the rows that have readings, if any has.
    """

    def __init__(
        self,
        network: Network,
        record: Record,
        with_faults: bool = False,
        settings: EstimationSettings = DEFAULT_SETTINGS,
    ) -> None:
        self.settings = settings
        self.network = network
        self.record = record
        self.with_faults = with_faults  # whether the estimates allow for a hidden leak and a closed pipe
        self.suspects = Suspects(network)
        self.converged = np.zeros(len(record), dtype=bool)
        self.usable = np.zeros(len(record), dtype=bool)
        self.costs = np.zeros(len(record))
        self.flagged = np.zeros(record.readings.shape, dtype=bool)
        self.estimates = np.zeros(record.readings.shape)  # what each sensor should have read
        self.residuals = np.zeros(record.readings.shape)
        self.totals = np.zeros((len(record), 2))  # the total demand, by the file and by the estimate
        self.switched = np.zeros(len(network.link_names), dtype=np.int64)  # rows in which each link was switched
        self.overruled = np.zeros(len(network.pumps), dtype=np.int64)  # rows in which each pump defies its meter
        self._metered_statuses = metered_statuses(network, record)
        self._stopped_yet_metered = stopped_yet_metered(network, record)
        self._started_yet_idle = started_yet_idle(network, record)
        #: This counts the rows in which each pump was given as on and could deliver, while its meter read no flow.
        self._should_have_delivered = np.zeros(len(network.pumps), dtype=np.int64)
        self.negative = np.zeros(network.junction_count, dtype=bool)  # where a customer has had a negative pressure
        self.past_curve = np.zeros(len(network.pumps), dtype=bool)
        self.cut_off = np.zeros(network.junction_count, dtype=bool)
        #: The median over the junctions of each row's standard deviations, with its readings and without them.
        self.median_deviations = np.full((len(record), 2), np.nan)
        # Each of these sums has a row for the rows with no reading to use, and then one for the others.
        self._counts, self._pressures, self._variances, self._unaided_variances = np.zeros(
            (4, 2, network.junction_count)
        )

    def add(self, rows: slice, prior: Conditions, found: Posterior) -> None:
        assert found.deviations is not None
        self.converged[rows] = found.converged
        self.usable[rows] = found.usable
        self.costs[rows] = found.costs
        self.flagged[rows] = found.flagged
        self.estimates[rows] = modelled(self.record.sensors, found.state)
        self.residuals[rows] = found.residuals
        for column, conditions in enumerate((prior, found.conditions)):
            self.totals[rows, column] = array_of(conditions.demands).clip(min=0.0).sum(axis=1)
        was_closed, is_closed = (array_of(each.statuses) == CLOSED for each in (prior, found.conditions))
        switched = was_closed != is_closed
        if found.faults is not None:
            self.suspects.add(rows.start, found.faults, found.usable)
            switched &= ~(found.faults.closures > 0)
        self.switched += switched.sum(axis=0)
        overruled = self._overruled_pumps(rows, found)
        self.overruled += overruled.sum(axis=0)
        switched_pumps = switched[:, [pump.link for pump in self.network.pumps]]
        self._should_have_delivered += (self._started_yet_idle[rows] & (switched_pumps | overruled)).sum(axis=0)
        self.negative[below_zero(found.state)[1]] = True
        self.past_curve |= array_of(found.state.past_curve).any(axis=0)
        self.cut_off |= array_of(found.state.unsupplied).any(axis=0)
        valid = found.usable[:, None] & ~array_of(found.state.unsupplied)
        junctions = self.network.junction_count
        pressures = array_of(found.state.pressures)[:, :junctions]
        deviations = found.deviations.heads[:, :junctions]
        unaided = found.deviations.unaided_heads[:, :junctions]
        has_readings = (np.isfinite(self.record.readings[rows]) & ~found.flagged).sum(axis=1) > 0
        for group, members in enumerate((~has_readings, has_readings)):
            counted_in = valid & members[:, None]
            self._counts[group] += counted_in.sum(axis=0)
            self._pressures[group] += pressures.sum(axis=0, where=counted_in)
            self._variances[group] += (deviations**2).sum(axis=0, where=counted_in)
            self._unaided_variances[group] += (unaided**2).sum(axis=0, where=counted_in)
        for column, values in enumerate((deviations, unaided)):
            medians = np.ma.median(np.ma.masked_array(values, ~valid), axis=1)
            self.median_deviations[rows, column] = medians.filled(np.nan)

    def _overruled_pumps(self, rows: slice, found: Posterior) -> Marks:
        """Mark [rows, pumps] where a meter was set aside, and the estimate has its pump in the other state."""
        links = [pump.link for pump in self.network.pumps]
        set_aside = np.zeros((len(found.flagged), len(links)), dtype=bool)
        for sensor, flagged in zip(self.record.sensors, found.flagged.T, strict=True):
            if sensor.quantity == "flow" and sensor.index in links:
                set_aside[:, links.index(sensor.index)] |= flagged
        is_off = array_of(found.state.statuses)[:, links] == CLOSED
        return set_aside & (is_off != (self._metered_statuses[rows] == CLOSED))

    def _root_mean(self, variances: Floats) -> Floats:
        group = int(self._counts[1].any())
        counts = self._counts[group]
        return np.sqrt(variances[group] / np.where(counts > 0, counts, np.nan))

    @property
    def used(self) -> Marks:
        """Return the readings [rows, sensors] that were not set aside."""
        return np.isfinite(self.record.readings) & ~self.flagged

    @property
    def pressures(self) -> Floats:
        """Return the mean pressure of each junction over the rows."""
        counts = self._counts.sum(axis=0)
        return self._pressures.sum(axis=0) / np.where(counts > 0, counts, np.nan)

    @property
    def deviations(self) -> Floats:
        """Return the root mean square over the rows of the standard deviation of each junction's head."""
        return self._root_mean(self._variances)

    @property
    def unaided_deviations(self) -> Floats:
        """Return what `deviations` would be with no readings."""
        return self._root_mean(self._unaided_variances)

    @property
    def uninformed(self) -> Marks:
        """Return the junctions of whose uncertain heads the readings tell nothing."""
        unimproved = self.deviations >= self.settings.uninformed_share * self.unaided_deviations
        return unimproved & (self.deviations > self.settings.certain_deviation)

    @property
    def readings(self) -> Floats:
        """Return the number of readings that each sensor gave."""
        return np.isfinite(self.record.readings).sum(axis=0)

    @property
    def flags(self) -> Floats:
        """Return the number of each sensor's readings that were set aside."""
        return self.flagged.sum(axis=0)

    @property
    def _mostly_flagged(self) -> Marks:
        """Return the sensors of whose readings more than half were set aside."""
        return 2 * self.flags > self.readings

    def failure(self) -> str | None:
        """Return sentences about the rows that did not converge, if there are any."""
        count = int((~self.converged).sum())
        if not count:
            return None
        rows = f"{count:,} of {counted(len(self.converged), 'row')}"
        sentences = [f"The estimate did not converge in {rows}."]
        cut = self._junctions(self.cut_off)
        if cut:
            sentences.append(f"No water can reach {named('junction', cut)}.")
        if self.usable.all():
            sentences.append("The rest of the network has its estimate in every row.")
        return " ".join(sentences)

    @property
    def disputed_statuses(self) -> Floats:
        """Return the number of rows in which each pump's meter contradicts the status or speed that was given."""
        return self._stopped_yet_metered.sum(axis=0) + self._should_have_delivered

    def contradictions(self) -> list[str]:
        """Describe each pump that was given as on against its meter, and each whose meter was overruled."""
        idle = [
            f"The readings contradict each other in {counted(int(count), 'row')}: the meter of pump {name} reads no "
            "flow, while the status or speed that was given has the pump on. Check both tags, and their clocks."
            for name, count in zip(self.network.pump_names, self._should_have_delivered, strict=True)
            if count
        ]
        return idle + [
            f"The readings contradict each other in {counted(int(count), 'row')}: the meter of pump {name} and the "
            "other sensors disagree on whether it runs. The estimate sets the meter aside there. Check the meter."
            for name, count in zip(self.network.pump_names, self.overruled, strict=True)
            if count
        ]

    @property
    def misfit_ratio(self) -> float:
        """Return how many times as far the used readings are from the file as the spreads and the noise suggest."""
        return float(np.sqrt(self.costs[self.usable].sum() / max(self.used[self.usable].sum(), 1)))

    @property
    def allowed_misfit_ratio(self) -> float:
        """Return the greatest `misfit_ratio` that passes the χ² test. It is greater where the readings are few."""
        count = max(int(self.used[self.usable].sum()), 1)
        return float(
            np.sqrt(max(self.settings.max_cost_per_reading, chdtri(count, self.settings.misfit_p_value) / count))
        )

    @property
    def _contradicts_only_sensor(self) -> bool:
        return len(self.flags) == 1 and bool(self._mostly_flagged[0])

    def misfit(self) -> str | None:
        """Return sentences that say so, if the file cannot explain the readings."""
        settings = self.settings
        sensors = len(self.flags)
        contradicted = int((self.flags > settings.contradicted_reading_share * self.readings).sum())
        if self._contradicts_only_sensor:
            name = self.record.sensors[0].name
            return f"The file cannot explain the readings: it contradicts the only sensor, {name}, in most rows."
        if contradicted > max(1, settings.contradicted_sensor_share * sensors):
            sign = f"{contradicted:,} of the {sensors:,} sensors are contradicted too often for the fault to be theirs"
        elif self.misfit_ratio > self.allowed_misfit_ratio:
            sign = f"they are {figure(self.misfit_ratio, 2)} times as far from it as the spreads and the noise allow"
        else:
            return None
        chances = ", and the chances of faults cannot be trusted" if self.with_faults else ""
        return f"The file cannot explain the readings: {sign}. So the standard deviations are too small{chances}."

    def remedies(self) -> list[str]:
        """Return what to do if the file cannot explain the readings."""
        if self._contradicts_only_sensor:
            return ["Check that sensor's element, unit and elevation, and then the file."]
        if self.with_faults:
            return [
                "Raise the leak share if there may be a large burst.",
                "Otherwise calibrate the file, look for further leaks or closed valves, or raise the spreads or the "
                "noise.",
            ]
        return ["Calibrate the file, look for a leak or a closed valve, or raise the spreads or the noise."]

    def cautions(self) -> list[str]:
        """Return the reasons not to trust the estimates that did converge."""
        misfit = self.misfit()
        cautions = [" ".join([misfit, *self.remedies()])] if misfit else []
        meters = self._reversed_meters()
        if meters:
            faces = agreeing(len(meters), "faces against its link", "face against their links")
            cautions.append(
                f"It looks as if {named('meter', meters)} {faces}. A flow is positive from the link's first node to "
                "its second, and a factor of -1 in the table of tags turns a meter round."
            )
        low = self._junctions(self.negative)
        if low:
            pressures = agreeing(len(low), "pressure is", "pressures are")
            cautions.append(f"The estimated {pressures} negative in some rows at {named('junction', low)}.")
        pumps = [self.network.pump_names[number] for number in np.flatnonzero(self.past_curve)]
        if pumps:
            runs = agreeing(len(pumps), "runs past the end of its curve", "run past the ends of their curves")
            cautions.append(f"In some rows of the estimate, {named('pump', pumps)} {runs}.")
        return cautions

    def _reversed_meters(self) -> list[str]:
        """Name the meters that are mostly set aside, and that would mostly be near the estimate if turned round."""
        tolerance = self.settings.reversed_meter_tolerance * np.abs(self.estimates)
        mirrored = np.abs(self.record.readings + self.estimates) < tolerance
        suspect = self._mostly_flagged & (2 * mirrored.sum(axis=0) > self.readings)
        return [self.record.sensors[column].name for column in self.record.positions("flow") if suspect[column]]

    def _junctions(self, marks: Marks) -> list[str]:
        return [self.network.node_names[number] for number in np.flatnonzero(marks)]
