"""Derivatives of steady states on the CPU, from the adjoint in the kernel: for autograd, and as whole Jacobians."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.batch import new_answers, on_threads, samples_of, state_from
from pignn_lightning.hydraulics.compiled import borrowed_work, layout_of, new_adjoint
from pignn_lightning.hydraulics.conditions import COLUMNS, Conditions
from pignn_lightning.hydraulics.kernel_solver import fill_answers
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.hydraulics.kernels.steady import NodalUnknowns, PackedConditions, PackedStates
from pignn_lightning.hydraulics.kernels.steady_gradients import Gradients, Seeds, differentiate_samples
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.network import Network

#: The field of `Gradients` that holds each differentiable input.
_FIELDS = {
    "demands": "demands",
    "diameters": "diameters",
    "roughness": "roughness",
    "reservoir_heads": "sources",
    "tank_levels": "sources",
    "pump_speeds": "settings",
    "valve_settings": "settings",
}


def _columns(network: Network, name: str) -> Any:
    """Return where an input stands in its field of `Gradients`."""
    if name in ("reservoir_heads", "tank_levels"):
        sources = network.tanks if name == "tank_levels" else network.reservoirs
        return [source.node - network.junction_count for source in sources]
    pumps = len(network.pumps)
    return {"pump_speeds": slice(pumps), "valve_settings": slice(pumps, None)}.get(name, slice(None))


def _widths(network: Network) -> dict[str, int]:
    """Return the number of columns of each field of `Gradients`."""
    links = len(network.link_names)
    junctions = network.junction_count
    return {
        "demands": junctions,
        "diameters": links,
        "roughness": links,
        "sources": len(network.node_names) - junctions,
        "settings": len(network.pumps) + len(network.valves),
    }


def _input_gradients(
    network: Network, inputs: PackedConditions, solution: NodalUnknowns, seeds: Seeds, count: int, rows: dict[str, int]
) -> dict[str, Array]:
    """Return, for each input in `rows`, its gradient in each of `count` samples or, if it is given one row,
    their sum.
    """
    widths = _widths(network)
    heights = dict.fromkeys(widths, 0)
    for name, height in rows.items():
        heights[_FIELDS[name]] = max(height, heights[_FIELDS[name]])
    apart = {field: np.empty((count, widths[field])) for field in widths if heights[field] > 1}
    found: dict[int, Gradients] = {}

    def run(chosen: Array) -> None:
        summed = {field: np.zeros((heights[field], widths[field])) for field in widths if field not in apart}
        gradients = found[chosen[0]] = Gradients(**apart, **summed)
        with borrowed_work(network) as work:
            space = layout_of(network), work, new_adjoint(network)
            differentiate_samples(*space, inputs, solution, seeds, chosen, gradients)

    on_threads(run, network, np.arange(count))
    results = {}
    for name, height in rows.items():
        field = _FIELDS[name]
        values = apart[field] if field in apart else np.concatenate([getattr(found[k], field) for k in sorted(found)])
        values = values[:, _columns(network, name)]
        results[name] = values if height > 1 else values.sum(axis=0, keepdims=True)
    return results


def _seed(gradient: Tensor | None) -> Array:
    """Return a result's gradient as a seed for the kernel.

    One row serves if all are the same, as they are after a sum. No gradient leaves the kernel's seed at zero.
    """
    if gradient is None:
        return np.empty((1, 0))
    return np.ascontiguousarray((gradient if gradient.stride(0) else gradient[:1]).numpy(force=True))


class _Solution(torch.autograd.Function):
    """An autograd function that ties the heads, flows and demands of solved samples to their inputs."""

    @staticmethod
    def forward(ctx: Any, network: Network, answers: PackedStates, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.network = network
        ctx.solution = answers.unknowns
        ctx.set_materialize_grads(False)
        # An input that needs no gradient may be a NumPy array, whose changes autograd would not notice.
        ctx.save_for_backward(*(value if value.requires_grad else value.clone() for value in inputs))
        shown = answers.shown
        return tuple(torch.from_numpy(part) for part in (shown.heads, shown.flows, shown.demands))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *by_results: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = samples_of(Conditions(*ctx.saved_tensors))
        needed = [name for name, wanted in zip(COLUMNS, ctx.needs_input_grad[2:], strict=True) if wanted]
        rows = {name: len(getattr(inputs, name)) for name in needed if name in _FIELDS}
        seeds = Seeds._make(map(_seed, by_results))
        found = _input_gradients(ctx.network, inputs, ctx.solution, seeds, len(ctx.solution.flows), rows)
        return None, None, *(torch.from_numpy(found[name]) if name in found else None for name in COLUMNS)


def answers_for_gradients(network: Network, conditions: Conditions, tolerance: float) -> PackedStates:
    answers = new_answers(network, len(conditions), raw=False, for_gradients=True)
    fill_answers(network, samples_of(conditions), tolerance, None, answers)
    return answers


def solve_differentiably(network: Network, conditions: Conditions, tolerance: float) -> State:
    answers = answers_for_gradients(network, conditions, tolerance)
    heads, flows, demands = _Solution.apply(network, answers, *(value for _, value in conditions.items()))
    return replace(state_from(answers, network, conditions, by_solver=True), heads=heads, flows=flows, demands=demands)


def solve_with_jacobians(
    network: Network,
    conditions: Conditions,
    tolerance: float,
    nodes: Sequence[int],
    links: Sequence[int],
    inputs: Collection[str],
) -> tuple[State, dict[str, Tensor]]:
    """Return the states, and for each of `inputs` the derivatives [samples, readings, columns].

    The readings are the heads of `nodes`, then the flows of `links`. Each sample is factored once, and its readings
    share the lanes.
    """
    answers = answers_for_gradients(network, conditions, tolerance)
    readings = len(nodes) + len(links)
    by_heads, by_flows = (np.zeros((readings, len(names))) for names in (network.node_names, network.link_names))
    by_heads[range(len(nodes)), list(nodes)] = by_flows[range(len(nodes), readings), list(links)] = 1
    seeds = Seeds(by_heads, by_flows, _seed(None))
    given = samples_of(conditions)
    wanted = {_FIELDS[name] for name in inputs}
    new = np.empty if readings > 1 else np.zeros  # the kernel adds to an array of one row
    found = {
        field: new((len(conditions), readings if field in wanted else 0, width))
        for field, width in _widths(network).items()
    }

    def run(samples: Array) -> None:
        adjoint = new_adjoint(network)
        chosen = np.arange(readings)
        with borrowed_work(network) as work:
            for sample in samples:
                own, solution = one_sample(given, answers.unknowns, sample)
                gradients = Gradients(**{field: values[sample] for field, values in found.items()})
                differentiate_samples(layout_of(network), work, adjoint, own, solution, seeds, chosen, gradients)

    if readings:
        on_threads(run, network, np.arange(len(conditions)))
    jacobians = {name: np.ascontiguousarray(found[_FIELDS[name]][:, :, _columns(network, name)]) for name in inputs}
    state = state_from(answers, network, conditions, by_solver=True)
    return state, {name: torch.from_numpy(values) for name, values in jacobians.items()}


def one_sample(
    inputs: PackedConditions, solution: NodalUnknowns, sample: int
) -> tuple[PackedConditions, NodalUnknowns]:
    """Return the inputs and the solution of one sample, each part with one row."""
    own = PackedConditions._make([part if len(part) == 1 else part[sample : sample + 1] for part in inputs])
    return own, NodalUnknowns._make([part[sample : sample + 1] for part in solution])
