"""The inputs that may differ from sample to sample."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.errors import InputError, printable
from pignn_lightning.hydraulics.kernels.screening import all_within
from pignn_lightning.hydraulics.memo import per_network
from pignn_lightning.hydraulics.settings import MARGINS
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.pump_speeds import speeds_when_opened

LEVEL_MARGIN = MARGINS.level
_FLOAT = np.dtype(np.float64)

#: For each input, the kind of element that its columns stand for.
COLUMNS = {
    "demands": "junction",
    "diameters": "link",
    "roughness": "link",
    "reservoir_heads": "reservoir",
    "tank_levels": "tank",
    "statuses": "link",
    "pump_speeds": "pump",
    "valve_settings": "valve",
}


KINDS = COLUMNS | {"demand_factors": "junction"}  # `simulate` has the demand factors as one more input.


#: Like `Conditions`, but each input is an array unless it was given as a tensor.
Inputs = dict[str, Any]


def array_of(value: Tensor | np.ndarray) -> np.ndarray:
    """Return a tensor's values, wherever it is. On few values, NumPy is several times as fast as PyTorch."""
    if isinstance(value, np.ndarray):
        return value
    return (value if value.is_cpu else value.detach().cpu()).numpy(force=True)


def _tensor_of(value: Tensor | np.ndarray) -> Tensor:
    """Return an input as a tensor.

    A network's own inputs are shared by every call, and so are read-only. A tensor gets a copy of those.
    """
    if isinstance(value, Tensor):
        return value
    return torch.from_numpy(value if value.flags.writeable else value.copy())


def column_names(network: Network, quantity: str) -> list[str]:
    return getattr(network, f"{KINDS[quantity]}_names")


def tank_limits(network: Network) -> np.ndarray:
    """Return, as [tanks, 2], the level down to which a tank gives water, and that up to which it takes any."""
    limits = [(t.minimum + LEVEL_MARGIN, np.inf if t.overflows else t.maximum - LEVEL_MARGIN) for t in network.tanks]
    return np.array(limits, dtype=float).reshape(-1, 2)


@dataclass(frozen=True)
class Conditions:
    """The inputs of a batch.

    Each is float64 [samples, columns] in SI units, or has one row that stands for every sample.
    """

    demands: Tensor
    diameters: Tensor
    roughness: Tensor
    reservoir_heads: Tensor
    tank_levels: Tensor
    statuses: Tensor
    pump_speeds: Tensor
    valve_settings: Tensor

    @classmethod
    def of(cls, network: Network, **given: Any) -> Conditions:
        """Check what is given, and take the rest from the network."""
        return cls.of_checked(checked_inputs(network, given))

    @classmethod
    def of_checked(cls, inputs: Inputs) -> Conditions:
        """Take the result of `checked_inputs`. If any input is on another device than the CPU, all go there."""
        values = {name: _tensor_of(value) for name, value in inputs.items()}
        device = next((value.device for value in values.values() if not value.is_cpu), None)
        return cls(**(values if device is None else {name: value.to(device) for name, value in values.items()}))

    @classmethod
    def joined(cls, parts: list[Conditions]) -> Conditions:
        """Return one batch from several."""
        values = {name: [getattr(part, name).expand(len(part), -1) for part in parts] for name in COLUMNS}
        return cls(**{name: torch.cat(pieces) for name, pieces in values.items()})

    def __len__(self) -> int:
        return max([value.shape[0] for value in vars(self).values()])

    def items(self) -> Iterable[tuple[str, Tensor]]:
        return vars(self).items()

    def map(self, function: Callable[[Tensor], Tensor]) -> Conditions:
        return Conditions(**{name: function(value) for name, value in self.items()})

    def take(self, samples: slice | Tensor) -> Conditions:
        return self.map(lambda value: value if len(value) == 1 else value[samples])

    @property
    def device(self) -> torch.device:
        return self.demands.device

    @property
    def requires_grad(self) -> bool:
        return torch.is_grad_enabled() and any(value.requires_grad for _, value in self.items())


