"""Decoding from the readings when each switch is on, by Viterbi's algorithm on a chain of two states."""

from dataclasses import replace

import numpy as np

from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.units import HOUR
from pignn_lightning.studies.calibration.blocks import closed_links
from pignn_lightning.studies.calibration.gauss_newton import GaussNewtonStep
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.settings import ITERATION, SWITCHING
from pignn_lightning.studies.calibration.switches import Mask, level_controls
from pignn_lightning.studies.calibration.tanks import areas
from pignn_lightning.studies.measurements.record import Floats


def with_switches(problem: CalibrationProblem, step: GaussNewtonStep) -> Iterate:
    """Reverse each switch in the rows whose readings fit better so."""
    rows = problem.rows
    fit = step.fit
    blocks = step.equations.balance.blocks
    if not rows.switches:
        return fit
    misfits = _row_misfits(problem, fit)
    sensors = len(problem.reading_noise)
    hours = blocks.flowing_times() / HOUR
    # A lasting error is no switch's doing, so each equation's median is taken off.
    medians = np.ma.median(np.ma.masked_invalid(misfits), axis=0).filled(0.0)
    sizes = np.ma.median(np.ma.masked_invalid(np.abs(misfits)), axis=0).filled(0.0)
    usual = np.append(problem.reading_noise, np.full(len(rows.tanks), SWITCHING.rise_deviation))
    sources = step.equations.sources
    noise = fit.noise
    by_levels = np.array([stage.at_start for stage in step.equations.stages]) + step.equations.at_ends
    covariances = SWITCHING.demand_deviation**2 * sources.zones + noise.junctions * sources.junctions
    covariances += SWITCHING.level_deviation**2 * by_levels @ by_levels.transpose(0, 2, 1)
    covariances[:, sensors:] = covariances[:, :, sensors:] = 0.0
    precisions = np.linalg.inv(covariances + np.diag(np.maximum(usual, SWITCHING.deviation_per_median * sizes) ** 2))

    def costs(values: Floats) -> Floats:
        parts = np.split(np.nan_to_num(values - medians), blocks.firsts[1:])
        found = np.concatenate(
            [((part @ each) * part).sum(axis=1) for part, each in zip(parts, precisions, strict=True)]
        )
        return np.where(np.isnan(values).all(axis=1), ITERATION.unsolved_error**2, found)

    for number in range(len(rows.switches)):
        states, open_to_change, price = _reversals(problem, fit, number)
        if not open_to_change.any():
            continue
        flipped = fit.flipped.copy()
        flipped[:, number] ^= open_to_change
        others = _row_misfits(problem, replace(fit, flipped=flipped))
        added = costs(others) - costs(misfits) + price * hours
        flips = best_flips(np.where(open_to_change, added, np.inf), states)
        fit = replace(fit, flipped=np.where(flips[:, None], flipped, fit.flipped))
        misfits = np.where(flips[:, None], others, misfits)
    return fit


def best_flips(costs: Floats, states: Mask) -> Mask:
    """Return, as [rows], where to reverse `states`, by Viterbi's algorithm.

    `costs` is the χ² that reversing each row adds.
    """
    kept = 0.0
    flipped = 0.0
    choices = []
    for cost, acts in zip(costs.tolist(), np.diff(states, prepend=states[0]).tolist(), strict=True):
        change = 0.0 if acts else SWITCHING.transition
        choices.append((flipped + change < kept, flipped < kept + change))
        kept, flipped = min(kept, flipped + change), min(flipped, kept + change) + cost
    flips = np.zeros(len(costs), dtype=bool)
    flipping = flipped < kept
    for row in reversed(range(len(costs))):
        flips[row] = flipping
        flipping = choices[row][flipping]
    return flips


def _row_misfits(problem: CalibrationProblem, fit: Iterate) -> Floats:
    """Return, as [rows, equations], each row's residuals.

    A tank has one where its level was measured in this row and the next.
    """
    rows = problem.rows
    trial = problem.trial(fit)
    record = rows.record
    inputs = rows.inputs
    assert record.times is not None
    readings, inflows = np.hsplit(rows.outputs(trial, np.arange(len(record))), [len(record.sensors)])
    rises = np.diff(np.where(inputs.measured_levels, inputs.course.levels, np.nan), axis=0, append=np.nan)
    seconds = np.diff(record.times, append=record.times[-1])[:, None]
    unexplained = np.where(seconds > HOUR, np.nan, rises - seconds * inflows / areas(rows.tanks, trial.levels))
    return np.hstack([record.readings - readings - trial.values["offset"], unexplained])


def _reversals(problem: CalibrationProblem, fit: Iterate, number: int) -> tuple[Mask, Mask, Floats]:
    """Return, for a switch in each row, its state, whether that may be reversed, and the χ² an hour that it takes."""
    rows = problem.rows
    switch = problem.rows.switches[number]
    if switch.tank is not None:
        least, most = rows.level_limits[:, switch.tank]
        filled = fit.flipped[:, number]
        room = most - fit.levels[:-1, switch.tank]
        is_full = rows.at_limits(fit.levels[:-1])[1][:, switch.tank]
        may_fill = ~is_full & (room < SWITCHING.nearly_full * (most - least))
        return (
            filled | is_full,
            filled | may_fill,
            np.where(filled, -SWITCHING.reversal, SWITCHING.reversal),
        )
    link = switch.openings[0].link
    closed = closed_links(rows, fit.flipped)[:, np.searchsorted(rows.inputs.course.links, link)]
    contradiction = _contradiction(problem, fit, link, ~closed) - _contradiction(problem, fit, link, closed)
    return closed, switch.unknown, SWITCHING.reversal + SWITCHING.against_control * contradiction


def _contradiction(problem: CalibrationProblem, fit: Iterate, link: int, closed: Mask) -> Floats:
    """Return, as [rows] from 0 to 1, how plainly the levels call for a control that would give the link the other
    state.
    """
    found = np.zeros(len(closed))
    tanks = [tank.node for tank in problem.rows.tanks]
    for control in level_controls(problem.rows.network):
        if control.action.link == link:
            above = fit.levels[:-1, tanks.index(control.node)] - control.value
            beyond = ((above if control.trigger == "above" else -above) / SWITCHING.level_deviation).clip(0, 1)
            found = np.maximum(found, np.where(closed == (control.action.status == CLOSED), 0.0, beyond))
    return found
