"""The public `Network`: the value, with its ways in and out."""

import os
from dataclasses import fields
from typing import Any, Self

from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.network import network
from pignn_lightning.network.checks import check_supply


class Network(network.Network):
    """A water network in SI units, in its state at time zero. It never changes.

    Build one with `from_inp` or `from_wntr`. The constructor, and any member that is not named here or in
    docs/engineering/python.md, is internal. The lists of names give the order of every array, and junctions come first
    among the nodes.

    Attributes:
        node_names, link_names: the IDs of all nodes and of all links.
        junction_names, reservoir_names, tank_names, pump_names, valve_names: the IDs of each kind of element.
        elevations: [nodes], in m.
        lengths, diameters: [links], in m.
        roughness: [links]: Hazen-Williams C, Manning's n, or m for Darcy-Weisbach.
        statuses: [links]: 0 closed, 1 open, or 2 for a valve that follows its setting.
        demands: [junctions], in m³/s.
        reservoir_heads: [reservoirs], in m.
        tank_levels: [tanks], in m above each bottom.
        pump_speeds: [pumps], relative to the speed of each curve.
        valve_settings: [valves]: m of pressure, m³/s, a loss coefficient or percent open, by the kind of valve.
        notes: sentences that say what had to be assumed in reading the network.
    """

    @classmethod
    def from_inp(cls, path: str | os.PathLike[str], *, encoding: str | None = None) -> Self:
        """Read an EPANET input file with EPANET 2.3's own parser, and convert it to SI units.

        Args:
            path: the file. A bare name such as "Net3" stands for that published network in the `epyt` package.
            encoding: the code page of a file that is not Unicode. By default, Windows-1252 is assumed.
        """
        return cls._of(read_inp(path, encoding))

    @classmethod
    def from_wntr(cls, model: Any) -> Self:
        """Convert a WNTR model. If it has something that cannot be kept, an `InputError` names it.

        WNTR misreads the pressures of a file in kPa, or with a specific gravity. They are corrected, with a note.

        Args:
            model: a `wntr.network.WaterNetworkModel`.
        """
        from pignn_lightning.formats.inp.from_wntr import from_wntr  # WNTR takes seconds to import

        return cls._of(from_wntr(model))

    def to_wntr(self) -> Any:
        """Build a WNTR model with the hydraulics, controls, rules and tariffs, but no water quality."""
        from pignn_lightning.formats.inp.to_wntr import to_wntr

        return to_wntr(self)

    def with_pressure_demand(self, *, minimum: Any = None, required: Any = None, exponent: Any = None) -> Self:
        """Return a copy of the network in which customers get less water where the pressure is low.

        Each value is one number for every junction, an array with a number for each, or a mapping from some of their
        IDs. Whatever is left out stays as it is.

        Args:
            minimum: the pressure in m below which a junction gets no water.
            required: the pressure in m above which it gets its whole demand.
            exponent: between those pressures, delivery rises with pressure to this power.
        """
        return super().with_pressure_demand(minimum=minimum, required=required, exponent=exponent)

    @classmethod
    def _of(cls, value: network.Network) -> Self:
        check_supply(value, at_any_time=True)
        return cls(**{item.name: getattr(value, item.name) for item in fields(value)})
