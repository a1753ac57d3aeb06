"""The kernel that takes a batch of steady states back from the derivatives by results to those by inputs."""

from typing import NamedTuple

from pignn_lightning.hydraulics.kernels import block
from pignn_lightning.hydraulics.kernels.adjoint import Adjoint, add_size_gradients, linearise_solution, pull_back
from pignn_lightning.hydraulics.kernels.block import gather, scatter
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel, subroutine
from pignn_lightning.hydraulics.kernels.devices import derive_law
from pignn_lightning.hydraulics.kernels.elimination import clear
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array, load, mask_of, total, where
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.modes import derive_outlet_law
from pignn_lightning.hydraulics.kernels.pointers import reference
from pignn_lightning.hydraulics.kernels.reach import mark_supply
from pignn_lightning.hydraulics.kernels.steady import (
    NodalUnknowns,
    PackedConditions,
    load_links,
    load_nodes,
    load_pipes,
)


class Seeds(NamedTuple):
    """The derivatives of some function by the results, samples first. One row stands for every sample."""

    heads: Array
    flows: Array
    demands: Array


class Gradients(NamedTuple):
    """The derivatives by the inputs, with samples first.

    An array of one row receives the sum over the samples, and one with no rows is not wanted.
    """

    demands: Array
    diameters: Array
    roughness: Array
    sources: Array  # by the heads of the reservoirs and tanks, in the order of the nodes
    settings: Array  # by the pumps' speeds, and then the valves' settings


@subroutine
def _deliver(source: Array, samples: Array, target: Array) -> None:
    if len(target) > 1:
        scatter(source, samples, target)
    elif len(target) == 1:
        used = mask_of(block.lanes_of(samples))
        for row in range(target.shape[1]):
            target[0, row] += total(where(used, load(source, row, 0), 0.0))


@inlined
def load_solution(
    layout: PackedNetwork, work: Work, inputs: PackedConditions, solution: NodalUnknowns, samples: Array
) -> None:
    """Load a block's inputs and solved flows. The adjoint has no use for the heads."""
    load_nodes(work, inputs, samples)
    block.set_datum(layout, work, work.reservoir_heads)
    block.split_demands(layout, work)
    load_links(layout, work, inputs, samples, layout.devices.links[:0])
    for number in range(len(layout.devices.links)):
        derive_law(layout, work, number)
    for outlet in range(len(layout.outlets)):
        derive_outlet_law(layout, work, outlet)
    gather(solution.flows, samples, work.flows)
    gather(solution.modes, samples, work.modes)
    mark_supply(layout, work)


@kernel
def differentiate_samples(
    layout: PackedNetwork,
    work: Work,
    adjoint: Adjoint,
    inputs: PackedConditions,
    solution: NodalUnknowns,
    seeds: Seeds,
    chosen: Array,
    gradients: Gradients,
) -> None:
    """Find the gradients of the samples `chosen`.

    If the solution has one row, the samples are different seeds for that state, and it is factored once.
    """
    layout = reference(layout)
    work = reference(work)
    adjoint = reference(adjoint)
    inputs = reference(inputs)
    solution = reference(solution)
    seeds = reference(seeds)
    gradients = reference(gradients)
    pinning = 0
    for first in range(0, len(chosen), WIDTH):
        samples = chosen[first : first + WIDTH]
        if first == 0 or len(solution.flows) > 1:
            load_pipes(layout, work, inputs, samples, first == 0)
            load_solution(layout, work, inputs, solution, samples)
            pinning = linearise_solution(layout, work)
        gather(seeds.heads, samples, adjoint.by_heads)
        gather(seeds.flows, samples, adjoint.by_flows)
        gather(seeds.demands, samples, adjoint.by_delivered)
        pull_back(layout, work, adjoint, pinning)
        _deliver(adjoint.by_demands, samples, gradients.demands)
        _deliver(adjoint.by_sources[len(layout.plan.order) :], samples, gradients.sources)
        _deliver(adjoint.by_settings, samples, gradients.settings)
        if len(gradients.diameters) + len(gradients.roughness):
            clear(adjoint.by_diameters, 0)
            clear(adjoint.by_roughness, 0)
            add_size_gradients(layout, work, adjoint)
            _deliver(adjoint.by_diameters, samples, gradients.diameters)
            _deliver(adjoint.by_roughness, samples, gradients.roughness)
