"""What a job tells its user: the running summary, the plot, and where EPANET would say otherwise."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from pignn_lightning.errors import listing, printable
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.constants import FLOW_MARGIN
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.hydraulics.state import State, below_zero
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.reading.engine import converged_answer

AGREEMENT = 1e-4  # Σ|difference| / Σ|value|


@dataclass
class Summary:
    network: Network
    units: Units
    samples: int = 0
    by_solver: int = 0
    unconverged: int = 0
    first_failure: str = ""
    findings: dict[str, tuple[int, set[str]]] = field(default_factory=dict)  # by warning: its samples and its IDs
    largest_residual: float = 0.0
    lowest: tuple[bool, float] = (True, math.inf)  # converged samples rank before the others
    lowest_at: tuple[str, str] = ("", "")  # junction and sample
    lowest_state: tuple[np.ndarray, np.ndarray] | None = None  # that sample's pressures and flows

    def add(self, labels: list[str], state: State) -> None:
        failed = (~state.converged).nonzero()[:, 0].tolist()
        self.samples += len(labels)
        self.by_solver += int(state._by_solver.sum())
        self.largest_residual = max(self.largest_residual, float(state.residual.max()))
        among = self.network.junction_count or len(
            self.network.node_names
        )  # with no junctions, the plot needs a sample
        pressures = state.pressures[:, :among].nan_to_num(nan=math.inf)
        values, junctions = pressures.min(dim=1)
        if failed and not self.unconverged:
            cut = [self.network.node_names[i] for i in state.unsupplied[failed[0]].nonzero()[:, 0].tolist()]
            cause = f"its residual is {float(state.residual[failed[0]]):.1e}"
            if cut:
                cause = f"junction {listing(cut)} is cut off by closed links, an empty tank or a valve's limit"
            self.first_failure = f"The first is sample {labels[failed[0]]}: {cause}."
        below, where = below_zero(state)
        self._count("{} have a negative pressure, at junction {}.", below, [self.network.node_names[i] for i in where])
        for message, marks, names in (
            ("{} have no supply at junction {}.", state.unsupplied, self.network.node_names),
            ("In {}, pump {} runs past the end of its curve.", state.past_curve, self.network.pump_names),
        ):
            if marks.any():
                self._count(message, marks.any(dim=1), [names[i] for i in marks.any(dim=0).nonzero()[:, 0].tolist()])
        self.unconverged += len(failed)
        # The solver's failures are not answers. The model's own unrefined answers are, if rough ones.
        void = ~state.converged & state._by_solver
        sample = int(values.masked_fill(void, math.inf).argmin())
        if (rank := (bool(void[sample]), float(values[sample]))) < self.lowest:
            self.lowest = rank
            self.lowest_at = self.network.node_names[int(junctions[sample])], labels[sample]
            self.lowest_state = state.pressures[sample].numpy().copy(), state.flows[sample].numpy().copy()

    def _count(self, message: str, samples: torch.Tensor, names: list[str]) -> None:
        if names:
            count, known = self.findings.get(message, (0, set()))
            self.findings[message] = count + int(samples.sum()), known | set(names)

    def warnings(self) -> list[str]:
        return [
            message.format(f"{count:,} of {self.samples:,} samples", listing(sorted(names)))
            for message, (count, names) in self.findings.items()
        ]

    def lines(self) -> list[str]:
        junction, sample = (printable(text) for text in self.lowest_at)
        pressure = self.lowest[1] / self.units.pressure
        warning = " (not converged)" if self.lowest[0] else ""
        unit = self.units.names()["pressure"]
        lowest = f"Lowest pressure: {pressure:.5g} {unit} at junction {junction}, sample {sample}{warning}"
        return [
            f"Samples: {self.samples:,}",
            *([lowest] if self.network.junction_count else []),
            f"Finished by the exact solver: {self.by_solver:,} of {self.samples:,}",
            f"Largest residual: {self.largest_residual:.1e}",
        ]

    def plot(self, path: Path) -> None:
        """Draw the sample with the lowest pressure."""
        from matplotlib.figure import Figure  # slow to import, and few jobs plot

        from pignn_lightning.drawing import Shading, draw_network, save

        if self.lowest_state is None:
            return
        (pressures, flows), names = self.lowest_state, self.units.names()
        pressure, flow = self.units.pressure, self.units.flow
        figure = Figure(figsize=(10, 7), layout="constrained")
        junctions = Shading(pressures[: self.network.junction_count] / pressure, f"pressure ({names['pressure']})")
        links = Shading(np.abs(flows) / flow, f"size of flow ({names['flow']})", logarithmic=True)
        draw_network(figure.subplots(), self.network, junctions, links)
        title = f"{self.network.name}, sample {self.lowest_at[1]}: lowest pressure at {self.lowest_at[0]}"
        figure.suptitle(printable(title), parse_math=False)
        save(figure, path)


def disagreement(network: Network, path: Path, encoding: str | None = None) -> str | None:
    """Say so if EPANET ends time zero in another state than ours.

    With pumps and valves, EPANET's rules can allow more than one state, and which one a solver reaches depends
    on its path. EPANET's answer is only compared; it never enters ours.
    """
    if not (network.pumps or network.valves or network.check_valves):
        return None
    ours = solve_conditions(network, Conditions.of(network))
    try:
        theirs = converged_answer(path, encoding=encoding)
    except ArithmeticError:
        return "EPANET 2.3 does not converge on this file at time zero, so its results may differ."
    # No flow decides the head of a node that no water reaches.
    idle = np.ones(len(network.node_names), dtype=bool)
    carrying = np.maximum(ours.flows[0].abs().numpy(), np.abs(theirs.flows) * network.units.flow) > FLOW_MARGIN
    idle[network.starts[carrying]] = idle[network.ends[carrying]] = False
    heads = np.where(idle, theirs.heads, ours.heads[0].numpy() / network.units.length)
    if (
        not ours.converged.all()
        or theirs.distance(heads * network.units.length, ours.flows[0], network.units) <= AGREEMENT
    ):
        return None
    nodes = [network.node_names[i] for i in np.argsort(-np.abs(heads - theirs.heads))[:3]]
    return (
        f"At time zero EPANET 2.3 ends in a different state, most of all at {listing(nodes)}. An idle valve or a "
        "constant-power pump can allow more than one; compare with EPANET under DAMPLIMIT 0.01."
    )
