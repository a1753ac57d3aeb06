"""The result of a simulation."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.hydraulics.state import velocities
from pignn_lightning.network.elements import STATUS_NAMES
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.departures import departures
from pignn_lightning.simulation.kernels import progress as why
from pignn_lightning.simulation.kernels.recording import FAILURE
from pignn_lightning.simulation.settings import Selection

_CAUSES = {
    why.BY_PATTERN: "pattern or schedule",
    why.BY_CLOSURE: "closure",
    why.BY_REOPENING: "reopening",
    why.BY_HEADS: "heads and flows",
    why.BY_FULL_TANK: "tank full",
    why.BY_EMPTY_TANK: "tank empty",
    why.UNCONVERGED: "Newton's method did not converge",
    why.STUCK: "a valve can neither hold its pressure nor stay open",
    why.CYCLING: "the controls on pressure keep switching",
}


def event_columns(network: Network, events: Array) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the switches and the failures among the kernel's events, each in order of scenario and time."""
    events = events[np.argsort(events["lane"], kind="stable")]
    operation = network.operation
    causes = [f"control {control.name}" for control in operation.controls] + [f"rule {r.name}" for r in operation.rules]
    switches = events[events["status"] != FAILURE]
    failures = events[events["status"] == FAILURE]
    return (
        {
            "sample": switches["lane"],
            "time_s": switches["time"].astype(np.int64),
            "link": [network.link_names[link] for link in switches["link"]],
            "status": [STATUS_NAMES[status] for status in switches["status"]],
            "setting": switches["setting"],
            "cause": [causes[cause] if cause >= 0 else _CAUSES[cause] for cause in switches["cause"]],
        },
        {
            "sample": failures["lane"],
            "time_s": failures["time"].astype(np.int64),
            "cause": [
                _CAUSES.get(cause) or f"junction {network.node_names[node]} is cut off from its sources"
                for cause, node in zip(failures["cause"], failures["link"], strict=True)
            ],
        },
    )


