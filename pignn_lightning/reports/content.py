"""What a report holds. The folder of a command fills a `Report`, and `page.write` draws it.

Values are in the job's units.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pignn_lightning.network.network import Network
from pignn_lightning.reports.colours import Classes

MOST_LINES = 8  # in a chart, which has no more colours that all readers can tell apart


class Elements:
    """A report numbers the nodes and the links together, nodes first, since a node and a link may share an ID."""

    def __init__(self, network: Network) -> None:
        self.names = [*network.node_names, *network.link_names]
        self._nodes = {name: number for number, name in enumerate(network.node_names)}
        self._links = {name: number for number, name in enumerate(network.link_names, start=len(self._nodes))}
        self.kinds = ["junction"] * len(self._nodes) + ["pipe"] * len(self._links)
        for kind, numbers in (
            ("reservoir", self.nodes(network.reservoir_names)),
            ("tank", self.nodes(network.tank_names)),
            ("pump", self.links(network.pump_names)),
            ("valve", self.links(network.valve_names)),
        ):
            for number in numbers:
                self.kinds[number] = kind

    def nodes(self, names: Iterable[str]) -> list[int]:
        return [self._nodes[name] for name in names]

    def links(self, names: Iterable[str]) -> list[int]:
        return [self._links[name] for name in names]


class Colouring(NamedTuple):
    """The values that colour the map. Elements that have none stay grey."""

    title: str
    elements: Sequence[int]
    values: np.ndarray
    classes: Classes


class Mark(NamedTuple):
    """Rings on the map, with the elements' IDs if they are few."""

    meaning: str
    elements: Sequence[int]


class TimeColumn(NamedTuple):
    """A column of seconds from the start, with NaN for none, which a table shows as days and hours."""

    seconds: Sequence[float] | np.ndarray


class Table(NamedTuple):
    """A column holds text, numbers, truth values, lists of IDs, or `TimeColumn`. `elements` has those of each row."""

    title: str
    columns: Mapping[str, Sequence[object] | np.ndarray | TimeColumn]
    elements: Sequence[Sequence[int]]
    key: str = ""  # sentences under the table that explain its headings


class Line(NamedTuple):
    """With `upper`, it is a band from `values` up to that."""

    values: np.ndarray
    upper: np.ndarray | None = None


class View(NamedTuple):
    """One of the things that a chart can show. Selecting `element` on the map shows it."""

    name: str
    lines: Sequence[Line]
    element: int | None = None


class Chart(NamedTuple):
    """Each view has a line for each name of the legend. `limit` is a value to draw across the chart."""

    title: str
    seconds: np.ndarray
    legend: Sequence[str]
    views: Sequence[View]
    limit: float | None = None


@dataclass(frozen=True, kw_only=True)
class Report:
    title: str
    verdict: str
    good: bool | None  # None if there is no requirement to meet
    facts: Sequence[str]
    colouring: Colouring
    other_colourings: Sequence[Colouring] = ()  # each on a map of its own, which moves with the first
    marks: Sequence[Mark] = ()
    tables: Sequence[Table] = ()  # the first stands under the map, and the others after the charts
    charts: Sequence[Chart] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
