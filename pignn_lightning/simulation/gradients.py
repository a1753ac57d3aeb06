"""Gradients through time: the kernel that goes back through a run, tied into autograd."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.chunks import map_chunks
from pignn_lightning.hydraulics.compiled import layout_of, new_adjoint
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.simulation.compiled import loaded_work, new_progress
from pignn_lightning.simulation.energy import Meter
from pignn_lightning.simulation.kernels.backwards import CarriedAdjoints, RunSeeds, go_back
from pignn_lightning.simulation.kernels.recording import Pumping, Reports
from pignn_lightning.simulation.scenarios import Scenarios, values_of
from pignn_lightning.simulation.stepper import Stepper

#: The fields of `Reports` that are differentiable. The first three are large, and are not seeded unless they are used.
_RESULTS = ("heads", "flows", "demands", "levels", "lowest", "times")
_LARGE = _RESULTS[:3]


class _Inputs(NamedTuple):
    """An entry for each differentiable input of a run, such as its tensor or its gradient."""

    demand_factors: Any
    diameters: Any
    roughness: Any
    tank_levels: Any
    series: list[Any]  # the patterns and then the schedules, as they follow the file's in `Timetable.factors`

    @classmethod
    def of(cls, scenarios: Scenarios) -> _Inputs:
        series = [values_of(each) for each in (*scenarios.patterns.values(), *scenarios.pump_schedules.values())]
        sizes = scenarios.diameters, scenarios.roughness
        return cls(scenarios.demand_factors.values, *sizes, scenarios.tank_levels, series)

    @classmethod
    def from_flat(cls, items: Sequence[Any]) -> _Inputs:
        demand_factors, diameters, roughness, tank_levels, *series = items
        return cls(demand_factors, diameters, roughness, tank_levels, series)

    def flat(self) -> list[Any]:
        return [self.demand_factors, self.diameters, self.roughness, self.tank_levels, *self.series]


def with_gradients(scenarios: Scenarios, steppers: list[Stepper], reports: Reports) -> tuple[dict[str, Tensor], Meter]:
    """Return the results of taped blocks, as tensors that depend on the scenarios' own. All are on the CPU."""
    outputs = _Simulation.apply(steppers, reports, *_Inputs.of(scenarios).flat())
    owners = [leg.steps["lane"] + number * WIDTH for number, stepper in enumerate(steppers) for leg in stepper.legs]
    meter = Meter(steppers[0].network, len(scenarios), steppers[0].stepping.duration)
    meter.add(np.concatenate(owners), *outputs[len(_RESULTS) :])
    return dict(zip(_RESULTS, outputs, strict=False)), meter


class _Simulation(torch.autograd.Function):
    """A taped run as an autograd function.

    Its outputs are `_RESULTS`, then the length of every step, then the fields of `Pumping`.
    """

    @staticmethod
    def forward(ctx: Any, steppers: list[Stepper], reports: Reports, *inputs: Tensor) -> tuple[Tensor, ...]:
        legs = [leg for stepper in steppers for leg in stepper.legs]
        outputs = [getattr(reports, name) for name in _RESULTS]
        outputs.append(np.concatenate([leg.steps["end"] - leg.steps["time"] for leg in legs]))
        outputs += map(np.concatenate, zip(*(leg.pumping for leg in legs), strict=True))
        ctx.set_materialize_grads(False)
        ctx.steppers = steppers
        ctx.lowest_at = reports.lowest_at
        ctx.output_shapes = [each.shape for each in outputs]
        ctx.input_rows = [len(each) for each in inputs]
        return tuple(map(torch.from_numpy, outputs))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *by_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
        steppers = ctx.steppers
        wanted = ctx.needs_input_grad[2:]
        seeds = [_seed(number, *pair) for number, pair in enumerate(zip(by_outputs, ctx.output_shapes, strict=True))]
        row_counts = np.concatenate([stepper.row_counts for stepper in steppers])
        by_results = [_without_repeats(seed, row_counts) for seed in seeds[: len(_RESULTS)]]
        first_steps = np.cumsum([0, *(sum(len(leg.steps) for leg in stepper.legs) for stepper in steppers)])

        def run(chunk: slice) -> list[Array]:
            block = chunk.start // WIDTH
            by_steps = [seed[first_steps[block] : first_steps[block + 1]] for seed in seeds[len(_RESULTS) :]]
            own = [seed[chunk] for seed in by_results], by_steps, ctx.lowest_at[chunk]
            return _block_gradients(steppers[block], *own, _Inputs.from_flat(wanted)).flat()

        gradients: list[Tensor | None] = []
        blocks = zip(*map_chunks(run, len(row_counts), WIDTH), strict=True)
        for is_wanted, rows, parts in zip(wanted, ctx.input_rows, blocks, strict=True):
            whole = np.concatenate(parts)
            gradients.append(torch.from_numpy(whole if rows > 1 else whole.sum(axis=0)[None]) if is_wanted else None)
        return None, None, *gradients


