"""Zones that held links cut off from their sources."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.linear import heads_behind
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.settings import REGULARISATION


@dataclass(frozen=True)
class Supply:
    """Marks [nodes, samples] of the zones that are starved, and of those that are dry.

    A starved zone's fixed demands and held flows do not add up to zero, so its only solution is seepage at an absurd
    head. A dry one has no way in for water, which is a solution if its demands depend on pressure.
    """

    starved: Tensor
    dry: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, problem: Problem, modes: Tensor | None) -> Supply:
        graph = problem.graph
        switches = problem.switches
        nowhere = torch.zeros_like(problem.with_fixed_heads(0.0), dtype=torch.bool)
        if switches is None or modes is None:
            return cls(nowhere, nowhere)
        held, at = switches.held(modes)
        if not (held & switches.is_real).any():
            return cls(nowhere, nowhere)
        # A unit demand at every junction shows where no source is; inflows and emitters that may suck count as one.
        sucking = ~switches.is_real & switches.lower.isinf()
        passing = torch.where(switches.is_real, ~held | (at > 0), sucking)
        apart, fed = (
            heads_behind(graph, ~passing, torch.zeros_like(at), demands)
            for demands in (torch.ones_like(problem.demands), (problem.demands < 0).double())
        )
        dry = (apart.abs() > c.STARVED_HEAD) & (fed.abs() < REGULARISATION.dry_share * apart.abs())
        return cls(problem.starved(modes), dry)


def relieved(problem: Problem, point: Point, starved: Tensor) -> Problem:
    """Return the problem in which the other junctions get back what seeps from them into starved zones."""
    assert problem.switches is not None and point.modes is not None
    graph = problem.graph
    seepage = point.flows - problem.switches.held(point.modes)[1]
    crossing = (starved[graph.starts] != starved[graph.ends]) & problem.switches.is_real
    relief = (graph.inflows(seepage * crossing) * ~starved)[: graph.junctions]
    return replace(problem, demands=problem.demands + relief)
