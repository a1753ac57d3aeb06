"""The tables of a calibration's errors, sensors and suspects."""

import numpy as np
import pandas as pd

from pignn_lightning.network.network import Network
from pignn_lightning.network.units import DAY, HOUR
from pignn_lightning.studies.calibration.gauss_newton import GaussNewtonStep
from pignn_lightning.studies.calibration.groups import is_logger, series_of
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.result import Details
from pignn_lightning.studies.calibration.settings import NOISE, REPORTING
from pignn_lightning.studies.calibration.suspects import Suspect
from pignn_lightning.studies.measurements.moments import date_at
from pignn_lightning.studies.measurements.record import Floats, Record

TOLERANCES = REPORTING.tolerances
_SUSPECT_COLUMNS = ["link", "kind", "state", "loss", "probability", "applied", "instead_of", "in_series"]


def root_mean_squares(errors: Floats) -> Floats:
    """Return the root mean square of each column, and NaN if it has no number."""
    counts = np.isfinite(errors).sum(axis=0)
    return np.sqrt(np.nansum(errors**2, axis=0) / np.where(counts > 0, counts, np.nan))


def own_errors(problem: CalibrationProblem, step: GaussNewtonStep) -> Floats:
    """Return, as [fitted rows, sensors], the fit's residuals, with the tank levels and the switching that the readings
    suggest.
    """
    balance = step.equations.balance
    record = problem.rows.record
    return record.readings - balance.outputs[:, : len(record.sensors)] - balance.trial.values["offset"]


def error_table(network: Network, record: Record, details: Details, offsets: Floats) -> pd.DataFrame:
    """Return the loggers' errors in each test."""
    fitted = (np.arange(len(record)) < len(details.fitted_rows))[:, None]
    tests = {
        "before, alone": np.where(fitted, details.before_alone, np.nan),
        "after, alone": np.where(fitted, details.alone, np.nan),
        "unseen days, before, alone": np.where(np.isfinite(details.unseen_alone), details.before_alone, np.nan),
        "unseen days, alone": details.unseen_alone,
        "before": np.where(fitted, details.before, np.nan),
        "after": np.where(fitted, details.after + offsets, np.nan),
        "after, without offsets": np.where(fitted, details.after, np.nan),
        "unseen days, before": np.where(np.isfinite(details.unseen), details.before, np.nan),
        "unseen days": details.unseen + details.unseen_offsets,
        "unseen days, without offsets": details.unseen,
        "left-out loggers, before": np.where(np.isfinite(details.left_out), details.before, np.nan),
        "left-out loggers": details.left_out,
    }
    found = {}
    for test, values in tests.items():
        errors = np.abs(record.readings - values)[:, is_logger(network, record)]
        errors = errors[np.isfinite(errors)]
        if len(errors):
            square = np.square(errors).mean()
            shares = [(errors <= each).mean() for each in TOLERANCES]
            found[test] = [len(errors), square, np.sqrt(square), errors.mean(), errors.max(), *shares]
    columns = ["readings", "mse", "rmse", "mae", "largest", *(f"within_{each:g}_m" for each in TOLERANCES)]
    return pd.DataFrame(list(found.values()), index=pd.Index(list(found), name="test"), columns=columns)


def sensor_table(
    problem: CalibrationProblem, step: GaussNewtonStep, record: Record, details: Details, parameters: pd.DataFrame
) -> pd.DataFrame:
    names = [sensor.name for sensor in record.sensors]
    offsets = problem.prior.values(step.fit.terms)["offset"]
    intervals = parameters[parameters.parameter == "offset"].set_index("element").reindex(names)
    lows, highs = (np.where(intervals[side].isna(), offsets, intervals[side]).astype(float) for side in ("low", "high"))
    reasons = _disagreements(problem, step, lows, highs)
    rows = details.fitted_rows
    table = {
        "sensor": [sensor.element for sensor in record.sensors],
        "name": names,
        "quantity": [sensor.quantity for sensor in record.sensors],
        "readings": np.isfinite(record.readings).sum(axis=0),
        "offset": offsets,
        "offset_low": lows,
        "offset_high": highs,
        "rmse_before": root_mean_squares((record.readings - details.before)[rows]),
        "rmse_after": root_mean_squares((record.readings - details.after - offsets)[rows]),
        "rmse_left_out": root_mean_squares(record.readings - details.left_out),
        "rmse_unseen": root_mean_squares(record.readings - details.unseen - details.unseen_offsets),
        "disagrees": reasons != "",
        "reason": reasons,
        "rmse_alone": root_mean_squares((record.readings - details.alone)[rows]),
        "rmse_unseen_alone": root_mean_squares(record.readings - details.unseen_alone),
        "missed": _missed(problem, record.take(rows), details.alone[rows]),
    }
    return pd.DataFrame(table)


