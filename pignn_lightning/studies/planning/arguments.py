"""The arguments that the planning studies share, and their checks."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pignn_lightning.errors import InputError, listing
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import PSI
from pignn_lightning.simulation.moment import peak_time
from pignn_lightning.simulation.scenarios import numbers_of
from pignn_lightning.simulation.time_values import in_seconds

SERVICE_PRESSURE = 20 * PSI  # in m; the usual least pressure during a fire in US practice


def checked_number(name: str, value: Any, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not least <= value < math.inf:
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"The {name} must be a finite number{bound}; got {value!r}.")
    return float(value)


def time_of(network: Network, time: float | None) -> int:
    """Return the time to study in whole seconds. By default it is the time of peak demand."""
    return peak_time(network) if time is None else round(checked_number("time", in_seconds("The time", time), 0))


def chosen(network: Network, given: Iterable[str] | None, kind: str) -> np.ndarray:
    """Return the numbers of the listed junctions, pipes or links, or of all."""
    if not isinstance(network, Network):
        raise InputError(f"Expected a Network, as from Network.from_inp; got {type(network).__name__}.")
    if not network.junction_count:
        raise InputError(f"{network.name} has no junctions, so there is nothing to study.")
    allowed = network.is_pipe if kind == "pipe" else np.ones(len(getattr(network, f"{kind}_names")), dtype=bool)
    if given is None:
        numbers = np.flatnonzero(allowed).tolist()
    else:
        numbers = list(dict.fromkeys(numbers_of(network, given, "link" if kind == "pipe" else kind, f"{kind}s")))
    others = [network.link_names[number] for number in numbers if not allowed[number]]
    if others:
        raise InputError(f"Link {listing(others)} is a pump or a valve, not a pipe.")
    if not numbers:
        raise InputError(f"There is no {kind} to study.")
    return np.array(numbers)
