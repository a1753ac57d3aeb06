"""The inputs that may differ from scenario to scenario."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.errors import InputError, printable
from pignn_lightning.hydraulics.conditions import checked_input
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.time_values import by_time_if_indexed, in_seconds, warn_of_numbered_index
from pignn_lightning.simulation.timeline import Timeline

#: A pattern or a schedule: [scenarios, periods] that repeat, or values at the times that they state.
Series = Tensor | Timeline


def numbers_of(network: Network, given: Iterable[Any], kind: str, option: str) -> list[int]:
    """Return the places of IDs among the network's nodes, junctions, links or pumps."""
    index = {name: i for i, name in enumerate(getattr(network, f"{kind}_names"))}
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    unknown = [name for name in names if name not in index]
    if unknown:
        raise InputError(f"{option} names '{printable(unknown[0])}', which is not a {kind} of {network.name}.")
    return [index[name] for name in names]


@dataclass(frozen=True)
class Scenarios:
    """The inputs of a batch of scenarios.

    Tensors are float64 in SI units, with a row for each scenario or one that stands for all.
    """

    demand_factors: Timeline  # a column for each junction
    diameters: Tensor
    roughness: Tensor
    tank_levels: Tensor
    patterns: dict[str, Series]
    pump_schedules: dict[int, Series]  # by pump
    closures: dict[int, Tensor]  # by link: [scenarios, outages] of seconds
    reopenings: dict[int, Tensor]  # This has the same keys and shapes as `closures`.

    @classmethod
    def of(cls, network: Network, **given: Any) -> Scenarios:
        """Check what is given, and take the rest from the network."""
        if not isinstance(network, Network):
            raise InputError(f"Expected a Network, as from Network.from_inp; got {type(network).__name__}.")
        values: dict[str, Any] = {"demand_factors": _demand_factors(network, given.get("demand_factors"))}
        for name in ("diameters", "roughness", "tank_levels"):
            if given.get(name) is not None:
                values[name] = checked_input(network, name, given[name])
            else:
                values[name] = torch.tensor(getattr(network, name))[None]
        patterns, schedules = (_by_id(name, given.get(name), _series) for name in ("patterns", "pump_schedules"))
        closures, reopenings = _outages(given.get("closures"), given.get("reopenings"))
        unknown = [name for name in patterns if name not in network.patterns]
        if unknown:
            raise InputError(f"patterns names '{printable(unknown[0])}', which is not a pattern of {network.name}.")
        speeds = [(pump.pattern, patterns[pump.pattern]) for pump in network.pumps if pump.pattern in patterns]
        for name, series in [*schedules.items(), *speeds]:
            if (values_of(series) < 0).any():
                raise InputError(f"The speeds of {printable(str(name))} must be zero or positive.")

        def numbered(by_id: dict[str, Any], kind: str, option: str) -> dict[int, Any]:
            return dict(zip(numbers_of(network, by_id, kind, option), by_id.values(), strict=True))

        result = cls(
            **values,
            patterns=patterns,
            pump_schedules=numbered(schedules, "pump", "pump_schedules"),
            closures=numbered(closures, "link", "closures"),
            reopenings=numbered(reopenings, "link", "reopenings"),
        )
        counts = {len(tensor) for tensor in result.tensors()} - {1}
        if len(counts) > 1:
            raise InputError(f"The inputs have different numbers of scenarios: {sorted(counts)}.")
        return result

    def tensors(self) -> list[Tensor]:
        found: list[Tensor] = []
        for item in fields(self):
            part = getattr(self, item.name)
            members = part.values() if isinstance(part, dict) else [part]
            for each in members:
                found += each if isinstance(each, Timeline) else [each]
        return found

    def __len__(self) -> int:
        return max(map(len, self.tensors()))

    def map(self, function: Callable[[Tensor], Tensor]) -> Scenarios:
        def mapped(part: Any) -> Any:
            if isinstance(part, dict):
                return {key: mapped(value) for key, value in part.items()}
            return Timeline(*map(function, part)) if isinstance(part, Timeline) else function(part)

        return Scenarios(*(mapped(getattr(self, item.name)) for item in fields(self)))

    def take(self, chosen: slice | Tensor) -> Scenarios:
        return self.map(lambda value: value if len(value) == 1 else value[chosen])

    @property
    def device(self) -> torch.device:
        return next((each.device for each in self.tensors() if each.device.type != "cpu"), torch.device("cpu"))

    @property
    def requires_grad(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors())


