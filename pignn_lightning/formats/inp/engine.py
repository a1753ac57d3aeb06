"""EPANET 2.3's engine, in process, on a file as it stands: for comparisons, never for answers."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.project import open_project
from pignn_lightning.network.units import Units


@dataclass(frozen=True)
class EngineSettings:
    """The options under which EPANET serves as a reference. They were chosen by judgement, and not tuned."""

    #: These accuracies are tried in turn for a steady state, each with at most `steady_trials` iterations.
    accuracies: tuple[float, ...] = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
    steady_trials: int = 200
    #: A run through time has this accuracy, and at most `run_trials` iterations in each step.
    run_accuracy: float = 1e-5
    run_trials: int = 500
    #: When damping is asked for, it begins at this accuracy.
    damp_limit: float = 0.01


ENGINE = EngineSettings()


@dataclass(frozen=True)
class Answer:
    """EPANET's steady state, in the file's own units."""

    heads: NDArray[np.float64]
    pressures: NDArray[np.float64]
    flows: NDArray[np.float64]
    demands: NDArray[np.float64]  # Every node has one.

    def distance(self, heads: Any, flows: Any, units: Units) -> float:
        """Return the larger `relative_error` of one sample's heads and of its flows, which are in SI units."""
        return max(relative_error(heads / units.length, self.heads), relative_error(flows / units.flow, self.flows))


class Engine:
    """An open project, with bulk access to its results."""

    def __init__(self, handle: en.Handle) -> None:
        self.handle = handle
        self.nodes = en.getcount(handle, en.NODECOUNT)
        self.links = en.getcount(handle, en.LINKCOUNT)
        self._values = np.empty(max(self.nodes, self.links))
        self._buffer = ctypes.c_void_p(self._values.ctypes.data)
        self.seconds = ctypes.c_long()  # This holds the time after `run`, and the step after `advance`.
        #: These call `runH` and `nextH` with as little Python as can be, for timing. They return EPANET's code.
        self.run = partial(handle.library.EN_runH, handle.address, ctypes.byref(self.seconds))
        self.advance = partial(handle.library.EN_nextH, handle.address, ctypes.byref(self.seconds))

    def node_values(self, quantity: int) -> NDArray[np.float64]:
        en.getnodevalues(self.handle, quantity, self._buffer)
        return self._values[: self.nodes].copy()

    def link_values(self, quantity: int) -> NDArray[np.float64]:
        en.getlinkvalues(self.handle, quantity, self._buffer)
        return self._values[: self.links].copy()

    def hold_demands(self) -> None:
        """Make each junction's first base demand its whole demand, at every time."""
        handle = self.handle
        en.setoption(handle, en.DEMANDMULT, 1)
        en.setoption(handle, en.DEMANDPATTERN, 0)
        for node in range(1, self.nodes - en.getcount(handle, en.TANKCOUNT) + 1):
            for category in range(1, en.getnumdemands(handle, node) + 1):
                en.setbasedemand(handle, node, category, 0)
                en.setdemandpattern(handle, node, category, 0)

    def answer(self) -> Answer:
        heads, pressures, demands = map(self.node_values, (en.HEAD, en.PRESSURE, en.DEMAND))
        return Answer(heads, pressures, self.link_values(en.FLOW), demands)

    def converge(self, damped: bool = False) -> Answer:
        """Solve time zero at the tightest accuracy that EPANET reaches on this file.

        Rounding keeps it from 1e-8 on many networks, and it revises statuses only when it converges.
        `damped` sets its DAMPLIMIT option, which leaves valves alone until the flows have nearly converged.
        """
        if damped:
            en.setoption(self.handle, en.DAMPLIMIT, ENGINE.damp_limit)
        en.setoption(self.handle, en.TRIALS, ENGINE.steady_trials)
        for accuracy in ENGINE.accuracies:
            en.setoption(self.handle, en.ACCURACY, accuracy)
            en.initH(self.handle, en.INITFLOW)
            try:
                en.runH(self.handle)
            except en.ToolkitError:  # The matrix is ill-conditioned.
                continue
            if en.getstatistic(self.handle, en.ITERATIONS) <= ENGINE.steady_trials:
                return self.answer()
        raise ArithmeticError("EPANET does not converge")

    def steps(self, accuracy: float = ENGINE.run_accuracy, damped: bool = False) -> Iterator[tuple[int, bool]]:
        """Run the file through time. Yields each step's time and whether it converged, with its results at hand."""
        handle = self.handle
        trials = ENGINE.run_trials
        for option, value in ((en.ACCURACY, accuracy), (en.TRIALS, trials), (en.UNBALANCED, 0)):
            en.setoption(handle, option, value)
        if damped:
            en.setoption(handle, en.DAMPLIMIT, ENGINE.damp_limit)
        en.initH(handle, en.INITFLOW)
        while True:
            failed = self.run() > en.LAST_WARNING
            yield self.seconds.value, not failed and en.getstatistic(handle, en.ITERATIONS) <= trials
            if failed or not en.nextH(handle):
                return


@contextmanager
def open_engine(path: Path, encoding: str | None = None) -> Iterator[Engine]:
    with open_project(path, encoding, fastest=True) as project:
        en.setstatusreport(project.handle, en.NO_REPORT)
        en.setreport(project.handle, b"MESSAGES NO")
        yield Engine(project.handle)


def converged_answer(path: Path, damped: bool = False, encoding: str | None = None) -> Answer:
    with open_engine(path, encoding) as engine:
        return engine.converge(damped)


def relative_error(ours: Any, theirs: Any) -> float:
    """Return Σ|error| / Σ|value|."""
    return float(np.abs(np.asarray(ours) - theirs).sum() / max(np.abs(theirs).sum(), 1e-30))
