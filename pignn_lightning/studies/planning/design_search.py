"""The search for a cheap design. It runs until its time is out, and the same seed takes the same path.

Each round has three stages, in a few steady states:

1. `_relax` treats the diameters as real numbers, and minimises an augmented Lagrangian by Adam (Kingma and Ba, 2015)
   from random starts. It rounds the results to sizes of the catalogue.
2. `_improve` is sequential integer linear programming. A move changes one pipe by one size, and HiGHS chooses the
   cheapest set of moves whose summed effects keep the limits.
3. `_anneal` is simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983) of a population with an adaptive penalty,
   which is what coarse catalogues need.

Where a design must hold through time, the round ends by running its best design, and the moments at which that fails
join the steady states (constraint generation).
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pignn_lightning.studies.planning.load_case import blocks
from pignn_lightning.studies.planning.settings import (
    ANNEALING,
    DESIGN,
    LOAD_CASES,
    PROGRAMS,
    RELAXATION,
)
from pignn_lightning.studies.planning.sizing import Sizing, SizingForCases, SizingThroughTime


def search(problem: SizingForCases, whole_run: SizingThroughTime | None, rng: Generator) -> None:
    """Search until `OutOfTimeError` is raised, or until the design is known to be the cheapest.

    With `whole_run`, the answer is that problem's best, and the cases of `problem` only guide the search.
    """
    sizes = len(problem.sizes)
    pipes = len(problem.pipes)
    final = whole_run or problem
    if has_few_designs(problem):
        every = np.arange(sizes**pipes)[:, None] // sizes ** np.arange(pipes) % sizes
        _try_all(problem, whole_run, every)
        return
    while not final.feasible or (final.prices[final.best.design] > final.prices.min()).any():
        rounded = _relax(problem, rng)
        problem.start_near(rounded[0])
        _improve(problem, rng, rounded[0])
        problem.descended = True
        if whole_run is None or confirm(problem, whole_run, rng):
            _improve(problem, rng, _anneal(problem, rng, rounded))
        if whole_run is not None:
            _follow_through_time(problem, whole_run, rng)


def has_few_designs(problem: Sizing) -> bool:
    """Return whether there are so few designs that `search` tries them all."""
    return problem.design_count <= DESIGN.max_enumerated


def _try_all(problem: SizingForCases, whole_run: SizingThroughTime | None, every: np.ndarray) -> None:
    """Judge every design. Through time, those that serve the cases go first, by rising cost until one holds."""
    shortfalls = np.concatenate([problem.judge(every[block])[1] for block in blocks(problem.network, len(every))])
    if whole_run is None:
        return
    for designs in (every[shortfalls == 0], every[shortfalls > 0]):
        designs = designs[np.argsort(problem.costs(designs), kind="stable")]
        for first in range(0, len(designs), DESIGN.run_batch):
            if whole_run.feasible and problem.costs(designs[first]) >= whole_run.best.cost:
                break
            whole_run.judge(designs[first : first + DESIGN.run_batch])


def confirm(problem: SizingForCases, whole_run: SizingThroughTime, rng: Generator) -> bool:
    """Return whether the best design for the cases holds through time.

    Larger ones run beside it, in case it does not.
    """
    design = problem.best.design
    shares = np.linspace(0, DESIGN.enlargement, DESIGN.run_batch)[:, None] ** 2
    larger = design + np.floor(shares + rng.random((DESIGN.run_batch, len(design)))).astype(int)
    return bool(whole_run.judge(larger.clip(max=len(problem.sizes) - 1))[1][0] == 0)


def _follow_through_time(problem: SizingForCases, whole_run: SizingThroughTime, rng: Generator) -> None:
    """Add the moments at which the best design for the cases fails. Where that does not help, search through time.

    Tank levels and statuses depend on the design, so a moment of one design's run may ask too much of every other.
    """
    design = problem.best.design
    added = []
    if not confirm(problem, whole_run, rng):
        known = np.stack([design, problem.largest, whole_run.best.design])
        for case in whole_run.failing_cases(design):
            diameters = problem.diameters(torch.from_numpy(problem.sizes[known]))
            serves = problem.margins_of(case.changed(diameters=diameters).solve()).amin(dim=1) >= 0
            if serves[1:].any() and not serves[0]:
                added.append(case)
        if added:
            problem.add_cases(added)
            problem.judge(known)
    effort = len(problem.pipes) * whole_run.state_count * len(problem.network.link_names)
    if not added or effort < DESIGN.max_cheap_effort:
        _improve(whole_run, rng, design)
        former = (np.inf, np.inf)
        while whole_run.best[:2] < former:  # Go on for as long as the shortfall or the cost falls.
            former = ((1 - PROGRAMS.gap) * whole_run.best.shortfall, (1 - PROGRAMS.gap) * whole_run.best.cost)
            _improve(whole_run, rng, whole_run.best.design)
    if not added:
        _improve(whole_run, rng, _anneal(whole_run, rng, np.stack([whole_run.best.design, design])))


def is_beyond_catalogue(problem: Sizing) -> bool:
    """Return whether the largest pipes miss a limit by more than all the help that smaller pipes give, each on its own.

    A smaller pipe does help where it holds back water that would run to a lower place.
    """
    largest = problem.largest
    (margins,) = problem.margins(largest[None])
    missed = np.flatnonzero(margins < 0)
    if not len(missed):
        return False
    best_margins = margins[missed]
    for block in blocks(problem.network, len(largest)):
        changed = np.arange(len(largest))[block, None] == np.arange(len(largest))
        effects = [problem.margins(np.where(changed, size, largest))[:, missed] for size in {0, largest[0] // 2}]
        best_margins = best_margins + (np.max(effects, axis=0) - margins[missed]).clip(min=0).sum(axis=0)
    return bool((best_margins < 0).any())


def _relax(problem: SizingForCases, rng: Generator) -> np.ndarray:
    """Descend on the logarithms of the diameters, and return the rounded designs with the best first."""
    settings = RELAXATION
    logs = np.log(problem.sizes)
    lengths = torch.from_numpy(problem.lengths)
    degree = min(settings.price_degree, len(logs) - 1)
    fit = np.polynomial.Polynomial.fit(logs, np.log(problem.prices), degree).convert().coef.tolist()
    affordable = DESIGN.population_values // (len(problem.network.link_names) * problem.state_count)
    starts = max(settings.min_starts, min(settings.max_starts, affordable))
    points = torch.tensor(rng.uniform(logs[0], logs[-1], (starts, len(problem.pipes))), requires_grad=True)
    mean, square, multipliers = torch.zeros(3, dtype=torch.float64)
    for step in range(settings.steps):
        problem.seconds_left()
        share = step / settings.steps
        rate = settings.learning_rate * settings.learning_rate_decay**share
        penalty = settings.penalty * settings.penalty_growth**share
        margins = problem.smooth_margins(points.exp())
        log_prices = torch.stack([term * points**power for power, term in enumerate(fit)]).sum(dim=0)
        log_costs = (log_prices.exp() @ lengths).log()
        compressed = torch.asinh(margins / settings.margin_scale)
        new_multipliers = (multipliers - penalty * settings.margin_scale * compressed).relu()
        lagrangian = log_costs + new_multipliers.square().sum(dim=1) / (2 * penalty)
        (gradient,) = torch.autograd.grad(lagrangian.sum(), points)
        gradient = gradient.nan_to_num(0, 0, 0)
        mean = mean.lerp(gradient, max(settings.mean_rate, 1 / (step + 1)))
        square = square.lerp(gradient**2, max(settings.square_rate, 1 / (step + 1)))
        points.data.addcdiv_(mean, square.sqrt() + settings.epsilon, value=-rate)
        points.data.clamp_(logs[0], logs[-1])
        multipliers = multipliers.lerp(new_multipliers.detach(), settings.multiplier_rate)
        if (step + 1) % settings.rounding_interval == 0:
            rounded_up = np.searchsorted(logs, points.detach().numpy() - settings.rounding_tolerance)
            problem.judge(rounded_up.clip(max=len(logs) - 1))
    merits = log_costs + ((multipliers + settings.ranking_penalty) * (-margins).relu()).sum(dim=1)
    ranked = points.detach()[merits.argsort()].numpy()
    return np.abs(ranked[..., None] - logs).argmin(axis=-1)


def _improve(problem: Sizing, rng: Generator, design: np.ndarray) -> None:
    """Improve a design by moves, each of which changes one pipe by one size.

    Try every move, take the cheapest set whose effects add up to keeping the limits, and repeat.

    Effects do not quite add up, so each set may have fewer moves than the last.
    """
    max_moves = len(design)
    for _ in range(PROGRAMS.count):
        pipes = np.tile(np.arange(len(design)), 2)
        targets = np.concatenate([design - 1, design + 1])
        moves = rng.permutation(np.flatnonzero((targets >= 0) & (targets < len(problem.sizes))))
        limit_count = problem.margins(design[None]).size
        moves = np.sort(moves[: PROGRAMS.max_effects // limit_count])
        trials = np.tile(design, (len(moves) + 1, 1))
        trials[np.arange(1, len(trials)), pipes[moves]] = targets[moves]
        margins, _, costs = problem.judge(trials)
        seconds = min(problem.seconds_left(), PROGRAMS.seconds)
        taken = _cheapest_moves(margins, costs, pipes[moves], max_moves, seconds)
        if not taken.any():
            return
        design = design + (trials[1:][taken] - design).sum(axis=0)
        max_moves = max(PROGRAMS.min_moves, int(PROGRAMS.move_shrinkage * taken.sum()))
        problem.judge(design[None])


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the standard output. HiGHS prints a line of its own debugging now and then, whatever its options say."""
    with open(os.devnull, "wb") as sink, os.fdopen(os.dup(1), "wb") as kept:
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept.fileno(), 1)