def checked_inputs(network: Network, given: dict[str, Any]) -> Inputs:
    """Return every input, in the order of `COLUMNS`: those that are given, checked, and the rest from the network."""
    if not isinstance(network, Network):
        raise InputError(f"Expected a Network, as from Network.from_inp; got {type(network).__name__}.")
    given = {name: _checked(network, name, value) for name, value in given.items() if value is not None}
    if len(given) > 1:
        counts = {name: value.shape[0] for name, value in given.items() if value.shape[0] != 1}
        if len(set(counts.values())) > 1:
            raise InputError(f"The inputs have different numbers of samples: {counts}.")
    inputs = _own_inputs(network) | given
    if "statuses" not in given:
        if "pump_speeds" in given or "valve_settings" in given:
            inputs["statuses"] = _switched_on(network, given)[None].astype(np.float64)
    elif "pump_speeds" not in given:
        inputs["pump_speeds"] = speeds_when_opened(inputs["pump_speeds"])
    return inputs


def differ_only_in_demands(network: Network, inputs: Iterable[np.ndarray]) -> bool:
    """Return whether the inputs, in the order of `COLUMNS`, are the network's own in all but the first."""
    _, *others = zip(inputs, _own_inputs(network).values(), strict=True)
    return all(values is own or (len(values) == 1 and values.tobytes() == own.tobytes()) for values, own in others)


@per_network
def _own_inputs(network: Network) -> dict[str, np.ndarray]:
    inputs = {name: np.array(getattr(network, name), dtype=np.float64)[None] for name in COLUMNS}
    for values in inputs.values():
        values.flags.writeable = False
    return inputs


def first_fault(network: Network, quantity: str, values: np.ndarray) -> tuple[int, int, str] | None:
    """Return the row and column of the first value that is not allowed, and what it should be."""
    low, high, rule = _limits_of(network)[quantity]
    if quantity == "statuses":
        wrong = (values != CLOSED) & (values != OPEN) & ((values != ACTIVE) | (high < ACTIVE))
    elif (
        values.dtype == float and values.flags.carray and values.shape[1] == len(low) and all_within(values, low, high)
    ):
        return None
    else:
        wrong = ~((values >= low) & (values <= high))
    if not wrong.any():
        return None
    row, column = np.unravel_index(wrong.argmax(), wrong.shape)
    return int(row), int(column), rule if np.isfinite(values[row, column]) else "a finite number"


@per_network
def _limits_of(network: Network) -> dict[str, tuple[Any, Any, str]]:
    """Return, for each input, the least and the greatest value of each column, and that rule in words."""
    found = {}
    for quantity, names in _column_names(network).items():
        low, high, rule = _limits(network, quantity)
        found[quantity] = np.full(len(names), low, float), np.full(len(names), high, float), rule
    return found


def _limits(network: Network, quantity: str) -> tuple[Any, Any, str]:
    huge = 1e30
    if quantity in ("diameters", "roughness"):
        used = ~network.is_pump if quantity == "diameters" else network.is_pipe
        return np.where(used, 1 / huge, -huge), huge, "positive"
    if quantity == "tank_levels":
        low = np.array([tank.minimum - LEVEL_MARGIN for tank in network.tanks])
        high = np.array([tank.maximum + LEVEL_MARGIN for tank in network.tanks])
        return low, high, "between the tank's minimum and maximum level"
    if quantity == "statuses":
        high = np.where(network.is_pipe | network.is_pump, OPEN, ACTIVE)
        return CLOSED, high, "0 (closed), 1 (open) or, for a valve, 2 (active)"
    if quantity == "pump_speeds":
        return 0.0, huge, "zero or positive"
    if quantity == "valve_settings":
        low = np.array([-huge if valve.kind in ("PRV", "PSV") else 0.0 for valve in network.valves])
        return low, huge, "zero or positive"
    return -huge, huge, f"at most {huge:g} in size"