def _missed(problem: CalibrationProblem, record: Record, alone: Floats) -> np.ndarray:
    """Mark the sensors that the calibrated network alone misses.

    A logger or a gauge is missed if its RMS error is above the middle tolerance. No file can follow the chance
    variation of demand, so a meter is judged by its mean error in each hour of the day, against the size of its flow.
    """
    errors = record.readings - alone
    missed = root_mean_squares(errors) > TOLERANCES[1]
    meters = record.positions("flow")
    hours = np.arange(len(record)) if record.times is None else record.times % DAY // HOUR
    typical = pd.DataFrame(errors[:, meters]).groupby(hours).mean().to_numpy()
    flows = np.nan_to_num(root_mean_squares(record.readings[:, meters]))
    allowed = REPORTING.missed_share * flows.clip(min=REPORTING.small_meter * flows.max(initial=0.0))
    missed[meters] = root_mean_squares(typical) > np.maximum(
        allowed, REPORTING.missed_noise * problem.reading_noise[meters]
    )
    return missed


def _disagreements(problem: CalibrationProblem, step: GaussNewtonStep, lows: Floats, highs: Floats) -> np.ndarray:
    """Return, for each sensor, why it disagrees with the rest, if it does.

    Its scatter is its own noise, apart from what chance changes of demand explain, over the noise that it should have.
    """
    loggers = problem.noise_prior.loggers[: len(lows)]
    errors = own_errors(problem, step)
    scatter = np.sqrt(step.fit.noise.own / problem.noise_prior.usual)[: len(lows)]
    read = np.isfinite(errors).any(axis=0)
    has_median = (loggers & read).sum() >= REPORTING.least_loggers_for_median
    usual = max(float(np.median(scatter[loggers & read])), 1.0) if has_median else 1.0
    is_scattered = np.where(loggers, NOISE.pooling, 1.0) * scatter > REPORTING.odd_scatter * usual
    noisy = is_scattered & (root_mean_squares(errors) > REPORTING.odd_scatter * problem.reading_noise)
    family = problem.prior.families["offset"]
    free = problem.prior.ranges["offset"].free
    shared = shared_offset(problem, step.fit)
    apart = np.minimum(np.abs((lows + highs) / 2), np.abs((lows + highs) / 2 - shared))
    shifted = free & (apart > REPORTING.odd_offset * family.usual) & (lows * highs > 0)
    has_others = read & (read.sum() > 1)
    return np.where(has_others & noisy, "scatter", np.where(has_others & shifted, "offset", ""))


def shared_offset(problem: CalibrationProblem, fit: Iterate) -> float:
    """Return the median offset, if more than half of the loggers are so far out on one side that it is no chance; else
    0.
    """
    prior = problem.prior
    offsets = prior.values(fit.terms)["offset"][
        prior.ranges["offset"].free & is_logger(problem.rows.network, problem.rows.record)
    ]
    median = float(np.median(offsets)) if len(offsets) >= REPORTING.least_sharing else 0.0
    spread = prior.families["offset"].usual
    others_alike = (offsets * np.sign(median) > REPORTING.shared_offset * spread).sum()
    return median if others_alike > len(offsets) / 2 else 0.0


def suspect_table(problem: CalibrationProblem, fit: Iterate, suspects: list[Suspect]) -> pd.DataFrame:
    """Return the suspects that were applied, then the likeliest of the rest.

    A few follow an applied one in any case.
    """
    network = problem.rows.network
    losses = problem.trial(fit).losses
    series = series_of(network, problem.rows.record)
    applied = [each for each in suspects if each.link in losses and each.instead_of is None and each.score > 0]
    others = [each for each in suspects if each.link not in losses]
    others.sort(key=lambda each: (-round(each.probability, 3), each.instead_of is None, -each.score))
    chosen = list(applied)
    listed = {series[each.link] for each in applied}
    for each in others:
        is_wanted = each.probability >= REPORTING.least_probability or (
            bool(applied) and len(chosen) < REPORTING.least_suspects
        )
        if is_wanted and series[each.link] not in listed:
            chosen.append(each)
            listed.add(series[each.link])
    rows = []
    names = network.link_names
    is_pipe = network.is_pipe
    for each in chosen[: max(REPORTING.most_suspects, len(applied))]:
        loss = losses.get(each.link, each.loss)
        kind = "pipe" if is_pipe[each.link] else "valve"
        state = "closed" if loss == np.inf else "throttled"
        if np.isinf(problem.prior.ranges["loss"].file[each.link]):
            state = "partly open" if each.loss else "open"
        rival = "" if each.instead_of is None else names[each.instead_of]
        others_alike = tuple(names[link] for link in np.flatnonzero(series == series[each.link]) if link != each.link)
        rows.append([names[each.link], kind, state, loss, each.probability, each.link in losses, rival, others_alike])
    return pd.DataFrame(rows, columns=_SUSPECT_COLUMNS).astype({"loss": float, "probability": float, "applied": bool})


def reading_table(record: Record, values: Floats) -> pd.DataFrame:
    """Return a table of readings with the record's dates, or else its seconds from time zero, or else its samples."""
    if record.times is None:
        index = pd.Index(range(len(record)) if record.samples is None else record.samples, name="sample")
    elif record.start is None:
        index = pd.Index(record.times, name="time_s")
    else:
        index = pd.DatetimeIndex([date_at(record.start, seconds) for seconds in record.times.tolist()], name="time")
    return pd.DataFrame(values, index=index, columns=[sensor.name for sensor in record.sensors])
