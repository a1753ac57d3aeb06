"""Deciding from the readings when each switch is on."""

from dataclasses import replace

import numpy as np

from pignn_lightning.network.elements import CLOSED
from pignn_lightning.studies.calibration.blocks import closed_links
from pignn_lightning.studies.calibration.descent import Step
from pignn_lightning.studies.calibration.groups import HOUR
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.rows import NEAR_LIMIT
from pignn_lightning.studies.calibration.switches import Marks, best_flips, level_controls
from pignn_lightning.studies.calibration.tanks import areas
from pignn_lightning.studies.measurements.record import Floats

#: How wrong the logarithm of a zone's demand, and a level in m, may be in rows whose switches are wrong.
_DEMAND_DOUBT, _LEVEL_DOUBT = 0.15, 0.5
#: In χ² an hour: of reversing a switch, so that one that the readings do not show stays; and of defying a control.
_FLIP_COST, _DEFIANCE_COST = 1.0, 30.0
_NEARLY_FULL = 0.25  # of a tank's range; with less room than this, the readings may show it to be full


def with_switches(problem: CalibrationProblem, step: Step) -> Iterate:
    """Reverse each switch in the rows whose readings fit better so."""
    rows = problem.rows
    fit = step.fit
    blocks = step.equations.balance.blocks
    if not rows.switches:
        return fit
    misfits = _row_misfits(problem, fit)
    sensors = len(problem.reading_noise)
    hours = blocks.flowing_times() / HOUR
    middles = np.ma.median(np.ma.masked_invalid(misfits), axis=0).filled(0.0)  # a lasting error is no switch's doing
    sizes = np.ma.median(np.ma.masked_invalid(np.abs(misfits)), axis=0).filled(0.0)
    usual = np.append(problem.reading_noise, np.full(len(rows.tanks), 0.01))
    sources = step.equations.sources
    noise = fit.noise
    by_levels = np.array([stage.at_start for stage in step.equations.stages]) + step.equations.at_ends
    covariances = _DEMAND_DOUBT**2 * sources.zones + noise.junctions * sources.junctions
    covariances += _LEVEL_DOUBT**2 * by_levels @ by_levels.transpose(0, 2, 1)
    covariances[:, sensors:] = covariances[:, :, sensors:] = 0.0
    precisions = np.linalg.inv(covariances + np.diag(np.maximum(usual, 1.5 * sizes) ** 2))

    def costs(values: Floats) -> Floats:
        parts = np.split(np.nan_to_num(values - middles), blocks.firsts[1:])
        found = np.concatenate(
            [((part @ each) * part).sum(axis=1) for part, each in zip(parts, precisions, strict=True)]
        )
        return np.where(np.isnan(values).all(axis=1), 1e6, found)

    for number in range(len(rows.switches)):
        states, open_to_change, price = _outlook(problem, fit, number)
        if not open_to_change.any():
            continue
        flipped = fit.flipped.copy()
        flipped[:, number] ^= open_to_change
        others = _row_misfits(problem, replace(fit, flipped=flipped))
        flips = best_flips(np.where(open_to_change, costs(others) - costs(misfits) + price * hours, 1e9), states)
        fit = replace(fit, flipped=np.where(flips[:, None], flipped, fit.flipped))
        misfits = np.where(flips[:, None], others, misfits)
    return fit


def _row_misfits(problem: CalibrationProblem, fit: Iterate) -> Floats:
    """[rows, equations]. A tank has one where its level was measured in this row and the next."""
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


def _outlook(problem: CalibrationProblem, fit: Iterate, number: int) -> tuple[Marks, Marks, Floats]:
    """For a switch in each row: its state, whether that may be reversed, and the χ² an hour that it takes."""
    rows = problem.rows
    switch = problem.rows.switches[number]
    if switch.tank is not None:
        (least, most) = rows.level_limits[:, switch.tank]
        filled = fit.flipped[:, number]
        room = most - fit.levels[:-1, switch.tank]
        may_fill = (room > NEAR_LIMIT) & (room < _NEARLY_FULL * (most - least))
        return filled | (room <= NEAR_LIMIT), filled | may_fill, np.where(filled, -_FLIP_COST, _FLIP_COST)
    link = switch.openings[0].link
    closed = closed_links(rows, fit.flipped)[:, np.searchsorted(rows.inputs.course.links, link)]
    defiance = _defiance(problem, fit, link, ~closed) - _defiance(problem, fit, link, closed)
    return closed, switch.unknown, _FLIP_COST + _DEFIANCE_COST * defiance


def _defiance(problem: CalibrationProblem, fit: Iterate, link: int, closed: Marks) -> Floats:
    """[rows], from 0 to 1: how plainly the levels call for a control that would give the link the other state."""
    found = np.zeros(len(closed))
    tanks = [tank.node for tank in problem.rows.tanks]
    for control in level_controls(problem.rows.network):
        if control.action.link == link:
            above = fit.levels[:-1, tanks.index(control.node)] - control.value
            beyond = ((above if control.trigger == "above" else -above) / _LEVEL_DOUBT).clip(0, 1)
            found = np.maximum(found, np.where(closed == (control.action.status == CLOSED), 0.0, beyond))
    return found
