"""What the estimates of a record's rows add up to, and what to warn of."""

import numpy as np
from scipy.special import chdtri

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.state import below_zero
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.posterior import Posterior
from pignn_lightning.studies.estimation.screening import Marks
from pignn_lightning.studies.estimation.suspects import Suspects
from pignn_lightning.studies.measurements.record import Floats, Record
from pignn_lightning.studies.measurements.sensing import modelled
from pignn_lightning.wording import agreeing, counted, figure, named

#: The readings tell nothing of a head if they leave it this share of its standard deviation, or more.
UNINFORMED = 0.9
CERTAIN = 1e-3  # m; a head with no more deviation than this needs no reading
_POOR_FIT = 2.0  # times the cost that sound readings have
_OFTEN, _MANY = 0.1, 0.25  # the share of a sensor's readings, and that of the sensors


class Tally:
    """Sums leave out the rows that are not usable, and a junction's leave out those in which it is cut off."""

    def __init__(self, network: Network, record: Record, with_faults: bool = False) -> None:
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
        self.negative = np.zeros(network.junction_count, dtype=bool)  # where a customer has had a negative pressure
        self.past_curve = np.zeros(len(network.pumps), dtype=bool)
        self.cut_off = np.zeros(network.junction_count, dtype=bool)
        self._counts = np.zeros(network.junction_count)  # of the rows in the next three sums
        self._pressures, self._variances, self._unaided_variances = np.zeros((3, network.junction_count))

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
        self.negative[below_zero(found.state)[1]] = True
        self.past_curve |= array_of(found.state.past_curve).any(axis=0)
        self.cut_off |= array_of(found.state.unsupplied).any(axis=0)
        valid = found.usable[:, None] & ~array_of(found.state.unsupplied)
        junctions = self.network.junction_count
        self._counts += valid.sum(axis=0)
        self._pressures += array_of(found.state.pressures)[:, :junctions].sum(axis=0, where=valid)
        self._variances += (found.deviations.heads[:, :junctions] ** 2).sum(axis=0, where=valid)
        self._unaided_variances += (found.deviations.unaided_heads[:, :junctions] ** 2).sum(axis=0, where=valid)

    def _mean(self, sums: Floats) -> Floats:
        return sums / np.where(self._counts > 0, self._counts, np.nan)

    @property
    def pressures(self) -> Floats:
        """[junctions]: the mean over the rows."""
        return self._mean(self._pressures)

    @property
    def deviations(self) -> Floats:
        """[junctions]: the root mean square over the rows of the head's standard deviation."""
        return np.sqrt(self._mean(self._variances))

    @property
    def unaided_deviations(self) -> Floats:
        """[junctions]: the same with no readings."""
        return np.sqrt(self._mean(self._unaided_variances))

    @property
    def uninformed(self) -> Marks:
        """[junctions]: those of whose uncertain heads the readings tell nothing."""
        return (self.deviations >= UNINFORMED * self.unaided_deviations) & (self.deviations > CERTAIN)

    @property
    def readings(self) -> Floats:
        """[sensors]: how many each gave. `flags` counts those that were set aside."""
        return np.isfinite(self.record.readings).sum(axis=0)

    @property
    def flags(self) -> Floats:
        return self.flagged.sum(axis=0)

    @property
    def _mostly_flagged(self) -> Marks:
        """[sensors]: those of whose readings more than half were set aside."""
        return 2 * self.flags > self.readings

    def failure(self) -> str | None:
        """A sentence about the rows that did not converge, if there are any."""
        if not (count := int((~self.converged).sum())):
            return None
        rows = f"{count:,} of {counted(len(self.converged), 'row')}"
        sentences = [f"The estimate did not converge in {rows}."]
        if cut := self._junctions(self.cut_off):
            sentences.append(f"No water can reach {named('junction', cut)}.")
        if self.usable.all():
            sentences.append("The rest of the network has its estimate in every row.")
        return " ".join(sentences)

    def misfit(self) -> str | None:
        """Sentences that say so, if the file cannot explain the readings."""
        used = int((np.isfinite(self.record.readings) & ~self.flagged)[self.usable].sum())
        cost = float(self.costs[self.usable].sum())
        doubted = int((self.flags > _OFTEN * self.readings).sum())
        if doubted > max(1, _MANY * len(self.flags)):
            sign = (
                f"{doubted:,} of the {len(self.flags):,} sensors are contradicted too often for the fault to be theirs"
            )
        elif len(self.flags) == 1 and self._mostly_flagged[0]:
            return (
                f"The file cannot explain the readings: it contradicts the only sensor, {self.record.sensors[0].name}, "
                "in most rows. Check that sensor's element, unit and elevation, and then the file."
            )
        elif used and cost > max(_POOR_FIT * used, chdtri(used, 1e-4)):
            sign = f"they are {figure((cost / used) ** 0.5, 2)} times as far from it as the spreads and the noise allow"
        else:
            return None
        if self.with_faults:
            return (
                f"The file cannot explain the readings: {sign}. So the standard deviations are too small, and the "
                "chances of faults cannot be trusted. Raise the leak share if there may be a large burst. Otherwise "
                "calibrate the file, look for further leaks or closed valves, or raise the spreads or the noise."
            )
        return (
            f"The file cannot explain the readings: {sign}. So the standard deviations are too small. Calibrate the "
            "file, look for a leak or a closed valve, or raise the spreads or the noise."
        )

    def cautions(self) -> list[str]:
        """Reasons not to trust the estimates that did converge."""
        cautions = [misfit] if (misfit := self.misfit()) else []
        if meters := self._reversed_meters():
            faces = agreeing(len(meters), "faces against its link", "face against their links")
            cautions.append(
                f"It looks as if {named('meter', meters)} {faces}. A flow is positive from the link's first node to "
                "its second, and a factor of -1 in the table of tags turns a meter round."
            )
        if low := self._junctions(self.negative):
            pressures = agreeing(len(low), "pressure is", "pressures are")
            cautions.append(f"The estimated {pressures} negative in some rows at {named('junction', low)}.")
        if pumps := [self.network.pump_names[number] for number in np.flatnonzero(self.past_curve)]:
            runs = agreeing(len(pumps), "runs past the end of its curve", "run past the ends of their curves")
            cautions.append(f"In some rows of the estimate, {named('pump', pumps)} {runs}.")
        return cautions

    def _reversed_meters(self) -> list[str]:
        """Those that are mostly set aside, and that would mostly be within half of the estimate if turned round."""
        mirrored = np.abs(self.record.readings + self.estimates) < np.abs(self.estimates) / 2
        suspect = self._mostly_flagged & (2 * mirrored.sum(axis=0) > self.readings)
        return [self.record.sensors[column].name for column in self.record.positions("flow") if suspect[column]]

    def _junctions(self, marks: Marks) -> list[str]:
        return [self.network.node_names[number] for number in np.flatnonzero(marks)]