def _by_label(value: Any, names: list[str], quantity: str) -> Any:
    """Put a data frame, a series or a mapping into the network's order. Anything else is taken by position."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "keys"):
        return [_by_label(row, names, quantity) for row in value]
    if not hasattr(value, "columns") and not hasattr(value, "keys"):
        return value
    keys = list(value.columns if hasattr(value, "columns") else value.keys())
    labels = {str(key): key for key in keys}
    if len(keys) != len(names) or labels.keys() != set(names):
        if type(getattr(value, "index", None)).__name__ == "RangeIndex" and value.ndim == 1 and keys[:1] == [0]:
            return value  # The series has no labels of its own.
        wrong = [f"{printable(name)} is not one of them" for name in labels.keys() - set(names)]
        wrong += [f"{name} is missing" for name in names if name not in labels] or ["one is repeated"]
        what = "columns" if hasattr(value, "columns") else "labels"
        raise InputError(f"The {what} of {quantity} must be the network's {KINDS[quantity]} IDs: {wrong[0]}.")
    if hasattr(value, "iloc"):
        return (
            value[[labels[name] for name in names]] if value.ndim == 2 else value.loc[[labels[name] for name in names]]
        )
    columns = [value[labels[name]] for name in names]
    try:
        parts = [each if isinstance(each, Tensor) else torch.tensor(np.array(each, dtype=float)) for each in columns]
        return torch.stack(torch.broadcast_tensors(*parts), dim=-1)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{quantity} must give each ID a number, or equally many numbers, one for each sample."
        ) from None


def checked_input(network: Network, quantity: str, value: Any) -> Tensor:
    return _tensor_of(_checked(network, quantity, value))


def _checked(network: Network, quantity: str, value: Any) -> Tensor | np.ndarray:
    """Return an input as float64 [samples, columns]. A tensor stays one, and anything else becomes an array."""
    if type(value) is np.ndarray and value.dtype == _FLOAT and value.flags.carray:  # This usual case must be quick.
        low, high, _ = _limits_of(network)[quantity]
        rows = value[None] if value.ndim == 1 else value
        if rows.shape[1:] == low.shape and len(rows) and quantity != "statuses" and all_within(rows, low, high):
            return rows
    names = _column_names(network)[quantity]
    value = _by_label(value, names, quantity)
    if isinstance(value, Tensor):
        value = value.to(torch.float64)
    else:
        try:
            value = np.asarray(value, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            raise InputError(f"{quantity} must be an array of numbers.") from None
        value = value if value.flags.carray else value.copy()
    rows = value[None] if value.ndim == 1 else value
    if rows.ndim != 2 or rows.shape[1] != len(names) or not rows.shape[0]:
        raise InputError(
            f"{quantity} must have the shape [samples, {len(names)}], a column for each {KINDS[quantity]} "
            f"and at least one sample; got {list(value.shape)}."
        )
    fault = first_fault(network, quantity, array_of(rows))
    if fault:
        row, column, rule = fault
        raise InputError(
            f"{quantity}[{row}, {column}], for {KINDS[quantity]} {names[column]}, "
            f"is {rows[row, column].item():g}; it must be {rule}."
        )
    return rows


@per_network
def _column_names(network: Network) -> dict[str, list[str]]:
    return {quantity: column_names(network, quantity) for quantity in KINDS}


def _switched_on(network: Network, given: Inputs) -> np.ndarray:
    """Return the statuses that the given speeds and settings imply.

    An array has a column for every pump or valve, so only one that is not the file's throughout counts as set.
    """
    set_columns = {}
    for quantity in given.keys() & {"pump_speeds", "valve_settings"}:
        own = _own_inputs(network)[quantity]
        set_columns[quantity] = (np.abs(array_of(given[quantity]) - own) > MARGINS.setting * np.abs(own)).any(axis=0)
    return statuses_when_set(network, set_columns)


def statuses_when_set(network: Network, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Return the statuses once some speeds and settings have been set.

    As in EPANET, setting a speed starts its pump and setting a valve activates it. `columns` marks those set.
    """
    statuses = network.statuses.copy()
    for quantity, elements, status in (
        ("pump_speeds", network.pumps, OPEN),
        ("valve_settings", network.valves, ACTIVE),
    ):
        statuses[[elements[column].link for column in np.flatnonzero(columns.get(quantity, ()))]] = status
    return statuses
