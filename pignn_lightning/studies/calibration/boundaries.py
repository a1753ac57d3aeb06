"""The *boundaries* of a fit: the heads of reservoirs, and the set points of pressure-reducing and sustaining valves.

Each holds the head at one node. The fit may shift it by a constant, and by a *schedule* with a term for each hour of
the day. A boundary that the record gives is only shifted, since the logger that read it has an offset like any other.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.network.elements import ACTIVE
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats, Indices


@dataclass(frozen=True)
class Boundaries:
    """The boundaries of one fit. Arrays have an entry for each reservoir and then for each of `valves`."""

    valves: Indices  # positions among the network's valves
    names: list[str]
    nodes: Indices  # Each boundary holds the head at one of these nodes.
    means: Floats  # m: the mean over the rows of the record's values, or else of the file's
    in_file: Floats  # m, the file's own means
    known: NDArray[np.bool_]  # This marks the boundaries whose values the record gives.
    controlled: NDArray[np.bool_]  # This marks those that keep the file's controls or rules, and so get no schedule.

    @classmethod
    def of(cls, inputs: RowInputs) -> Boundaries:
        network = inputs.network
        record = inputs.record
        given_settings = _given_columns(inputs, "valve_settings")
        controlled = fixed_by_controls(network)
        given_links = {network.valves[column].link for column in given_settings}
        left_alone = controlled - (_shiftable(network) - given_links)
        valves = []
        nodes = [reservoir.node for reservoir in network.reservoirs]
        for column, valve in enumerate(network.valves):
            regulates = network.statuses[valve.link] == ACTIVE or column in given_settings
            if valve.kind in ("PRV", "PSV") and regulates and valve.link not in left_alone:
                valves.append(column)
                nodes.append((network.ends if valve.kind == "PRV" else network.starts)[valve.link])
        heads = network.reservoir_heads_at(np.zeros(len(record)) if record.times is None else record.times)
        in_file = np.append(heads.mean(axis=0), network.valve_settings[valves])
        given = record.known.get("reservoir_heads")
        if given is not None:
            heads[:, given.columns] = np.where(np.isnan(given.values), heads[:, given.columns], given.values)
        values = np.hstack([heads, inputs.course.settings[:, len(network.pumps) :][:, valves]])
        known_heads = np.isin(np.arange(len(network.reservoirs)), _given_columns(inputs, "reservoir_heads"))
        known = np.append(known_heads, np.isin(valves, given_settings))
        means = values[0] + (values - values[0]).mean(axis=0)  # This form of the mean is exact for a constant.
        return cls(
            valves=np.array(valves, dtype=np.int64),
            names=[*network.reservoir_names, *(network.link_names[network.valves[each].link] for each in valves)],
            nodes=np.array(nodes, dtype=np.int64),
            means=means,
            in_file=np.where(known, in_file, means),
            known=known,
            controlled=np.array(
                [False] * len(network.reservoirs) + [network.valves[each].link in controlled for each in valves], bool
            ),
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def reservoirs(self) -> int:
        return len(self.names) - len(self.valves)

    def shifts(self, values: Mapping[str, Floats]) -> Floats:
        """Return, as [boundaries], the constants that the fitted `values` add, in m."""
        return np.append(values["head"], values["setting"]) - self.means

    def schedules(self, values: Mapping[str, Floats]) -> Floats:
        """Return, as [boundaries, periods], all that the fitted `values` add in each period of the day, in m."""
        periods = len(values["schedule"]) // max(len(self), 1)
        return self.shifts(values)[:, None] + values["schedule"].reshape(len(self), max(periods, 1))

    def move(self, inputs: dict[str, Floats], changes: Floats) -> None:
        """Add `changes` [rows, boundaries] to the solver's inputs."""
        inputs["reservoir_heads"] = inputs["reservoir_heads"] + changes[:, : self.reservoirs]
        inputs["valve_settings"][:, self.valves] += changes[:, self.reservoirs :]


def fixed_by_controls(network: Network) -> set[int]:
    """Return the links that a calibration leaves to switch when the file says.

    Those are all that a rule, a speed pattern or a control sets, but for a valve whose controls only give it settings
    by the clock. That is the form in which a calibration writes a schedule, so it can write another in its place.
    """
    operation = network.operation
    links = {action.link for rule in operation.rules for action in (*rule.then, *rule.otherwise)}
    links |= {
        each.action.link for each in operation.controls if each.trigger != "clock" or each.action.status != ACTIVE
    }
    return links | {pump.link for pump in network.pumps if pump.pattern is not None}


def _shiftable(network: Network) -> set[int]:
    """Return the links whose settings can all be shifted without a change to the meaning of a rule."""
    clauses = (clause for rule in network.operation.rules for clause in rule.clauses)
    return set(network.operation.links) - {clause.index for clause in clauses if clause.quantity == "setting"}


def _given_columns(inputs: RowInputs, name: str) -> list[int]:
    known = inputs.record.known.get(name)
    return [] if known is None else known.columns[np.isfinite(known.values).any(axis=0)].tolist()