@_quietly()
def _cheapest_moves(margins: np.ndarray, costs: np.ndarray, pipes: np.ndarray, most: int, seconds: float) -> np.ndarray:
    """Mark the moves that the integer program takes, which are at most `most`, and at most one for each pipe.

    Row 0 of the margins and costs is the design, and the other rows are its moves. The first variable is fixed at 1,
    and carries the design's own cost and margins.
    """
    effects = np.concatenate([margins[:1], margins[1:] - margins[0]]).T
    effects[:, 1:][np.abs(effects[:, 1:]) < PROGRAMS.min_effect] = 0
    worst_margins = margins[0] + np.minimum(effects[:, 1:], 0).sum(axis=1)
    near = (worst_margins < 0) & (margins[0] < PROGRAMS.active_margin)
    first = np.arange(len(costs)) == 0
    result = milp(
        np.where(first, costs[0], costs - costs[0]) * (PROGRAMS.cost_scale / costs[0]),
        integrality=~first,
        bounds=Bounds(first, 1),
        constraints=[
            LinearConstraint(csr_array(effects[near]), lb=0),
            LinearConstraint(csr_array((np.ones(len(pipes)), (pipes, np.arange(1, len(costs))))), ub=1),
            LinearConstraint(~first, ub=most),
        ],
        options={"node_limit": 1, "mip_rel_gap": PROGRAMS.gap, "time_limit": seconds},
    )
    return np.zeros(len(pipes), dtype=bool) if result.x is None else result.x[1:] > 0.5


