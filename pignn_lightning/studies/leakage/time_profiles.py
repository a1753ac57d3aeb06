"""The time profiles of a detected change: a step, a ramp or a passing blip, from each of several onsets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pignn_lightning.studies.leakage.glr import evidence
from pignn_lightning.studies.leakage.kalman import Update
from pignn_lightning.studies.leakage.model_errors import Singles
from pignn_lightning.studies.measurements.record import Floats, Indices

Shape = Literal["step", "ramp", "blip"]
_ONSETS, _NEAR = 16, 3
_LONGEST_BLIP, _BLIP_AGE = 6, 12  # intervals
_LEAST_RAMP = 2.0  # days


@dataclass(frozen=True)
class Trial:
    """One course through time, and for each cause its likeliest size and the evidence for it."""

    shape: Shape
    onset: int  # among the updates
    course: Floats  # [updates]
    sizes: Floats
    evidence: Floats
    worth: float  # the evidence that a unit fall in the sum of squared innovations gives


class Followed(NamedTuple):
    columns: Singles  # [innovations, causes]: those that each cause would have given
    seen: Floats  # [innovations]
    absorbed: Singles  # [vector, causes]: what the filter would have made of each by the end


def followed(updates: Sequence[Update], effects: Callable[[int], Floats]) -> Followed:
    """Pass causes through the filter. `effects` gives theirs [gauges, causes] in each of the updates."""
    seen = np.concatenate([update.innovations for update in updates])
    first = effects(0)
    absorbed: Singles = np.zeros((len(updates[0].gain), first.shape[1]), np.float32)
    columns = np.empty((len(seen), absorbed.shape[1]), np.float32)
    done = 0
    for number, update in enumerate(updates):
        own = effects(number) if number else first
        innovations, absorbed = update.follow(own.astype(np.float32, copy=False), absorbed)
        columns[done : done + len(innovations)] = innovations
        done = done + len(innovations)
    return Followed(columns, seen, absorbed)


def trials(updates: Sequence[Update], ticks: Indices, effects: Sequence[Floats], hint: int) -> list[Trial]:
    """Each shape from several onsets, which lie closer together the later they are, and near `hint`.

    `ticks` has the interval of each update, and `effects` the effects [gauges, causes] of the causes in it.
    """
    firsts = np.flatnonzero(np.diff(ticks, prepend=ticks[0] - 1))
    ages = np.unique(np.geomspace(1, len(firsts), _ONSETS).round().astype(int))
    near = (np.searchsorted(firsts, hint) + np.arange(-_NEAR, _NEAR + 1)).clip(0, len(firsts) - 1)
    days = np.cumsum([update.transition.days for update in updates])
    courses = list[tuple[Shape, int, Floats]]()
    for onset in np.union1d(firsts[-ages], firsts[near]).tolist():
        courses.append(("step", onset, (ticks >= ticks[onset]).astype(float)))
        if days[-1] - days[onset] >= _LEAST_RAMP:
            courses.append(("ramp", onset, (days - days[onset]).clip(min=0)))
    for onset in firsts[-_BLIP_AGE:].tolist():
        for last in range(ticks[onset], min(ticks[onset] + _LONGEST_BLIP, ticks[-1])):
            courses.append(("blip", onset, ((ticks >= ticks[onset]) & (ticks <= last)).astype(float)))
    shapes = np.array([course for _, _, course in courses], dtype=np.float32).T
    columns, seen, _ = followed(
        updates, lambda i: (effects[i][:, None] * shapes[i][:, None]).reshape(len(effects[i]), -1)
    )
    matches = (seen.astype(np.float32) @ columns).reshape(len(courses), -1).astype(float)
    sizes = matches / np.einsum("ij,ij->j", columns, columns).reshape(matches.shape).clip(min=1e-12)
    squares = np.array([update.innovations @ update.innovations for update in updates])
    counts = np.array([len(update.innovations) for update in updates])
    # All are judged on the same periods: those since the onset of the one that explains most.
    best = courses[int((sizes * matches).max(axis=1).argmax())][1]
    gains = sizes * matches
    scale = evidence(gains.max(), squares[best:].sum(), counts[best:].sum()) / max(gains.max(), 1e-12)
    return [
        Trial(*course, size, gain * scale, float(scale))
        for course, size, gain in zip(courses, sizes, gains, strict=True)
    ]
