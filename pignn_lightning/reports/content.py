"""What a report holds. The folder of a command fills a `Report`, and `page.write` draws it.

Values are in the job's units.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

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
    """These values colour the map. Elements that have none stay grey."""

    title: str
    elements: Sequence[int]
    values: np.ndarray
    classes: Classes


class Mark(NamedTuple):
    """A mark rings elements on the map, with the elements' IDs if they are few."""

    meaning: str
    elements: Sequence[int]


class TimeColumn(NamedTuple):
    """This column has seconds from the start, or NaN for none. A table shows them as dates, or as days and hours."""

    seconds: Sequence[float] | np.ndarray


class Table(NamedTuple):
    """A column is a `TimeColumn`, or holds text, numbers, truth values or lists of IDs, with None for a blank.

    NaN is shown as "no solution". `elements` has the numbers of each row's nodes and links.
    """

    title: str
    columns: Mapping[str, Sequence[object] | np.ndarray | TimeColumn]
    elements: Sequence[Sequence[int]]
    key: str = ""  # sentences under the table that explain its headings


class Line(NamedTuple):
    """With `upper`, it is a band from `values` up to that. NaN is a gap, and a value between two gaps is a dot."""

    values: np.ndarray
    upper: np.ndarray | None = None


class View(NamedTuple):
    """A view is one of the things that a chart can show. Selecting `element` on the map shows it."""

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
    key: str = ""  # sentences under the chart that explain it


@dataclass(frozen=True)
class Verdict:
    """A verdict says whether the result meets what was asked of it, why, and what its reader should do next."""

    outcome: Literal["passed", "failed", "no verdict"]
    reason: str  # one or two sentences, which name the test that was passed or failed, or say why none was made
    next_steps: Sequence[str] = ()  # sentences in the imperative, from the most useful


@dataclass(frozen=True, kw_only=True)
class Report:
    title: str
    verdict: Verdict
    facts: Sequence[str]  # a short list of the main findings, under the verdict
    details: Sequence[str] = ()  # what was read and what was run, at the foot of the page
    colouring: Colouring
    other_colourings: Sequence[Colouring] = ()  # each on a map of its own, which moves with the first
    marks: Sequence[Mark] = ()
    tables: Sequence[Table] = ()  # the first stands under the map, and the others after the charts
    charts: Sequence[Chart] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    start: datetime | None = None  # the date of time zero, with which charts and each `TimeColumn` show dates
    tags: Mapping[str, int] = field(default_factory=dict)  # further names by which the search finds elements