def _anneal(problem: Sizing, rng: Generator, seeds: np.ndarray) -> np.ndarray:
    """Anneal a population in which each member changes one or two pipes by a size at a time, and return its best."""
    settings = ANNEALING
    multiple = LOAD_CASES.batch_multiple
    member_values = len(problem.network.link_names) * problem.state_count
    count = multiple * max(1, DESIGN.population_values // (multiple * member_values))
    designs = np.resize(np.vstack([problem.best.design, seeds]), (count, seeds.shape[1]))
    members = np.arange(count)
    _, shortfalls, costs = problem.judge(designs)
    pipe_cost = np.median(costs) / designs.shape[1]
    first_temperature = pipe_cost * settings.temperature * settings.temperature_range ** rng.random()
    penalty = settings.penalty * np.median(costs)
    for step in range(settings.steps):
        trials = designs.copy()
        temperature = first_temperature * settings.cooling ** (step / settings.steps)
        first_changes = rng.choice([-1, 1], count)
        second_changes = rng.choice([-1, 0, 0, 1], count)
        for changes in (first_changes, second_changes):
            trials[members, rng.integers(designs.shape[1], size=count)] += changes
        trials = trials.clip(0, len(problem.sizes) - 1)
        _, new_shortfalls, new_costs = problem.judge(trials)
        rises = new_costs - costs + penalty * (new_shortfalls - shortfalls)
        accepted = rises < temperature * rng.exponential(size=count)  # This is the Metropolis criterion.
        designs[accepted] = trials[accepted]
        shortfalls[accepted] = new_shortfalls[accepted]
        costs[accepted] = new_costs[accepted]
        too_many_miss = (shortfalls > 0).mean() > settings.infeasible_share
        penalty *= settings.penalty_rise if too_many_miss else settings.penalty_fall
    return designs[np.lexsort((costs, shortfalls))[0]]
