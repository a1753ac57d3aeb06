"""`leaks`: from a record to its leaks."""

import math
import warnings
from numbers import Real
from typing import Any, Unpack

import numpy as np
from tqdm import tqdm

from pignn_lightning.errors import ConvergenceWarning, InputError
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.detection import THRESHOLD, LeakDetector
from pignn_lightning.studies.leakage.findings import Leaks, dated, findings_of
from pignn_lightning.studies.leakage.gauges import Gauges
from pignn_lightning.studies.leakage.kalman import KalmanFilter
from pignn_lightning.studies.leakage.localisation import Place
from pignn_lightning.studies.leakage.model_errors import NO_SOLUTION, ModelErrors
from pignn_lightning.studies.leakage.noise import MeasurementNoise
from pignn_lightning.studies.leakage.normal_part import learn_normal
from pignn_lightning.studies.leakage.periods import Period, PeriodAverager
from pignn_lightning.studies.measurements.frames import Tables, record_of
from pignn_lightning.studies.measurements.moments import date_at, seconds_at
from pignn_lightning.studies.measurements.record import Record
from pignn_lightning.studies.measurements.sensing import noise_of
from pignn_lightning.studies.measurements.zones import zones_of
from pignn_lightning.wording import agreeing, counted, named, sentence, span, stamp

INTERVAL = 3 * 3600  # s, over which readings are averaged
_LEAST_NORMAL, _LEAST_WATCHED = 4, 2  # intervals with readings
_MOST_LEARNED = 170  # periods
UNSOLVED = "has no steady state"


def leaks(
    network: Network,
    *,
    normal_until: Any,
    pressure_noise: float | None = None,
    progress: bool = False,
    **tables: Unpack[Tables],
) -> Leaks:
    """Find the leaks that began after the normal part of a record: when, how large, and where to dig.

    Args:
        network: the `Network`. It need not be calibrated.
        normal_until: no new leak began up to this time. It is a date, a timedelta, seconds from time zero, or text
            such as "7d".
        pressure_noise: the least standard deviation of a reading of pressure, in m. By default the normal part alone
            tells it.
        progress: whether to show a progress bar.
        tables: the readings and the known inputs, as data frames in SI units with a row for each time, such as
            `measured_pressures` and `measured_flows`. docs/engineering/measurements.md lists them.

    Returns:
        `Leaks`, whose table `leaks` is empty if none was found. If the model has no solution for some readings, a
        `ConvergenceWarning` says so.
    """
    if pressure_noise is not None and not (isinstance(pressure_noise, Real) and 0 < pressure_noise < math.inf):
        raise InputError(f"pressure_noise must be a positive number; got {pressure_noise!r}.")
    record = record_of(network, **tables)
    until = seconds_at(network, record, normal_until, "normal_until")
    found = find_leaks(network, record, until, pressure_noise, progress)
    for warning in found.warnings:
        if UNSOLVED in warning:
            warnings.warn(warning, ConvergenceWarning, stacklevel=2)
    return dated(found, record)


def find_leaks(
    network: Network, record: Record, normal_until: int, pressure_noise: float | None = None, progress: bool = False
) -> Leaks:
    """Search a record for leaks. The times of the result are seconds from time zero."""
    assert record.times is not None
    _check_parts(network, record, normal_until)
    normal = record.take(record.times <= normal_until)
    notes = [*network.notes, *record.notes]
    known = np.isfinite(normal.readings).sum(axis=0) > 0
    if late := [sensor.name for sensor, is_known in zip(record.sensors, known, strict=True) if not is_known]:
        was = agreeing(len(late), "was", "were")
        notes.append(sentence(f"{named('sensor', late)} {was} not used, for lack of readings in the normal part"))
        record = record.with_sensors(np.flatnonzero(known))
        normal = normal.with_sensors(np.flatnonzero(known))
    gauges = Gauges.of(network, record)
    if not len(gauges.positions):
        raise InputError("Tank levels alone cannot show where a leak is. Give readings of pressure or flow as well.")
    if not network.is_pipe.any():
        raise InputError(f"{network.name} has no pipes that could leak.")
    averager = PeriodAverager(network, record, gauges, noise_of(normal, pressure_noise), normal_until, INTERVAL)
    periods = list(averager.periods())
    first = sum(period.normal for period in periods)
    if not first or first == len(periods):
        part = "normal part of the record" if not first else "part of the record that follows the normal one"
        raise InputError(NO_SOLUTION if averager.unsolved and not first else f"The {part} has no usable readings.")
    unknowns = ModelErrors(network, gauges, periods[:first], zones_of(network, record).of_junction, INTERVAL)
    if not unknowns.signatures.any():
        raise InputError("None of these sensors would feel a leak. Give readings of pressure at junctions, or of flow.")
    stated = [
        sensor.noise is not None or (pressure_noise is not None and sensor.quantity != "flow")
        for sensor in gauges.probes[: len(gauges.positions)]
    ]
    kalman = KalmanFilter(unknowns, MeasurementNoise(unknowns, np.pad(stated, (0, len(gauges.tanks)))), periods)
    learn_normal(kalman, range(max(first - _MOST_LEARNED, 0), first))
    detector = LeakDetector(kalman)
    with tqdm(total=len(periods), unit="period", delay=2, mininterval=1, disable=not progress) as bar:
        detector.run(bar.update)
    unmeasured = [
        name for name, is_so in zip(network.tank_names, averager.inputs.unmeasured_tanks, strict=True) if is_so
    ]
    if unmeasured:
        notes.append(sentence(f"the level of {named('tank', unmeasured)} was not measured, which hides leaks near it"))
    return findings_of(detector, notes, _warnings(record, periods, averager, detector))


