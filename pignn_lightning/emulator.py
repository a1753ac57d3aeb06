"""The learned model, as users call it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics import solver
from pignn_lightning.hydraulics.chunks import chunk_size, map_chunks
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.kernel_solver import is_own_state
from pignn_lightning.hydraulics.kernels.buffers import compiled
from pignn_lightning.hydraulics.newton import with_gradient
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.state import State, joined, overwritten, state_of, with_warnings
from pignn_lightning.model.kernels.runner import Effort, WarmKernel
from pignn_lightning.model.settings import RULES
from pignn_lightning.model.shipped import ROUTED, SHIPPED, shipped_kernel
from pignn_lightning.network.network import Network

if TYPE_CHECKING:
    from pignn_lightning.model.rule import UpdateRule

ITERATIONS = RULES.iterations
TOLERANCE = RULES.tolerance


class Emulator:
    """This is a trained model, which estimates steady states. Get one from `Emulator.load`.

    Args:
        rule: an `UpdateRule` that you have trained yourself, or None for the model that ships with the package.
    """

    def __init__(self, rule: UpdateRule | None) -> None:
        self._given = rule  # None stands for the shipped model, whose rule is built only if its kernel does not serve

    @classmethod
    def load(
        cls, weights: str | os.PathLike[str] | None = None, *, classes: Iterable[Callable[..., Any]] = ()
    ) -> Emulator:
        """Load a trained model.

        Args:
            weights: the path of a run's `model.safetensors` or of any Trainer's checkpoint, or "routed" for the
                routed rule's own weights. By default, the shipped model is loaded.
            classes: the classes of your own that the model was built from. You name them because a file never imports
                code.
        """
        return cls(None if weights is None else load_rule(weights, classes))

    @property
    def supervised(self) -> bool:
        """Return whether EPANET's answers trained this model, as they do the supervised baseline."""
        return self._given is not None and self._given.supervised

    def predict(
        self,
        network: Network,
        *,
        demands: Any = None,
        diameters: Any = None,
        roughness: Any = None,
        reservoir_heads: Any = None,
        tank_levels: Any = None,
        statuses: Any = None,
        pump_speeds: Any = None,
        valve_settings: Any = None,
        tolerance: float = TOLERANCE,
        iterations: int = ITERATIONS,
        refine: bool = True,
    ) -> State:
        """Estimate the steady state of each sample with the learned model.

        As in `solve`, each input is [samples, columns], one row for all samples, or a data frame, series or mapping
        with IDs. Whatever is left out keeps the network's own value at time zero.

        Args:
            network: the `Network`.
            demands: each junction's whole demand, in m³/s. Patterns are not applied to it.
            diameters: of each link, in m. Those of pumps are ignored.
            roughness: of each link, for the file's head-loss formula: Hazen-Williams C, Manning's n, or m for
                Darcy-Weisbach. Those of pumps and valves are ignored.
            reservoir_heads: of each reservoir, in m.
            tank_levels: of each tank, in m above its bottom.
            statuses: of each link: 0 closed, 1 open, or 2 for a valve that follows its setting.
            pump_speeds: of each pump, relative to the speed of its curve; 0 stops it.
            valve_settings: of each valve: m of pressure (PRV, PSV, PBV), m³/s (FCV), a loss coefficient (TCV), or
                percent open (PCV).
            tolerance: a sample has converged once its residual, the relative error in the equations, is below this.
            iterations: the most iterations that the model takes, which the paper calls K.
            refine: if true, a sample stops once it has converged, and the exact solver finishes any that has not after
                `iterations`. If false, the answer is the model's own after exactly that many.

        Returns:
            A `State`, with the same warnings as from `solve`. Its gradients are those of the hydraulic equations at
            the answer.
        """
        conditions = Conditions.of(
            network,
            demands=demands,
            diameters=diameters,
            roughness=roughness,
            reservoir_heads=reservoir_heads,
            tank_levels=tank_levels,
            statuses=statuses,
            pump_speeds=pump_speeds,
            valve_settings=valve_settings,
        )
        return with_warnings(emulate(self, network, conditions, tolerance, iterations, refine))

    @cached_property
    def _rule(self) -> UpdateRule:
        return load_rule(None) if self._given is None else self._given

    def _kernel(self, network: Network, conditions: Conditions) -> WarmKernel | None:
        """Make the model ready for these samples. Returns the kernel that takes all its steps, if it has one."""
        if self._given is None and compiled(conditions.demands):
            kernel = shipped_kernel(network)
            if kernel is not None:
                return kernel
        from pignn_lightning.model.projected import kernel_for

        self._rule.check(network)
        return kernel_for(self._rule.to(conditions.device).eval(), network)