def _seed(number: int, gradient: Tensor | None, shape: tuple[int, ...]) -> Array:
    if gradient is not None:
        return np.ascontiguousarray(gradient.numpy())
    return np.zeros((*shape[:2], 0) if number < len(_LARGE) else shape)


def _without_repeats(seed: Array, row_counts: Array) -> Array:
    """Where a scenario's last row is repeated to fill the results, credit the repeats to that row."""
    short = np.flatnonzero(row_counts < seed.shape[1])
    seed = seed.copy() if len(short) else seed
    for scenario in short:
        seed[scenario, row_counts[scenario] - 1] += seed[scenario, row_counts[scenario] :].sum(axis=0)
    return seed


def _block_gradients(
    stepper: Stepper, by_results: list[Array], by_steps: list[Array], lowest_at: Array, wanted: _Inputs
) -> _Inputs:
    """Return the gradients of one block by its inputs.

    Each has a row for each of the block's scenarios, except that a series which they share has one.
    """
    network = stepper.network
    timetable = stepper.timetable
    count = stepper.count
    totals = CarriedAdjoints(
        by_volumes=np.zeros((len(network.tanks), WIDTH)),
        by_delay=np.zeros(WIDTH),
        by_present_factors=np.zeros((len(timetable.patterns), WIDTH)),
        by_present_demand_factors=np.zeros((network.junction_count, WIDTH)),
        by_first_levels=np.zeros((len(network.tanks), WIDTH)),
        by_factors=np.zeros(len(timetable.factors) if any(wanted.series) else 0),
        by_demand_factors=np.zeros((count if wanted.demand_factors else 0, *timetable.demand_factors.shape[1:])),
    )
    adjoint = new_adjoint(network)
    end = len(by_steps[0])
    space = layout_of(network), loaded_work(network, stepper.scenarios), adjoint
    progress = new_progress(network, timetable, count)
    places = (stepper.selection.heads, stepper.selection.links)
    for leg in reversed(stepper.legs):
        by_seconds, *by_pumping = (seed[end - len(leg.steps) : end] for seed in by_steps)
        seeds = RunSeeds._make([*by_results, by_seconds, Pumping._make(by_pumping), *places, lowest_at])
        go_back(*space, timetable, progress, leg.tape, leg.steps, seeds, totals, wanted.diameters or wanted.roughness)
        end -= len(leg.steps)

    by_series = []
    end = len(timetable.factors)
    for values in reversed(_Inputs.of(stepper.scenarios).series):
        by_series.append(totals.by_factors[end - values.numel() : end].reshape(-1, values.shape[1]))
        end -= values.numel()
    links = len(network.link_names)
    return _Inputs(
        demand_factors=totals.by_demand_factors,
        diameters=adjoint.by_diameters[:links, :count].T,
        roughness=adjoint.by_roughness[:links, :count].T,
        tank_levels=totals.by_first_levels[:, :count].T,
        series=by_series[::-1],
    )