@dataclass(frozen=True, eq=False)
class Run:
    """The results of `simulate`, in SI units. Tensors are [scenarios, times, ...] unless another shape is given.

    Attributes:
        times: [times]: the report times, in seconds. With `every_step` it is [scenarios, times], and a scenario that
            took fewer steps than others repeats its last row in every tensor.
        row_counts: [scenarios]: how many times each scenario has, without those repeats.
        tank_levels: [scenarios, times, tanks], in m above each tank's bottom.
        converged: [scenarios, times]: whether every step since the previous report has converged.
        lowest_pressure: [scenarios, times], in m, among the junctions that have a demand.
        energy: [scenarios, pumps], in kWh over the whole run.
        pump_costs: [scenarios, pumps]: the cost of that energy, in the currency of the file's tariff.
        peak_power: [scenarios], in kW, of all pumps together.
        past_curve: [scenarios, pumps]: whether a pump ever delivers more than the last flow of its curve.
    """

    times: Tensor
    tank_levels: Tensor
    converged: Tensor
    lowest_pressure: Tensor
    energy: Tensor
    pump_costs: Tensor
    peak_power: Tensor
    past_curve: Tensor
    row_counts: Tensor
    _kept: dict[str, Tensor] = field(repr=False)
    _events: Array = field(repr=False)
    _selection: Selection = field(repr=False)
    _network: Network = field(repr=False)
    _duration: int = field(repr=False)

    def _of(self, quantity: str, source: str | None = None) -> Tensor:
        if quantity not in self._selection.quantities:
            raise InputError(f"This run did not keep its {quantity}; add them to `quantities`.")
        return self._kept[source or quantity]

    @cached_property
    def node_names(self) -> list[str]:
        """Return the columns of heads and pressures.

        Those of demands are the junctions among them, which come first.
        """
        return [self._network.node_names[node] for node in self._selection.nodes]

    @cached_property
    def link_names(self) -> list[str]:
        """Return the IDs of the columns of flows, statuses, velocities and head losses."""
        return [self._network.link_names[link] for link in self._selection.links]

    @property
    def heads(self) -> Tensor:
        """Return the heads [scenarios, times, nodes], in m."""
        return self._of("heads")[..., : len(self._selection.nodes)]

    @cached_property
    def pressures(self) -> Tensor:
        """Return the pressures [scenarios, times, nodes], which are head less elevation, in m."""
        heads = self._of("pressures", "heads")[..., : len(self._selection.nodes)]
        return heads - heads.new_tensor(self._network.elevations[self._selection.nodes])

    @property
    def demands(self) -> Tensor:
        """Return the demand delivered plus any emitter's or leak's flow, as [scenarios, times, junctions] in m³/s."""
        return self._of("demands")

    @property
    def unsupplied(self) -> Tensor:
        """Mark, as [scenarios, times, junctions], the junctions with a demand and no source.

        This is kept if the demands are.
        """
        return self._of("demands", "unsupplied")

    @property
    def flows(self) -> Tensor:
        """Return the flows [scenarios, times, links] in m³/s, which are positive from a link's start to its end."""
        return self._of("flows")

    @property
    def statuses(self) -> Tensor:
        """Return the statuses [scenarios, times, links]: 0 for closed, 1 for open or 2 for active."""
        return self._of("statuses")

    @cached_property
    def velocities(self) -> Tensor:
        """Return the mean velocities [scenarios, times, links] in m/s, whichever the direction. A pump's is 0."""
        links = self._selection.links.tolist()
        return velocities(
            self._of("velocities", "flows"), self._kept["diameters"][:, None, links], self._network.is_pump[links]
        )

    @cached_property
    def head_losses(self) -> Tensor:
        """Return the head at each link's start less that at its end, as [scenarios, times, links] in m."""
        heads = self._of("head_losses", "heads")
        network = self._network
        links = self._selection.links
        column = np.zeros(len(network.node_names), dtype=np.int64)
        column[self._selection.heads] = np.arange(len(self._selection.heads))
        return heads[..., column[network.starts[links]].tolist()] - heads[..., column[network.ends[links]].tolist()]

    @property
    def cost(self) -> Tensor:
        """Return, as [scenarios], the cost of all pumps' energy plus the demand charge on the peak power."""
        return self.pump_costs.sum(dim=1) + self._network.operation.tariff.demand_charge * self.peak_power

    @cached_property
    def events(self) -> Any:
        """Return a data frame of which link switched, when and why."""
        import pandas as pd

        return pd.DataFrame(event_columns(self._network, self._events)[0])

    @cached_property
    def failures(self) -> Any:
        """Return a data frame of the steps that did not converge, and why."""
        import pandas as pd

        return pd.DataFrame(event_columns(self._network, self._events)[1])

    @cached_property
    def notes(self) -> list[str]:
        """Return notes on where this run differs from EPANET's, and on how to read its energy if it has no duration."""
        emptied = bool((self._events["cause"] == why.BY_EMPTY_TANK).any())
        return departures(self._network, self._duration, emptied)

    def columns(self, quantity: str) -> list[str]:
        """Return the IDs of the columns of `quantity`, which is the name of a member such as "pressures" or "flows"."""
        if quantity in ("heads", "pressures", "demands", "unsupplied"):
            return self.node_names[: None if quantity in ("heads", "pressures") else self._selection.junctions]
        if quantity in ("flows", "velocities", "head_losses", "statuses"):
            return self.link_names
        if quantity != "tank_levels":
            raise InputError(f"A run has no table of {quantity}.")
        return self._network.tank_names

    def frame(self, quantity: str) -> Any:
        """Return a data frame in SI units with a column for each ID, indexed by `sample` and `time_s`.

        Args:
            quantity: the name of a member, such as "pressures", "flows" or "tank_levels".
        """
        import pandas as pd

        columns = self.columns(quantity)
        values = getattr(self, quantity).detach().cpu().numpy()
        samples, rows = np.nonzero(np.arange(values.shape[1]) < self.row_counts.cpu().numpy()[:, None])
        times = np.broadcast_to(self.times.detach().cpu().numpy(), values.shape[:2])[samples, rows]
        index = pd.MultiIndex.from_arrays([samples, times], names=["sample", "time_s"])
        return pd.DataFrame(values[samples, rows], index, columns)

    def to_wntr(self, sample: int = 0) -> Any:
        """Return one scenario as a `wntr.sim.SimulationResults`, with the quantities that were kept.

        Args:
            sample: the number of the scenario, from 0.
        """
        from pignn_lightning.simulation.wntr_results import results_of  # WNTR takes seconds to import

        if not 0 <= sample < len(self.converged):
            raise InputError(f"There is no sample {sample}; this run has {len(self.converged)}.")
        rows = int(self.row_counts[sample])
        names = self._selection.quantities
        kept = {name: getattr(self, name)[sample, :rows].detach().cpu().numpy() for name in names}
        times = self.times if self.times.ndim == 1 else self.times[sample, :rows]
        return results_of(self._network, self._selection, times.tolist(), kept)
