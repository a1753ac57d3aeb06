"""Each study's answers on one town, put back into EPANET; and the mass balance of its tanks."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.replaying.epanet import Replay, Step, replaying
from experiments.replaying.towns import Town, random_town
from pignn_lightning import InputError, Network, criticality, design, fireflow, simulate
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.editing import write_diameters

AGREES, FLAGGED, NO_REFERENCE, EARLY_SWITCH, BLIND_CONTROL, UNEXPLAINED = VERDICTS = (
    "agrees",
    "flagged",
    "EPANET does not converge",
    "EPANET switches early",
    "a control is cut off",
    "unexplained",
)
STUDIES = ("fire flow", "criticality at one time", "criticality through time", "design", "tanks")

HEAD_ERROR = 0.02  # m
FLOW_ERROR = 0.005  # of a fire flow
LOSS_ERROR = 0.002  # of the demand
_CATALOGUE = [(0.08, 20), (0.1, 27), (0.15, 41), (0.25, 80)]

#: Puts one answer into EPANET. Returns how they disagree, or nothing.
Check = Callable[[Replay], str]


class Verdict(NamedTuple):
    study: str
    verdict: str
    detail: str = ""


def verdicts(seed: int, folder: Path) -> list[Verdict]:
    """One for each answer that is replayed. A study that refuses the town, naming a cause, counts as one flagged."""
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial = _Trial(random_town(seed), np.random.default_rng([seed, 1]), folder, stack)
        found = []
        parts = trial.fires, trial.closures, trial.outages, trial.designs, trial.tanks
        for study, answers in zip(STUDIES, parts, strict=True):
            try:
                found += [Verdict(study, *answer) for answer in answers()]
            except InputError as error:
                if "no steady state" not in str(error):
                    raise
                found.append(Verdict(study, FLAGGED, str(error)))
    return found


class _Trial:
    def __init__(self, town: Town, rng: np.random.Generator, folder: Path, stack: ExitStack) -> None:
        self.town = town
        self.rng = rng
        self.folder = folder
        self.stack = stack
        self.paths = folder / "town.inp", folder / "uncontrolled.inp"
        self.paths[0].write_text(town.text())
        self.paths[1].write_text(town.text(pressure_controls=False))
        self.network = Network.from_inp(self.paths[0])
        self.replays = self.opened(*self.paths)
        self.limit, self.hours = rng.uniform(10, 25), self.network.times.duration // 3600
        self.time = None if rng.random() < 0.5 else 3600 * int(rng.integers(self.hours + 1))
        self.start = 3600 * int(rng.integers(max(self.hours - 2, 1)))
        self.end = None if rng.random() < 0.4 else self.start + 3600 * int(rng.integers(1, 3))

    def opened(self, path: Path, uncontrolled: Path) -> list[Replay]:
        """The file as it stands and, if it has controls on pressure, with those applied by the replay."""
        versions = [(path, []), (uncontrolled, self.town.pressure_controls)][: 2 if self.town.pressure_controls else 1]
        return [self.stack.enter_context(replaying(file, self.network, controls)) for file, controls in versions]

    def judged(self, check: Check, flagged: bool = False, replays: list[Replay] | None = None) -> tuple[str, str]:
        if flagged:
            return FLAGGED, ""
        faults: list[str | None] = []
        for replay in replays or self.replays:
            faults.append(replay.at_best_accuracy(check))
            if faults[-1] == "":
                return (AGREES if len(faults) == 1 else EARLY_SWITCH), faults[0] or ""
        return (NO_REFERENCE, "") if faults[-1] is None else (UNEXPLAINED, faults[-1])

    def some(self, frame: Any, count: int) -> Iterator[Any]:
        return frame.iloc[self.rng.permutation(len(frame))[:count]].itertuples()

    def fires(self) -> Iterator[tuple[str, str]]:
        hydrants = [name for name in self.network.junction_names if not name.endswith("n")]
        frame = fireflow(self.network, junctions=hydrants, service_pressure=self.limit, time=self.time)
        for row in self.some(frame, 3):
            yield self.judged(partial(self.fire, frame.attrs["time_s"], row), row.lower_bound)

    def fire(self, time: int, row: Any, replay: Replay) -> str:
        """Smaller flows must pass, and a slightly larger one must fail."""
        hydrant = self.network.junction_names.index(row.junction)
        static = replay.with_fire(time, hydrant, 0)
        if abs(static[hydrant] - row.static_pressure) > HEAD_ERROR and static[hydrant] > -1e3:
            return f"{row.junction} has {static[hydrant]:.3f} m without a fire, not {row.static_pressure:.3f}"
        if row.already_low:
            return ""
        counted = (self.network.demands_at([time])[0] > 0) & (static >= self.limit)
        counted[hydrant] = True

        def margin(*shares: float) -> float:
            fires = (replay.with_fire(time, hydrant, share * row.available_flow) for share in shares)
            return min(pressures[counted].min() for pressures in fires) - self.limit

        if (least := margin(0.2, 0.4, 0.6, 0.8, 0.9, 1 - FLOW_ERROR)) < -HEAD_ERROR:
            return f"{row.junction} has a margin of {least:.3f} m with less than {row.available_flow:.5f} m³/s"
        if (least := margin(1, 1 + FLOW_ERROR / 3, 1 + FLOW_ERROR)) > HEAD_ERROR:
            return f"{row.junction} has a margin of {least:.3f} m with more than {row.available_flow:.5f} m³/s"
        return ""

    def failing(self) -> dict[str, Any]:
        """Every link, or the segments between valves at random ends of the links."""
        network = self.network
        if self.rng.random() < 0.65:
            return {"links": network.link_names}
        ends = zip(network.link_names * 2, [*network.starts, *network.ends], strict=True)
        return {
            "isolation_valves": [(link, network.node_names[node]) for link, node in ends if self.rng.random() < 0.5]
        }

    def closures(self) -> Iterator[tuple[str, str]]:
        frame = criticality(self.network, **self.failing(), service_pressure=self.limit, time=self.time)
        for row in self.some(frame, 4):
            time = frame.attrs["time_s"]
            yield self.judged_loss(row, frame.attrs["total_demand"], time, None, time)

    def outages(self) -> Iterator[tuple[str, str]]:
        if not self.hours:
            return
        times: dict[str, Any] = {"from_time": self.start, "to_time": self.end}
        frame = criticality(self.network, **self.failing(), service_pressure=self.limit, **times)
        for row in self.some(frame, 4):
            yield self.judged_loss(row, frame.attrs["total_demand"], self.start, self.end, 3600 * self.hours)

    def judged_loss(self, row: Any, total: float, start: int, end: int | None, until: int) -> tuple[str, str]:
        verdict, detail = self.judged(partial(self.loss, row, total, start, end, until), not row.converged)
        network = self.network
        clauses = [clause for rule in self.network.operation.rules for clause in rule.clauses]
        watched = {control.node for control in network.pressure_controls}
        watched |= {clause.index for clause in clauses if clause.quantity == "pressure"}
        names = {network.node_names[node] for node in watched if node < network.junction_count}
        blind = not names.isdisjoint([*row.cut_off_junctions, *getattr(row, "nodes", ())])
        return (BLIND_CONTROL if verdict == UNEXPLAINED and blind else verdict), detail

    def loss(self, row: Any, total: float, start: int, end: int | None, until: int, replay: Replay) -> str:
        """The loss must be EPANET's, and so must the customers who fall below the service pressure."""
        links = [row.link] if hasattr(row, "link") else [*row.links, *(valve.split("@")[0] for valve in row.valves)]
        handle = replay.engine.handle
        model = en.getdemandmodel(replay.engine.handle)
        if not self.network.pressure_driven:
            en.setdemandmodel(handle, en.PDA, 0, self.limit / self.network.units.pressure, 0.5)
        try:
            usual = replay.with_outage([], start, None, until)
            closed = replay.with_outage([self.town.stand_ins.get(link, link) for link in links], start, end, until)
        finally:
            en.setdemandmodel(handle, *model)
        lost = _delivered(usual) - _delivered(closed)
        ours = row.demand_lost if start == until else row.volume_lost
        if abs(lost - ours) > LOSS_ERROR * total:
            return f"closing {links} loses {lost:.5g}, not {ours:.5g}, of {total:.5g}"
        times = [step.time for step in closed]
        before = np.array([usual[i - 1].pressures for i in np.searchsorted([s.time for s in usual], times, "right")])
        after = np.array([step.pressures for step in closed])
        served = self.network.demands_at(times) > 0
        surely, maybe = (
            (served & (before >= self.limit + error) & (after < self.limit - error)).any(axis=0)
            for error in (HEAD_ERROR, -HEAD_ERROR)
        )
        names = self.network.junction_names
        low = np.isin(names, row.low_pressure_junctions)
        cut_off = np.isin(names, row.cut_off_junctions)
        wrong = (surely & ~low & ~cut_off) | (low & ~maybe)
        return f"closing {links} harms others: {np.array(names)[wrong]}" if wrong.any() else ""

    def designs(self) -> Iterator[tuple[str, str]]:
        """The design's file must hold. With one pipe a size smaller it must not; nor must any, if none is found."""
        pipes = self.rng.permutation(self.town.mains)[:3].tolist()
        frame = design(self.network, _CATALOGUE, pipes=pipes, service_pressure=self.limit)
        sizes = [size for size, _ in _CATALOGUE]
        feasible = frame.attrs["feasible"]
        diameters = dict(zip(pipes, frame.diameter, strict=True))
        others = [(diameters, True)] if feasible else [(dict.fromkeys(pipes, sizes[-1]), False)]
        if feasible and (smaller := [pipe for pipe in pipes if diameters[pipe] > sizes[0]]):
            others.append((diameters | {smaller[0]: sizes[sizes.index(diameters[smaller[0]]) - 1]}, False))
        for chosen, holds in others:
            written = self.folder / "design.inp", self.folder / "uncontrolled-design.inp"
            for source, target in zip(self.paths, written, strict=True):
                write_diameters(self.network, source, None, chosen, target)
            check = partial(self.held, frame.attrs, holds)
            yield self.judged(check, replays=self.opened(*written))

    def held(self, about: dict[str, Any], holds: bool, replay: Replay) -> str:
        network = self.network
        minima = np.where(np.isin(network.junction_names, about["exempt"]), -np.inf, self.limit)
        if network.pressure_driven:
            served = [demand.junction for demand in network.categories if demand.base > 0]
            minima[served] = max(self.limit, network.pressure_demand.required)
        steps = replay.steps(network.times.duration) + ([] if self.hours else replay.steps(about["time_s"]))
        margin = min((step.pressures - minima).min() for step in steps)
        agrees = margin > -HEAD_ERROR if holds else margin < HEAD_ERROR
        return "" if agrees else f"a design that {'holds' if holds else 'fails'} has a margin of {margin:.3f} m"

    def tanks(self) -> Iterator[tuple[str, str]]:
        """With one link out of service, each tank's volume must follow its flows to within a second's worth a step."""
        network = self.network
        link = str(self.rng.choice(self.network.link_names))
        if not (self.hours and network.tanks):
            return
        reopenings = None if self.end is None else {link: self.end}
        run = simulate(network, closures={link: self.start}, reopenings=reopenings, every_step=True)
        seconds = np.diff(run.times[0].numpy())
        flows = run.flows[0].numpy()[:-1]
        for levels, tank in zip(run.tank_levels[0].numpy().T, network.tanks, strict=True):
            inflows = flows @ ((network.ends == tank.node).astype(float) - (network.starts == tank.node))
            errors = np.diff(levels) * np.pi / 4 * tank.diameter**2 - inflows * seconds
            balanced = (np.abs(errors) <= np.abs(inflows) * (1 + 1e-4 * seconds) + 1e-7 * seconds).all()
            within = tank.minimum - 1e-9 <= levels.min() and levels.max() <= tank.maximum + 1e-9
            detail = f"with {link} closed, {network.node_names[tank.node]} is off by {np.abs(errors).max():.3g} m³"
            yield (AGREES, "") if balanced and within else (UNEXPLAINED, detail)


def _delivered(steps: list[Step]) -> float:
    """The flow at a single step, or the volume over several."""
    rates = np.array([step.delivered.sum() for step in steps])
    return float(rates[0] if len(steps) == 1 else rates[:-1] @ np.diff([step.time for step in steps]))
