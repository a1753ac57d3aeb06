"""A calibration's problem, and the state of a fit to it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pignn_lightning.studies.calibration.bounds import Bounds, is_logger, ranges_of
from pignn_lightning.studies.calibration.groups import HOUR, Partition, Periods
from pignn_lightning.studies.calibration.noise import TANK_DRIFT, Expected, ResidualNoise
from pignn_lightning.studies.calibration.rows import Rows, TrialNetwork
from pignn_lightning.studies.calibration.settings import CalibrationSettings
from pignn_lightning.studies.calibration.switches import Marks
from pignn_lightning.studies.calibration.unknowns import LEVEL_SPREAD, LOSS_SPREAD, ParameterPrior
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats
from pignn_lightning.studies.measurements.sensing import noise_of

_LEAST_NOISE = 0.05  # of the usual, for a sensor whose accuracy is not given
_MOST_DRIFT, _MOST_UNSEEN_DRIFT = 0.2, 0.02  # m in an hour, of a tank with a gauge and of one without


@dataclass(frozen=True)
class Iterate:
    terms: Floats
    spreads: Floats  # of each term; one with none is not fitted
    throttled: frozenset[int]  # links
    closed: frozenset[int]
    levels: Floats  # [rows + 1, tanks]: in each row, and a step after the last
    flipped: Marks  # [rows, switches]
    noise: ResidualNoise


@dataclass(frozen=True)
class CalibrationProblem:
    rows: Rows
    groups: Partition
    unknowns: ParameterPrior
    settings: CalibrationSettings
    level_range: Bounds  # at time zero, whereas that of `unknowns` is for the first row
    reading_noise: Floats  # [sensors]: the standard deviation of one reading, as given or usual
    whole_block: float  # the rows in an hour
    expected: Expected

    @classmethod
    def of(
        cls, inputs: RowInputs, groups: Partition, zones: Partition, settings: CalibrationSettings
    ) -> CalibrationProblem:
        network = inputs.network
        record = inputs.record
        periods = Periods.of(network, record)
        ranges = ranges_of(network, record, groups, zones, periods.count, settings.limits)
        _hold_known_demands(inputs, zones, ranges)
        rows = Rows(inputs, zones, periods)
        level_range = ranges["level"]
        first_levels = network.tank_levels
        rows.hold_demands(~ranges["demand"].free)
        if record.times is not None and record.times[0] != 0:
            first_levels = inputs.course.levels[0]
            ranges["level"] = Bounds(first_levels, *rows.level_limits)
        # Only at time zero does the file say what a level is, and a gauge knows better.
        stated = ~inputs.measured_levels[0] & (record.times is not None and abs(record.times[0]) <= HOUR)
        spreads = np.where(stated, LEVEL_SPREAD, (ranges["level"].high - ranges["level"].low) / 3)
        unknowns = ParameterPrior.of(ranges, groups, zones, first_levels, spreads, network.headloss, settings)

        deviations = noise_of(record, settings.pressure_noise)
        loggers = is_logger(network, record)
        whole = 1.0
        drifts = np.full(len(rows.tanks), TANK_DRIFT**2)
        if record.times is not None and len(record) > 1:
            whole = max(HOUR / float(np.median(np.diff(record.times))), 1.0)
        stated = np.array([sensor.noise is not None for sensor in record.sensors])
        stated |= loggers & (settings.pressure_noise is not None)
        usual = deviations**2 / whole
        least = np.append(np.where(stated, usual, usual * _LEAST_NOISE**2), drifts * _LEAST_NOISE**2)
        # Nothing would stop the levels of a tank that is not measured from following every misfit.
        loosest = np.where(inputs.unmeasured_tanks[: len(drifts)], _MOST_UNSEEN_DRIFT, _MOST_DRIFT) ** 2
        most = np.append(np.full(len(usual), np.inf), loosest)
        alike = np.append(loggers, np.zeros(len(drifts), dtype=bool))
        known = "demands" in record.known and not ranges["demand"].free.any()
        expected = Expected(np.append(usual, drifts), least, most, alike, record.times is not None, known)
        return cls(rows, groups, unknowns, settings, level_range, deviations, whole, expected)

    def first_fit(self) -> Iterate:
        """The file, with the throttles that the limits insist on."""
        rows = self.rows
        spreads = self.unknowns.first_spreads()
        loss = self.unknowns.ranges["loss"]
        levels = rows.inputs.course.levels[:, : len(rows.tanks)]
        count = len(rows.record)
        fit = Iterate(
            terms=np.zeros(len(spreads)),
            spreads=spreads,
            throttled=frozenset(),
            closed=frozenset(),
            levels=np.vstack([levels, levels[-1:]]),
            flipped=np.zeros((count, len(rows.switches)), dtype=bool),
            noise=self.expected.first(),
        )
        for link in np.flatnonzero((loss.low > loss.file) | (loss.high < loss.file)).tolist():
            fit = self.with_loss(fit, link, loss.low[link] if loss.low[link] > loss.file[link] else loss.high[link])
        return fit

    def with_loss(self, fit: Iterate, link: int, loss: float | None) -> Iterate:
        """With the link throttled, starting from that coefficient. Infinity closes it, and None frees it."""
        unknowns = self.unknowns
        terms = fit.terms.copy()
        spreads = fit.spreads.copy()
        term = unknowns.term_of("loss", link)
        throttled = fit.throttled - {link}
        closed = fit.closed - {link}
        terms[term] = spreads[term] = 0.0
        if loss == np.inf:
            closed |= {link}
        elif loss is not None:
            throttled |= {link}
            if unknowns.ranges["loss"].free[link]:
                place = unknowns.places["loss"].start + link
                start = np.log(max(loss, 1e-3)).clip(unknowns.lows[place], unknowns.highs[place])
                terms[term] = start - unknowns.centres[place]
                spreads[term] = LOSS_SPREAD
        return replace(fit, terms=terms, spreads=spreads, throttled=throttled, closed=closed)

    def trial(self, fit: Iterate) -> TrialNetwork:
        values = self.unknowns.values(fit.terms)
        losses = {link: float(values["loss"][link]) for link in sorted(fit.throttled)}
        return TrialNetwork(values, losses | dict.fromkeys(sorted(fit.closed), np.inf), fit.levels[:-1], fit.flipped)


def _hold_known_demands(inputs: RowInputs, zones: Partition, ranges: dict[str, Bounds]) -> None:
    """Fit no demand that every row knows, and no pattern of a zone in which no demand is fitted."""
    demand = ranges["demand"]
    pattern = ranges["pattern"]
    if known := inputs.record.known.get("demands"):
        always = known.columns[np.isfinite(known.values).all(axis=0)]
        demand.low[always] = demand.high[always] = 1.0
    fitted = np.isin(np.arange(len(zones.names)), zones.of[demand.free])
    held = np.repeat(~fitted, len(pattern.file) // max(len(fitted), 1))
    pattern.low[held] = pattern.high[held] = 1.0
