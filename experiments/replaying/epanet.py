"""A town in EPANET 2.3, with a fire or an outage put in through its toolkit."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.replaying.towns import PressureControl
from experiments.through_time import mend_empty_tanks
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import Engine, open_engine
from pignn_lightning.network.network import Network

_ACCURACIES = (1e-6, 1e-5)
_TRIALS = 300
_ROUNDS = 11


class UnconvergedError(Exception):
    """EPANET has no answer for some step."""


class Step(NamedTuple):
    """In SI units. Arrays are [junctions]."""

    time: int
    pressures: np.ndarray
    delivered: np.ndarray


@dataclass(frozen=True)
class Replay:
    """`controls` are on pressure and are not in the file. They are applied here, to converged solutions only."""

    engine: Engine
    network: Network
    controls: list[PressureControl]

    def at_best_accuracy(self, check: Callable[["Replay"], str]) -> str | None:
        """What the check returns, or None if EPANET converges at none of the accuracies."""
        for accuracy in _ACCURACIES:
            en.setoption(self.engine.handle, en.ACCURACY, accuracy)
            with suppress(UnconvergedError):
                return check(self)
        return None

    def steps(self, until: int, changes: Mapping[int, Callable[[], None]] | None = None) -> list[Step]:
        """Every step up to a time. Each change is made just before the step of its time is solved.

        A file with no duration has one step, with its patterns moved on to that time.
        """
        handle = self.engine.handle
        network = self.network
        found = []
        time = 0 if network.times.duration else until
        en.settimeparam(handle, en.PATTERNSTART, network.times.pattern_start + time)
        for tank in network.tanks:  # to mend an empty tank is also to set its initial level
            en.setnodevalue(handle, tank.node + 1, en.TANKLEVEL, tank.level / network.units.length)
        model = en.getdemandmodel(handle)
        en.initH(handle, en.INITFLOW)
        try:
            while True:
                if changes and time in changes:
                    changes[time]()
                self._solve()
                delivered = self.engine.node_values(en.DEMANDFLOW)[: network.junction_count] * network.units.flow
                found.append(Step(time, self._pressures(), delivered.clip(min=0)))
                if time >= until:
                    return found
                time += en.nextH(handle)
                mend_empty_tanks(self.engine, network)
        finally:
            en.setdemandmodel(handle, *model)

    def with_fire(self, time: int, junction: int, flow: float) -> np.ndarray:
        """The pressures, with every demand drawn in full at that time."""
        handle = self.engine.handle

        def ignite() -> None:
            en.setdemandmodel(handle, en.DDA, *en.getdemandmodel(handle)[1:])
            en.setbasedemand(handle, junction + 1, 2, flow / self.network.units.flow)

        try:
            return self.steps(time, {time: ignite})[-1].pressures
        finally:
            en.setbasedemand(handle, junction + 1, 2, 0)

    def with_outage(self, pipes: list[str], start: int, end: int | None, until: int) -> list[Step]:
        """The steps from `start` on."""

        def switch(status: int) -> None:
            for pipe in pipes:
                en.setlinkvalue(self.engine.handle, self.network.link_names.index(pipe) + 1, en.STATUS, status)

        changes = {start: lambda: switch(en.CLOSED)} | ({} if end is None else {end: lambda: switch(en.OPEN)})
        return [step for step in self.steps(until, changes) if step.time >= start]

    def _pressures(self) -> np.ndarray:
        heads = self.engine.node_values(en.HEAD) * self.network.units.length
        return (heads - self.network.elevations)[: self.network.junction_count]

    def _solve(self) -> None:
        for _ in range(_ROUNDS):
            if self.engine.run() > 100 or en.getstatistic(self.engine.handle, en.ITERATIONS) > _TRIALS:
                raise UnconvergedError
            pressures = self._pressures() / self.network.units.pressure if self.controls else None
            if not sum(self._switch(control, pressures) for control in self.controls):
                return
        raise UnconvergedError

    def _switch(self, control: PressureControl, pressures: np.ndarray | None) -> bool:
        assert pressures is not None
        handle = self.engine.handle
        link = self.network.link_names.index(control.link) + 1
        if (pressures[self.network.node_names.index(control.node)] < control.value) != (control.relation == "BELOW"):
            return False
        word = {"OPEN": 1.0, "CLOSED": 0.0}.get(control.action)
        quantity = en.STATUS if self.network.is_pipe[link - 1] else en.SETTING
        value = float(control.action) if word is None else word
        stopped = self.network.is_pump[link - 1] and value and not en.getlinkvalue(handle, link, en.SETTING)
        if not stopped and abs(en.getlinkvalue(handle, link, quantity) - value) < 1e-6:
            return False
        en.setlinkvalue(handle, link, quantity, value)
        return True


@contextmanager
def replaying(path: Path, network: Network, controls: list[PressureControl]) -> Iterator[Replay]:
    with open_engine(path) as engine:
        for option, value in ((en.ACCURACY, _ACCURACIES[0]), (en.TRIALS, _TRIALS), (en.UNBALANCED, 0)):
            en.setoption(engine.handle, option, value)
        for junction in range(network.junction_count):
            if not en.getnumdemands(engine.handle, junction + 1):
                en.adddemand(engine.handle, junction + 1, 0, b"", b"")
            en.adddemand(engine.handle, junction + 1, 0, b"", b"fire")
        yield Replay(engine, network, controls)
