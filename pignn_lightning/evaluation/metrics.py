"""Errors against EPANET: the paper's MRAE, the worst errors, and the conformity C."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from pignn_lightning.data.batches import ReferenceBatches, problem_of
from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.settings import EVALUATION
from pignn_lightning.hydraulics.constants import FREE
from pignn_lightning.hydraulics.state import reported_flows
from pignn_lightning.model.estimate import FlowEstimate, delivered
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.network.network import Network

QUANTITIES = ("flows", "heads", "demands", "demands_f2", "epanet_demands")
_OTHER_COLUMNS = ("number", "solved", "worst_head", "worst_flow", "conformity", "conformity_model")
_COLUMNS = (*QUANTITIES, *(f"{name}_left_out" for name in QUANTITIES), *_OTHER_COLUMNS)


def relative_errors(values: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Return |value − reference| / |reference| in percent, zero where it is left out; and where it is counted."""
    counted = reference.abs() >= EVALUATION.negligible
    errors = (100 * (values - reference) / reference).abs().nan_to_num(nan=math.inf, posinf=math.inf)
    return torch.where(counted, errors, 0.0), counted


def mrae(values: Tensor, reference: Tensor) -> Tensor:
    """Return the mean relative absolute error of each sample, in percent. Samples are on the first axis."""
    errors, counted = relative_errors(values, reference)
    return errors.sum(dim=1) / counted.sum(dim=1)


def conformity(drops: Tensor, flows: Tensor) -> Tensor:
    """Return the paper's C for each sample, over both directions, with absolute values so that nothing cancels."""
    return 2 * (drops.sign() - flows.sign()).abs().sum(dim=0)


def compared(batch: Data, estimate: FlowEstimate) -> dict[str, tuple[Tensor, Tensor]]:
    """Return, for each of `QUANTITIES`, our values and the reference, samples first. Heads are the junctions'."""
    problem = estimate.problem
    point = estimate.point
    graph = problem.graph
    links = len(problem.network.link_names)

    return {
        "flows": (reported_flows(problem, point.flows, point.modes)[:links].T, batch.reference_flows),
        "heads": (
            (point.heads + problem.datum)[: graph.junctions].T,
            batch.reference_heads[:, : graph.junctions],
        ),
        "demands": (delivered(problem, point.flows), batch.reference_demands),
        "demands_f2": (delivered(problem, estimate.flows_f2), batch.reference_demands),
        "epanet_demands": (delivered(problem, batch.reference_flows.T), batch.reference_demands),
    }


@dataclass(frozen=True)
class Errors:
    """This is what a pass over a split found."""

    columns: dict[str, Tensor]  # each [samples], for the samples that EPANET solved
    unsolved: int
    link_errors: Tensor  # [links]: mean relative flow error in percent; empty if the network varies
    junction_errors: Tensor  # [junctions]: mean absolute head error in m

    @classmethod
    def of(cls, tensors: dict[str, Tensor]) -> "Errors":
        """Return the errors in the result of `MRAE.compute`."""
        rows = tensors["rows"].cpu().reshape(-1, len(_COLUMNS))
        rows = rows[rows[:, _COLUMNS.index("number")].argsort()]
        rows = rows[rows[:, _COLUMNS.index("number")] >= 0]
        solved = rows[:, _COLUMNS.index("solved")] > 0
        if not solved.any():
            raise InputError("EPANET solved none of the scenarios, so there is nothing to measure errors against.")
        return cls(
            dict(zip(_COLUMNS, rows[solved].T, strict=True)),
            int((~solved).sum()),
            (tensors["link_sums"][0] / tensors["link_sums"][1]).cpu(),
            (tensors["junction_sums"] / solved.sum()).cpu(),
        )

    @classmethod
    def joined(cls, parts: list["Errors"]) -> "Errors":
        """Return the errors of several networks together, in which every sample counts the same."""
        if len(parts) == 1:
            return parts[0]
        columns = {name: torch.cat([part.columns[name] for part in parts]) for name in _COLUMNS}
        return cls(columns, sum(part.unsolved for part in parts), torch.empty(0), torch.empty(0))

    @property
    def worst_sample(self) -> int:
        return int(self.columns["number"][self.columns["flows"].nan_to_num(0).argmax()])

    def summary(self) -> dict[str, Any]:
        """Return the figures of `metrics.json`. Spreads are over samples."""

        def spread(name: str, share: float) -> dict[str, float]:
            values = self.columns[name][~self.columns[name].isnan()].sort().values
            values = values[: math.ceil(share * len(values))]
            return {
                "mean": float(values.mean()),
                "std": float((values - values.mean()).square().mean().sqrt()),
            }

        return {
            "samples": len(self.columns["number"]),
            "samples_epanet_could_not_solve": self.unsolved,
            "mrae_percent": {name: spread(name, 1.0) for name in QUANTITIES},
            "mrae_percent_best_95": {name: spread(name, 0.95) for name in QUANTITIES},
            "entries_left_out": {name: int(self.columns[f"{name}_left_out"].sum()) for name in QUANTITIES},
            "worst_head_error_m": float(self.columns["worst_head"].max()),
            "worst_flow_error_m3s": float(self.columns["worst_flow"].max()),
            "conformity": float(self.columns["conformity"].sum()),
            "conformity_model_flows": float(self.columns["conformity_model"].sum()),
        }


