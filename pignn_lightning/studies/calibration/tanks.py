"""The tanks' part of the equations, and moving their levels after a step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pignn_lightning.network.elements import Tank
from pignn_lightning.studies.calibration.blocks import Blocks
from pignn_lightning.studies.calibration.forward_model import ForwardModel, TrialNetwork
from pignn_lightning.studies.calibration.settings import TANKS, TINY
from pignn_lightning.studies.calibration.switches import Mask
from pignn_lightning.studies.measurements.record import Floats


class TankBalance(NamedTuple):
    """The mass balance of each tank over each block. Every array is [blocks, tanks]."""

    gaps: Floats  # the rise that the inflow does not explain
    per_inflow: Floats  # the rise for a unit of inflow
    at_limit: Mask  # whether the tank ends full or empty, whatever flows in
    between_rows: Floats  # the part of the rise that comes of changes between two rows, but not of limits
    variances: Floats  # the variance of `between_rows`

    @classmethod
    def of(cls, rows: ForwardModel, blocks: Blocks, levels: Floats, inflows: Floats) -> TankBalance:
        """Balance the tanks. `levels` are those of `Iterate`, and `inflows` is [rows, tanks]."""
        least, most = rows.level_limits
        seconds = blocks.flowing_times()
        per_inflow = seconds[:, None] / areas(rows.tanks, levels[:-1])
        changes = np.nan_to_num(np.diff(inflows, axis=0, append=inflows[-1:])) * per_inflow
        changes[_at_limit(rows, levels[1:])] = 0.0
        # EPANET holds a flow for one step, so rows that are many steps apart follow the trapezium rule.
        late = (1 - rows.network.times.step / blocks.steps).clip(min=0) / 2
        variances = late.copy()
        after_limit = _after_limit(rows, levels[:-1], inflows * per_inflow)
        late[blocks.lasts[blocks.triggered]] = TANKS.switch_share
        variances[blocks.lasts[blocks.switched]] = TANKS.switch_error_share
        late[after_limit > 0] = 0.0
        variances[after_limit > 0] = TANKS.switch_error_share
        rises = inflows * per_inflow + (late + after_limit)[:, None] * changes
        ends = levels[blocks.firsts] + np.add.reduceat(rises, blocks.firsts)
        at_limit = (ends > most) | (ends < least)
        gap_seconds = (blocks.steps - seconds)[blocks.lasts, None]
        unseen = (gap_seconds / TANKS.forgetting_time).clip(max=TANKS.most_gap_deviation) * (most - least)
        return cls(
            gaps=levels[blocks.lasts + 1] - ends.clip(least, most),
            per_inflow=np.where(at_limit, 0.0, blocks.sums(per_inflow)),
            at_limit=at_limit,
            between_rows=blocks.sums(late[:, None] * changes),
            variances=blocks.sums((variances[:, None] * changes) ** 2) / 2 + unseen**2,
        )


def areas(tanks: tuple[Tank, ...], levels: Floats) -> Floats:
    """Return, as [rows, tanks], the area of the water's surface."""
    found = np.empty_like(levels)
    for number, tank in enumerate(tanks):
        if tank.volumes:
            heights, volumes = np.array(tank.volumes).T
            pieces = np.searchsorted(heights[1:-1], levels[:, number])
            found[:, number] = (np.diff(volumes) / np.diff(heights))[pieces]
        else:
            found[:, number] = np.pi / 4 * tank.diameter**2
    return found.clip(min=TANKS.least_area)


def _at_limit(rows: ForwardModel, levels: Floats) -> Mask:
    empty, full = rows.at_limits(levels)
    return empty | full


def _after_limit(rows: ForwardModel, levels: Floats, rises: Floats) -> Floats:
    """Return, as [rows], the share of each row's step that is left when the first tank comes to a limit."""
    least, most = rows.level_limits
    beyond = np.where(rises > 0, levels + rises - most, least - levels - rises)
    return np.nan_to_num(beyond / np.abs(rises).clip(min=TINY)).max(axis=1, initial=0.0).clip(max=1)


def moved_levels(
    rows: ForwardModel, blocks: Blocks, trial: TrialNetwork, targets: Floats, disturbances: Floats
) -> Floats:
    """Return the tanks' levels [rows + 1, tanks], from the `targets` that the linear equations give at the blocks'
    moments.

    A tank that fills or empties shuts its links, which those equations cannot foresee. If any does, the levels are run
    through time instead, with `disturbances`, the rises [blocks, tanks] that the equations put down to noise.
    """
    if not (_at_limit(rows, targets[1:]).any() or _at_limit(rows, trial.levels[1:]).any()):
        return np.vstack([blocks.between(targets), targets[-1:]])
    limits = rows.level_limits
    seconds = blocks.flowing_times()
    levels = np.vstack([trial.levels, trial.levels[-1:]])
    rises = np.diff(levels, axis=0)
    levels[0] = targets[0]
    for block, (first, last) in enumerate(zip(blocks.firsts, blocks.lasts, strict=True)):
        own = np.arange(first, last + 1)
        nearby = [levels[first : last + 2], targets[block : block + 2], trial.levels[first : last + 1]]
        flags = _at_limit(rows, np.vstack(nearby))
        end = targets[block + 1].clip(*limits)
        if (flags == flags[0]).all() and np.abs(levels[first] - targets[block].clip(*limits)).max() < TANKS.same_level:
            levels[own + 1] = np.linspace(levels[first], end, len(own) + 1)[1:]  # nothing fills or empties here
            continue
        inflows_at = rows.inflows_in(trial, np.append(own, min(last + 1, len(seconds) - 1)))
        found = _summed(levels[first], rises[own], limits)
        for _ in range(TANKS.passes):
            inflows = np.nan_to_num(inflows_at(found))
            per_inflow = seconds[own, None] / areas(rows.tanks, found[:-1])
            steps = inflows[:-1] * per_inflow
            changes = np.diff(inflows, axis=0) * per_inflow
            steps += _after_limit(rows, found[:-1], steps)[:, None] * changes * ~_at_limit(rows, found[1:])
            former = found
            found = _summed(levels[first], steps, limits)
            same_limits = (_at_limit(rows, found) == _at_limit(rows, former)).all()
            if same_limits and np.abs(found - former).max() < TANKS.same_level:
                break
        wanted = end - found[-1]
        shift = disturbances[block] + np.where(
            _at_limit(rows, targets[block + 1]), 0.0, TANKS.relaxation * (wanted - disturbances[block])
        )
        gauged = rows.inputs.measured_levels[last : last + 2]
        latest = rows.inputs.course.levels[last : last + 2]
        is_gauged = gauged.any(axis=0)
        is_refuted = (gauged & (np.abs(latest - found[-1]) > TANKS.same_level)).all(axis=0)
        stays = _at_limit(rows, found[-1]) & ~is_refuted
        shift = np.where(stays, 0.0, np.where(is_gauged, wanted, shift))
        levels[own + 1] = (found[1:] + np.linspace(0, shift, len(found))[1:]).clip(*limits)
    return levels


def _summed(start: Floats, rises: Floats, limits: Floats) -> Floats:
    levels = [start]
    for rise in rises:
        levels.append(np.minimum(np.maximum(levels[-1] + rise, limits[0]), limits[1]))
    return np.array(levels)