def _check_parts(network: Network, record: Record, normal_until: int) -> None:
    assert record.times is not None
    times = record.times[np.isfinite(record.readings).any(axis=1)]

    def shown(seconds: int) -> str:
        if record.start is None:
            return stamp(seconds, network.times.clock_start)
        return f"{date_at(record.start, int(seconds)):%Y-%m-%d %H:%M}"

    if not len(times):
        raise InputError("The record has no usable readings.")
    given = f"It ends at {shown(normal_until)}, and the readings run from {shown(times[0])} to {shown(times[-1])}."
    normal = times[times <= normal_until]
    few = len(np.unique(-(-normal // INTERVAL))) < _LEAST_NORMAL
    if few or np.ptp(normal) + np.median(np.diff(normal)) < _LEAST_NORMAL * INTERVAL:
        raise InputError(f"The normal part is too short: it needs 12 hours of readings, and a day is better. {given}")
    if times[-1] <= normal_until:
        raise InputError(f"No readings follow the normal part, so there is nothing to search. {given}")


def _warnings(record: Record, periods: list[Period], averager: PeriodAverager, detector: LeakDetector) -> list[str]:
    found = []
    first = detector.history.first
    if (normal := periods[first - 1].last - periods[0].first) < DAY - INTERVAL:
        found.append(f"The normal part covers only {span(normal)}, so an ordinary time of day may pass for a leak.")
    if len({period.interval for period in periods[first:] if period.known_at is not None}) < _LEAST_WATCHED:
        found.append(f"Too few readings follow the normal part: an alarm needs {span(_LEAST_WATCHED * INTERVAL)}.")
    if unsolved := averager.unsolved + sum(periods[number].rows for number in detector.history.unsolved):
        found.append(f"The model {UNSOLVED} at {unsolved:,} of the {len(record):,} times, which were passed over.")
    if dry := int(averager.dry.sum()):
        found.append(f"The readings of {counted(dry, 'time')} at which a tank was empty were passed over.")
    if detector.lost:
        lost = span(INTERVAL * len({periods[number].interval for number in detector.lost}))
        found.append(
            f"For {lost}, no leaks could explain the readings, so no more were sought, and the alarms just before are"
            " doubtful. Look for a valve, a pump or a tank that does not work as in the file."
        )
    elif detector.history.glr.strongest()[0] >= THRESHOLD:
        found.append(f"{_undecided(detector)} at the end of the record, but it is too soon to tell if it is a leak.")
    network = averager.network
    unseen = averager.links[averager.uncertain.all(axis=0)]
    if averager.inputs.unmeasured_tanks.any() and network.is_pump[unseen].any():
        found.append("Some pumps and tanks were not measured, so their work may pass for leaks. Give their readings.")
    if not len(record.positions("flow")):
        found.append("With no flow meter, a rise in demand is harder to tell from a leak, and sizes are rough.")
    return found


def _undecided(detector: LeakDetector) -> str:
    found = detector.undecided()
    history = detector.history
    if found is None or not isinstance(found.cause, Place) or found.size <= 0:
        return "Something unusual shows"
    pipe = history.unknowns.network.link_names[int(found.cause.probabilities.argmax())]
    hours = max(round((history.times[history.now] - history.times[found.onset]) / 3600), 1)
    return f"More water is drawn near pipe {pipe} for about {counted(hours, 'hour')}"
