"""Running scenarios in pieces, so that memory grows with neither their number nor their duration."""

from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
import torch

from pignn_lightning.hydraulics.chunks import map_chunks
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.kernels.recording import EVENT, Reports
from pignn_lightning.simulation.run import Run
from pignn_lightning.simulation.scenarios import Scenarios
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.simulator import new_run, tensors_of
from pignn_lightning.simulation.stepper import Stepper

_PIECE_BYTES = 2**24


class Piece(NamedTuple):
    scenarios: slice
    times: slice  # These rows of results are the report times, unless every step is kept.
    reports: Reports


class Volumes(NamedTuple):
    """The volumes [scenarios, junctions] in m³ that customers asked for and got.

    They leave out emitters, leaks and negative demands.
    """

    requested: Array
    delivered: Array


class Stream:
    """Scenarios that run side by side. Once `pieces` has ended, `totals` has their events and energy."""

    def __init__(self, network: Network, scenarios: Scenarios, stepping: Stepping, selection: Selection) -> None:
        self.network = network
        self.scenarios = scenarios
        self.stepping = stepping
        self.selection = selection
        self.steppers = [
            Stepper(network, scenarios.take(slice(first, first + WIDTH)), stepping, selection)
            for first in range(0, len(scenarios), WIDTH)
        ]

    @staticmethod
    def width() -> int:
        """Return how many scenarios keep every thread busy."""
        return WIDTH * torch.get_num_threads()

    def pieces(self) -> Iterator[Piece]:
        """Yield one stretch of time after another.

        A piece has every scenario or, if every step is kept, one of them.
        """
        count = len(self.scenarios)
        links = len(self.network.link_names)
        per_row = max(sum(part.nbytes for part in self.selection.new_reports(self.network, count, 1)), 64 * links)
        size = 1 + _PIECE_BYTES // per_row
        if not self.stepping.every_step:
            for first, end, until in self.stepping.stretches(size):
                yield Piece(slice(0, count), slice(first, end), self._filled(first, end - first, until))
            return
        first = 0
        while not all(stepper.has_ended for stepper in self.steppers):
            reports = self._filled(first, size, float(self.stepping.duration))
            for scenario, end in enumerate(np.concatenate([each.row_counts for each in self.steppers]).tolist()):
                if end > first:
                    own = slice(scenario, scenario + 1)
                    yield Piece(own, slice(first, end), Reports(*(part[own, : end - first] for part in reports)))
            first += size

    def _filled(self, first: int, rows: int, until: float) -> Reports:
        reports = self.selection.new_reports(self.network, len(self.scenarios), rows)

        def run(chunk: slice) -> None:
            self.steppers[chunk.start // WIDTH].run(Reports(*(part[chunk] for part in reports)), first, until)

        map_chunks(run, len(self.scenarios), WIDTH)
        return reports

    def run_of(self, piece: Piece) -> Run:
        """Make a `Run` of one piece, with no events or energy."""
        return self._run(piece, np.empty(0, EVENT))

    def totals(self) -> Run:
        """Make a `Run` that has the events and the energy, and no report times."""
        count = len(self.scenarios)
        piece = Piece(slice(0, count), slice(0, 0), self.selection.new_reports(self.network, count, 0))
        events = [stepper.all_events(number * WIDTH) for number, stepper in enumerate(self.steppers)]
        return self._run(piece, np.concatenate(events))

    def _run(self, piece: Piece, events: Array) -> Run:
        kept = tensors_of(piece.reports)
        count, rows = piece.reports.times.shape
        diameters = self.scenarios.diameters
        kept["diameters"] = diameters if len(diameters) == 1 else diameters[piece.scenarios]
        kept["row_counts"] = torch.full((count,), rows)
        meters = [stepper.meter for stepper in self.steppers]
        return new_run(self.network, self.selection, self.stepping, kept, events, meters)

    def volumes(self) -> Volumes:
        """Return the volumes, summed over the steps so far from the time `Stepping.volumes_from`."""
        requested = [each.progress.requested[:, : each.count].T for each in self.steppers]
        delivered = [each.progress.delivered[:, : each.count].T for each in self.steppers]
        return Volumes(np.concatenate(requested), np.concatenate(delivered))


def by_scenario(pieces: Iterable[Piece], times: int, spool: BinaryIO) -> Iterator[Piece]:
    """Reorder pieces so that each scenario ends before the next begins. They wait in `spool` meanwhile."""
    places = []
    spool.seek(0)
    for piece in pieces:
        if piece.scenarios.start == 0 and (piece.scenarios.stop == 1 or piece.times == slice(0, times)):
            yield piece
            continue
        for row, scenario in enumerate(range(piece.scenarios.start, piece.scenarios.stop)):
            places.append((scenario, spool.tell(), piece.times))
            for part in piece.reports:
                np.save(spool, part[row : row + 1])
    for scenario, offset, stretch in sorted(places):
        spool.seek(offset)
        yield Piece(slice(scenario, scenario + 1), stretch, Reports(*(np.load(spool) for _ in Reports._fields)))