def gather_on_cpu(state: Tensor, group: Any = None) -> list[Any]:
    """Return a metric's state from every process.

    It stays on the CPU, where the usual gathering of a GPU run cannot reach.
    """
    states: list[Any] = [None] * torch.distributed.get_world_size(group)
    torch.distributed.all_gather_object(states, state, group)
    return states


class MRAE(Metric):
    """This metric keeps a short row for each sample, and sums for each junction and link if their numbers are given."""

    full_state_update = False
    rows: list[Tensor]
    link_sums: Tensor
    junction_sums: Tensor

    def __init__(self, junctions: int = 0, links: int = 0) -> None:
        super().__init__(dist_sync_fn=gather_on_cpu)
        self.add_state("rows", [], dist_reduce_fx="cat")
        self.add_state("link_sums", torch.zeros(2, links, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("junction_sums", torch.zeros(junctions, dtype=torch.float64), dist_reduce_fx="sum")

    @classmethod
    def on(cls, network: Network | None) -> "MRAE":
        """Return the metric with its sums, unless the network changes from sample to sample."""
        return cls() if network is None else cls(network.junction_count, len(network.link_names))

    def update(self, batch: Data, estimate: FlowEstimate) -> None:
        pairs = compared(batch, estimate)
        problem = estimate.problem
        point = estimate.point
        head_errors, flow_errors = ((pairs[name][0] - pairs[name][1]).abs() for name in ("heads", "flows"))
        # Water runs uphill in a pump, so conformity is about open pipes.
        links = len(problem.network.link_names)
        pipes = torch.tensor(problem.network.is_pipe, device=point.flows.device)[:, None]
        pipes = pipes if point.modes is None else pipes & (point.modes[:links] == FREE)
        drops = problem.graph.drops(point.heads)[:links] * pipes
        flowing = point.flows[:links].abs() >= EVALUATION.negligible
        columns = {
            **{name: mrae(*pair) for name, pair in pairs.items()},
            **{f"{name}_left_out": (pair[1].abs() < EVALUATION.negligible).sum(dim=1) for name, pair in pairs.items()},
            "number": batch.numbers,
            "solved": batch.reference_heads[:, 0].isfinite(),
            "worst_head": head_errors.amax(dim=1),
            "worst_flow": flow_errors.amax(dim=1),
            "conformity": conformity(drops, estimate.flows_f2[:links] * pipes),
            "conformity_model": conformity(drops * flowing, point.flows[:links] * pipes * flowing),
        }
        self.rows.append(torch.stack([columns[name].double() for name in _COLUMNS], dim=1).cpu())
        if len(self.junction_sums):
            kept = columns["solved"] & (batch.numbers >= 0)
            self.link_sums += torch.stack([part[kept].sum(dim=0) for part in relative_errors(*pairs["flows"])]).cpu()
            self.junction_sums += head_errors[kept].sum(dim=0).cpu()

    def compute(self) -> dict[str, Tensor]:
        return {
            "rows": dim_zero_cat(self.rows),
            "link_sums": self.link_sums,
            "junction_sums": self.junction_sums,
        }


@torch.no_grad()
def measure(rule: UpdateRule, batches: ReferenceBatches, iterations: int) -> Errors:
    """Return a rule's errors on a whole split, in this process."""
    metric = MRAE()
    for batch in map(batches.__getitem__, range(len(batches))):
        metric.update(batch, rule(problem_of(batch), iterations))
    return Errors.of(metric.compute())
