"""The public `Network`: the value, with its ways in and out."""

import os
from dataclasses import fields
from typing import Any, Self

from pignn_lightning.network import network
from pignn_lightning.network.checks import check_supply
from pignn_lightning.reading.reader import read_inp


class Network(network.Network):
    """A water network in SI units, in its state at time zero. It never changes.

    Build one with `from_inp` or `from_wntr`; the constructor, and any attribute that docs/python.md
    does not list, is internal. Junctions come first among the nodes.
    """

    @classmethod
    def from_inp(cls, path: str | os.PathLike[str], *, encoding: str | None = None) -> Self:
        """Read an EPANET input file with EPANET 2.3's own parser. A bare name such as "Net3" is looked up in `epyt`.

        `encoding` names the code page of a file that is neither UTF-8 nor marked; Windows-1252 is assumed.
        """
        return cls._of(read_inp(path, encoding))

    @classmethod
    def from_wntr(cls, model: Any) -> Self:
        """Convert a `wntr.network.WaterNetworkModel`. What cannot be kept is refused by name."""
        from pignn_lightning.reading.from_wntr import from_wntr  # WNTR takes seconds to import

        return cls._of(from_wntr(model))

    def to_wntr(self) -> Any:
        """Build a WNTR model with the hydraulics, controls, rules and tariffs, but no water quality."""
        from pignn_lightning.reading.to_wntr import to_wntr

        return to_wntr(self)

    @classmethod
    def _of(cls, value: network.Network) -> Self:
        check_supply(value, at_any_time=True)
        return cls(**{item.name: getattr(value, item.name) for item in fields(value)})
