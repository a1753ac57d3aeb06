"""Where scenarios come from: one given network, or a new synthetic network each time."""

import hashlib
import os
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from pignn_lightning.configs import checked, stock_config, stock_names
from pignn_lightning.data.scenarios import Noise, draw_scenario
from pignn_lightning.data.settings import SCENARIOS, NetworkSettings
from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.data.synthetic.settings import STREETS
from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.inp import catalog
from pignn_lightning.formats.inp.shipped import file_or_named
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.network.network import Network

#: A key identifies a scenario, and seeds it. Different keys give independent scenarios.
Key = tuple[int, ...]

#: A `Network`; the name of a config in `conf/network/` or of a file in `epyt`; a path; or such a config itself.
NetworkChoice = Network | str | os.PathLike[str] | dict[str, Any]


_TRAINING_RUN, _EVALUATION = range(2)  # families of scenarios that never meet
#: These fields of a network have no bearing on its hydraulics.
_NOT_HYDRAULIC = ("name", "coordinates", "vertices", "link_tags", "notes")


def sizes_of(held_out: bool, scenarios: int | None, samples: int | None) -> tuple[int, int]:
    """Return the numbers of scenarios and of samples. None stands for the paper's if `held_out`, else a run's."""
    if scenarios is None:
        scenarios = SCENARIOS.protocol_scenarios if held_out else SCENARIOS.training_scenarios
    if samples is None:
        samples = SCENARIOS.protocol_samples if held_out else SCENARIOS.training_samples
    return scenarios, samples


def split_scenarios(count: int, seed: int) -> tuple[list[Key], list[Key], list[Key]]:
    """Return the keys of training, validation and test, 60:20:20 by scenario, so that no set of diameters is in two
    splits.
    """
    keys: list[Key] = [(seed, _TRAINING_RUN, number) for number in range(count)]
    held = max(1, round(count / SCENARIOS.held_out_one_in))
    return keys[: -2 * held], keys[-2 * held : -held], keys[-held:]


def evaluation_scenarios(count: int, seed: int) -> list[Key]:
    return [(seed, _EVALUATION, number) for number in range(count)]


@dataclass(frozen=True)
class Source:
    """This draws the scenarios of one network. `network` is None for synthetic networks."""

    network: Network | None
    noise: Noise
    samples: int
    junctions: tuple[int, int] = STREETS.junctions
    elements: float = 0.0
    #: This is the config that the network was loaded from, if any.
    config: dict[str, Any] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, network: dict[str, Any], noise: Noise, samples: int) -> "Source":
        """Return the source for a config of `conf/network/`."""
        if network["name"] == "synthetic":
            return cls(None, noise, samples, tuple(network["junctions"]), network["elements"], network)
        options = dict(network)
        noise = replace(noise, offset_pattern=options.pop("offset_pattern", None))
        loaded = catalog.load(**options)
        if noise.offset_pattern not in loaded.base_demands[0]:
            raise InputError(f"No demand of {loaded.name} follows network.offset_pattern={noise.offset_pattern}.")
        return cls(loaded, noise, samples, config=network)

    @classmethod
    def named(cls, network: NetworkChoice, noise: Noise, samples: int) -> "Source":
        """Return the source for any of the ways in which users name a network."""
        if isinstance(network, Network):
            source = cls(network, noise, samples)
        else:
            source = cls.of(network_config(network), noise, samples)
        if source.network is not None and not source.network.junction_count:
            raise InputError(f"{source.network.name} has no junctions, so there is no head for a model to learn.")
        return source

    @property
    def name(self) -> str:
        return "synthetic" if self.network is None else self.network.name

    @property
    def checksum(self) -> str:
        """Return a checksum of everything in the network that bears on a scenario or on its solution."""
        if self.network is None:
            return f"{self.junctions} {self.elements}"
        digest = hashlib.sha256()
        for item in fields(self.network):
            value = getattr(self.network, item.name)
            if item.name not in _NOT_HYDRAULIC:
                digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
        return digest.hexdigest()[:16]

    def scenario(self, key: Key) -> tuple[Network, Conditions]:
        # The seed includes the key's length, since trailing zeros do not change a seed.
        rng = np.random.default_rng([len(key), *key])
        if self.network is not None:
            return self.network, draw_scenario(self.network, self.noise, rng, self.samples)
        network = synthetic_network(int(rng.integers(2**62)), self.junctions, self.elements)
        return network, Conditions.joined([draw_scenario(network, self.noise, rng, 1) for _ in range(self.samples)])


def recorded(source: Source) -> dict[str, Any]:
    """Return plain data from which `network_config` finds the network again, or says why it cannot."""
    return source.config or {"object": source.name}


def without_own_addresses(stored: Any) -> Any:
    """Return stored data without the addresses that it names.

    A checkpoint does not choose what is downloaded, so each network in its data gets the address of its config.
    """
    if not isinstance(stored, dict):
        return stored
    if isinstance(stored.get("url"), str):
        known = stored.get("name") in stock_names("network")
        return stored | {"url": stock_config("network", stored["name"]).get("url") if known else None}
    return {key: without_own_addresses(value) for key, value in stored.items()}


def network_config(choice: Any) -> dict[str, Any]:
    """Return the config of a network.

    A name means a config first, then a file of the user's, and then a file of `epyt`.
    """
    if isinstance(choice, dict) and "object" in choice:
        raise InputError(f"{printable(str(choice['object']))} was given as a Network, so it must be given again.")
    if isinstance(choice, dict):
        return checked(NetworkSettings, choice).model_dump(exclude_none=True)
    if not isinstance(choice, str | os.PathLike):
        raise InputError(f"A network must be a name, a path or a Network; got {type(choice).__name__}.")
    names = [name for name in stock_names("network") if name != "file"]
    if choice in names:
        return stock_config("network", str(choice))
    path = file_or_named(Path(choice).expanduser())
    if not path.exists():
        raise InputError(
            f"There is no network '{printable(str(choice))}'. Give the path of an .inp file, the name of a network "
            f"in epyt such as Net3, or one of {', '.join(names)}."
        )
    return {"name": "file", "path": str(path)}