def values_of(series: Series) -> Tensor:
    """Return the values of a series as [scenarios, periods or rows]."""
    return series.values[..., 0] if isinstance(series, Timeline) else series


def _by_id(option: str, given: Any, read: Callable[[str, Any], Any]) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InputError(f"{option} must map IDs to values; got {type(given).__name__}.")
    return {str(key): read(f"{option}['{printable(str(key))}']", value) for key, value in given.items()}


def _numbers(place: str, value: Any) -> Tensor:
    try:
        return value.double() if isinstance(value, Tensor) else torch.tensor(np.array(value, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{place} must be an array of numbers.") from None


def _series(place: str, value: Any) -> Series:
    value = by_time_if_indexed(place, value)
    if isinstance(value, Mapping):
        return Timeline.of(place, value, _for_each_scenario)
    warn_of_numbered_index(place, value)
    rows = _numbers(place, value)
    if rows.ndim not in (1, 2) or not rows.numel() or not rows.isfinite().all():
        raise InputError(f"{place} must be finite numbers, [periods] or [scenarios, periods].")
    return torch.atleast_2d(rows)


def _for_each_scenario(place: str, value: Any) -> Tensor:
    numbers = _numbers(place, value)
    if numbers.ndim > 1 or not numbers.numel():
        raise InputError(f"{place} must be a number, or one for each scenario.")
    return numbers.reshape(-1, 1)


def _demand_factors(network: Network, given: Any) -> Timeline:
    """Return the demand factors through time.

    A mapping goes by junction if its keys are the junctions' IDs, and otherwise by time if they are times.
    """
    if given is None:
        return Timeline.constant(torch.ones(1, network.junction_count, dtype=torch.float64))
    given = by_time_if_indexed("demand_factors", given)
    keys = in_seconds("demand_factors", list(given)) if isinstance(given, Mapping) else []
    by_time = len(keys) > 0 and all(isinstance(key, Real) for key in keys)
    if by_time and set(map(str, given)) != set(network.junction_names):
        return Timeline.of("demand_factors", given, partial(_for_each_junction, network), before=1.0)
    return Timeline.constant(checked_input(network, "demand_factors", given))


def _for_each_junction(network: Network, place: str, value: Any) -> Tensor:
    if hasattr(value, "keys"):
        return checked_input(network, "demand_factors", value)
    numbers = _numbers(place, value)
    if numbers.ndim not in (1, 2) or numbers.shape[-1] != network.junction_count or 0 in numbers.shape[:-1]:
        raise InputError(
            f"{place} must have the shape [scenarios, {network.junction_count}], a column for each junction; got "
            f"{list(numbers.shape)}. The keys are read as seconds, since they are not the IDs of all junctions."
        )
    return torch.atleast_2d(numbers)


def _seconds(place: str, value: Any) -> Tensor:
    """Return checked times as [scenarios, outages], in whole seconds."""
    times = _numbers(place, in_seconds(place, value)).detach().cpu()
    if times.ndim > 2 or not times.numel() or not (times >= 0).all():
        raise InputError(f"{place} must be a time in seconds, or one for each scenario; infinity means never.")
    return (times if times.ndim == 2 else times.reshape(-1, 1)).round()


def _outages(given_closures: Any, given_reopenings: Any) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Return when each outage begins and ends, in tensors of one shape for each link."""
    closures = _by_id("closures", given_closures, _seconds)
    ends = _by_id("reopenings", given_reopenings, _seconds)
    alone = [name for name in ends if name not in closures]
    if alone:
        raise InputError(f"reopenings names '{printable(alone[0])}', but closures does not close that link.")
    reopenings = {}
    for name, starts in closures.items():
        try:
            closures[name], reopenings[name] = torch.broadcast_tensors(
                starts, ends[name] if name in ends else torch.full_like(starts, math.inf)
            )
        except RuntimeError:
            raise InputError(
                f"The closures and reopenings of '{printable(name)}' have different numbers of scenarios or outages."
            ) from None
        if name in ends and ((reopenings[name] < closures[name]) & closures[name].isfinite()).any():
            raise InputError(f"Link '{printable(name)}' reopens before it closes.")
    return closures, reopenings
