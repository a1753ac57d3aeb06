"""Inputs that change at the times that they state."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.errors import InputError, printable
from pignn_lightning.simulation.time_values import in_seconds

_HUGE = 1e30


class Timeline(NamedTuple):
    """An input that changes through a run.

    Each row holds from its time until the next. A scenario with fewer rows than others ends in infinite times.
    """

    times: Tensor  # [scenarios, rows], rising, in seconds
    values: Tensor  # [scenarios, rows, columns]

    @classmethod
    def constant(cls, values: Tensor) -> Timeline:
        """Make a timeline that never changes, from values [scenarios, columns]."""
        return cls(torch.zeros(len(values), 1, dtype=torch.float64), values[:, None])

    @classmethod
    def of(
        cls, place: str, given: Mapping[Any, Any], read: Callable[[str, Any], Tensor], before: float | None = None
    ) -> Timeline:
        """Make a timeline from a mapping of seconds or timedeltas to values, in which NaN means that none is stated.

        `read` takes a name for messages and a value, and returns [scenarios, columns]. With `before`, every column
        has that value until its first is stated.
        """
        by_second: dict[Any, Any] = {
            key if isinstance(key, tuple) else in_seconds(place, key): value for key, value in given.items()
        }
        if len(by_second) < len(given):
            raise InputError(f"{place} has two values for one time.")
        given = by_second
        for key in given:
            if isinstance(key, bool) or not isinstance(key, Real) or not math.isfinite(key):
                raise InputError(f"The keys of {place} must be times in seconds; got {printable(repr(key))}.")
        if not given:
            raise InputError(f"{place} is empty; it needs a value for at least one time.")
        keys = sorted(given)
        times = [round(float(key)) for key in keys]
        rows = [read(f"{place}[{key}]", given[key]) for key in keys]
        counts = {len(row) for row in rows} - {1}
        if len(counts) > 1:
            raise InputError(f"The values of {place} have different numbers of scenarios: {sorted(counts)}.")
        if before is not None:
            times = [min(times[0], 0), *times]
            rows = [torch.full_like(rows[0], before), *rows]
        device = next((row.device for row in rows if row.device.type != "cpu"), rows[0].device)
        values = torch.stack(torch.broadcast_tensors(*(row.to(device) for row in rows)), dim=1)
        plain = values.detach().cpu().numpy()
        if (np.abs(plain) > _HUGE).any():
            raise InputError(f"{place} must be finite numbers, or NaN where a scenario has no new value at that time.")
        return _without_gaps(np.array(times, dtype=float), values, ~np.isnan(plain))


def _without_gaps(times: np.ndarray, values: Tensor, stated: np.ndarray) -> Timeline:
    """Fill each gap with the value before it, and move the rows in which a scenario states nothing to its end."""
    row_times = np.where(stated.any(axis=2), times, np.inf)
    if stated.all():
        return Timeline(torch.from_numpy(row_times), values)
    order = np.argsort(row_times, axis=1, kind="stable")
    last_stated = np.maximum.accumulate(np.where(stated, np.arange(len(times))[:, None], 0), axis=1)
    sources = torch.tensor(np.take_along_axis(last_stated, order[..., None], axis=1), device=values.device)
    row_times = np.take_along_axis(row_times, order, axis=1)
    return Timeline(torch.from_numpy(row_times), values.gather(1, sources).nan_to_num(0.0))