def load_rule(weights: str | os.PathLike[str] | None, classes: Iterable[Callable[..., Any]] = ()) -> UpdateRule:
    from pignn_lightning.model.weights import load_weights  # torch-geometric takes seconds to import

    if weights == "routed":
        return load_weights(ROUTED)
    return load_weights(SHIPPED if weights is None else Path(weights), classes)


def emulate(
    model: Emulator, network: Network, conditions: Conditions, tolerance: float, iterations: int, refine: bool
) -> State:
    """Do `Emulator.predict` on checked conditions."""
    tolerance = solver.checked_tolerance(tolerance)
    if isinstance(iterations, bool) or not hasattr(iterations, "__index__") or iterations < 1:
        raise InputError(f"iterations must be a whole number of at least 1; got {iterations!r}.")

    effort = Effort(iterations, tolerance, stop_early=bool(refine))
    kernel = model._kernel(network, conditions)
    if refine and kernel is not None and not is_own_state(network, kernel.start):
        return solver.solve_conditions(network, conditions, min(tolerance, solver.TOLERANCE))

    def finished(state: State, some: Conditions) -> State:
        if not refine or state.converged.all():
            return state
        unfinished = (~state.converged).nonzero()[:, 0]
        exact = solver.solve_conditions(network, some.take(unfinished), min(tolerance, solver.TOLERANCE))
        return overwritten(state, unfinished, exact)

    if kernel is not None and not conditions.requires_grad:
        return finished(kernel.state(conditions, effort), conditions)

    def run(chunk: slice) -> State:
        problem = Problem.of(network, conditions.take(chunk))
        point, residual, converged = (
            kernel.points(problem, effort) if kernel else _iterate(model._rule, problem, effort)
        )
        if conditions.requires_grad:
            point = with_gradient(problem, _harmless(problem, point, converged) if refine else point)
        return finished(state_of(problem, point, residual, converged, torch.zeros_like(converged)), problem.conditions)

    graph = graph_of(network)
    size = chunk_size(graph.links, graph.junctions, conditions.device)
    return joined(map_chunks(run, len(conditions), size, threaded=conditions.device.type == "cpu"))


@torch.no_grad()
def _iterate(rule: UpdateRule, problem: Problem, effort: Effort) -> tuple[Point, Tensor, Tensor]:
    """Return the answer, its residual and whether it converged. A sample keeps the first answer that did."""
    kept: tuple[Point, Tensor, Tensor] | None = None
    for number, step in enumerate(islice(rule.steps(problem), effort.iterations), start=1):
        is_due = effort.stop_early and number >= RULES.first_check and number % RULES.check_every == 0
        if number < effort.iterations and not is_due:
            continue
        point = step.point
        residual, converged = problem.assess(point, effort.tolerance)
        if kept is not None and kept[2].any():
            done = kept[2]
            point = kept[0].where(done, point)
            residual = torch.where(done, kept[1], residual)
            converged = done | converged
        kept = point, residual, converged
        if converged.all():
            break
    assert kept is not None
    return kept


def _harmless(problem: Problem, point: Point, converged: Tensor) -> Point:
    """Replace the samples that will be solved again, so that a NaN in one cannot reach the gradient."""
    return point.where(converged, problem.initial())
