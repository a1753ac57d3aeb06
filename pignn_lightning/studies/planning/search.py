"""The search for a cheap design. It runs until its time is out, and the same seed takes the same path.

Each round relaxes the diameters to real numbers and descends from random starts. It rounds the best and improves it
with a linear model of single steps. Then it anneals a population, which is what coarse catalogues need. All that is
done in a few steady states. Where a design must hold through time, the round ends by running its best one.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pignn_lightning.studies.planning.common import blocks
from pignn_lightning.studies.planning.sizing import Sizing, SizingForCases, SizingThroughTime

_FEW_DESIGNS = 50_000  # so few are all tried
_STARTS, _DESCENT_STEPS = 32, 300
_GAP = 5e-4  # of the cost: how near the best an integer program must get
_NEAR = 5.0  # m; a limit with a wider margin is left out of the linear model
_PROGRAMS, _PROGRAM_SECONDS = 8, 10.0
_MOST_EFFECTS = 20_000_000  # steps times limits; beyond this, a random part of the steps is tried
_ANNEALING_STEPS, _POPULATION_VALUES = 1000, 20_000
_BATCH = 32  # designs that run through time side by side
_CHEAP_EFFORT = 20_000_000  # pipes times steps times links, with which trying every step of one size takes seconds


def search(problem: SizingForCases, whole_run: SizingThroughTime | None, rng: Generator) -> None:
    """Ends by `OutOfTimeError`, or earlier if it knows that it has the cheapest design.

    With `whole_run`, the answer is that problem's best, and the cases of `problem` only guide the search.
    """
    sizes = len(problem.sizes)
    pipes = len(problem.pipes)
    final = whole_run or problem
    if has_few_designs(problem):
        _try_all(problem, whole_run, np.arange(sizes**pipes)[:, None] // sizes ** np.arange(pipes) % sizes)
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
    """Whether `search` tries them all."""
    return problem.design_count <= _FEW_DESIGNS


def _try_all(problem: SizingForCases, whole_run: SizingThroughTime | None, every: np.ndarray) -> None:
    """Through time, those that serve the cases go first. Each kind is tried by rising cost, until one holds."""
    shortfalls = np.concatenate([problem.judge(every[block])[1] for block in blocks(problem.network, len(every))])
    if whole_run is None:
        return
    for designs in (every[shortfalls == 0], every[shortfalls > 0]):
        designs = designs[np.argsort(problem.costs(designs), kind="stable")]
        for first in range(0, len(designs), _BATCH):
            if whole_run.feasible and problem.costs(designs[first]) >= whole_run.best.cost:
                break
            whole_run.judge(designs[first : first + _BATCH])


def confirm(problem: SizingForCases, whole_run: SizingThroughTime, rng: Generator) -> bool:
    """Whether the best design for the cases holds through time. Larger ones run beside it, in case it does not."""
    design = problem.best.design
    shares = np.linspace(0, 1.5, _BATCH)[:, None] ** 2
    larger = design + np.floor(shares + rng.random((_BATCH, len(design)))).astype(int)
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
    if not added or effort < _CHEAP_EFFORT:
        _improve(whole_run, rng, design)
        former = (np.inf, np.inf)
        while whole_run.best[:2] < former:  # for as long as it gains
            former = ((1 - _GAP) * whole_run.best.shortfall, (1 - _GAP) * whole_run.best.cost)
            _improve(whole_run, rng, whole_run.best.design)
    if not added:
        _improve(whole_run, rng, _anneal(whole_run, rng, np.stack([whole_run.best.design, design])))


def is_beyond_catalogue(problem: Sizing) -> bool:
    """Whether the largest pipes miss a limit by more than all the help that smaller pipes give, each on its own.

    A smaller pipe does help where it holds back water that would run to a lower place.
    """
    largest = problem.largest
    (margins,) = problem.margins(largest[None])
    if not len(missed := np.flatnonzero(margins < 0)):
        return False
    hoped = margins[missed]
    for block in blocks(problem.network, len(largest)):
        changed = np.arange(len(largest))[block, None] == np.arange(len(largest))
        effects = [problem.margins(np.where(changed, size, largest))[:, missed] for size in {0, largest[0] // 2}]
        hoped = hoped + (np.max(effects, axis=0) - margins[missed]).clip(min=0).sum(axis=0)
    return bool((hoped < 0).any())


def _relax(problem: SizingForCases, rng: Generator) -> np.ndarray:
    """Adam on the logarithms of the diameters, with an augmented Lagrangian. Returns designs, the best first."""
    logs = np.log(problem.sizes)
    lengths = torch.from_numpy(problem.lengths)
    fit = np.polynomial.Polynomial.fit(logs, np.log(problem.prices), min(3, len(logs) - 1)).convert().coef.tolist()
    starts = max(2, min(_STARTS, _POPULATION_VALUES // (len(problem.network.link_names) * problem.state_count)))
    points = torch.tensor(rng.uniform(logs[0], logs[-1], (starts, len(problem.pipes))), requires_grad=True)
    mean, square, multipliers = torch.zeros(3, dtype=torch.float64)
    for step in range(_DESCENT_STEPS):
        problem.seconds_left()
        share = step / _DESCENT_STEPS
        rate = 0.08 * 0.04**share
        weight = 1e-5 * 100**share
        margins = problem.smooth_margins(points.exp())
        costs = (torch.stack([term * points**power for power, term in enumerate(fit)]).sum(dim=0).exp() @ lengths).log()
        pulls = (multipliers - weight * _NEAR * torch.asinh(margins / _NEAR)).relu()
        (slopes,) = torch.autograd.grad((costs + pulls.square().sum(dim=1) / (2 * weight)).sum(), points)
        slopes = slopes.nan_to_num(0, 0, 0)
        mean = mean.lerp(slopes, max(0.1, 1 / (step + 1)))
        square = square.lerp(slopes**2, max(0.05, 1 / (step + 1)))
        points.data.addcdiv_(mean, square.sqrt() + 1e-12, value=-rate).clamp_(logs[0], logs[-1])
        multipliers = multipliers.lerp(pulls.detach(), 0.2)
        if step % 50 == 49:  # rounding up gives a short search something to show
            problem.judge(np.searchsorted(logs, points.detach().numpy() - 1e-9).clip(max=len(logs) - 1))
    merits = costs + ((multipliers + 1e-3) * (-margins).relu()).sum(dim=1)
    return np.abs(points.detach()[merits.argsort()].numpy()[..., None] - logs).argmin(axis=-1)


def _improve(problem: Sizing, rng: Generator, design: np.ndarray) -> None:
    """Try every step of one size, take the cheapest set whose effects add up to keeping the limits, and repeat.

    Effects do not quite add up, so each set may have fewer steps than the last.
    """
    most = len(design)
    for _ in range(_PROGRAMS):
        pipes = np.tile(np.arange(len(design)), 2)
        targets = np.concatenate([design - 1, design + 1])
        steps = rng.permutation(np.flatnonzero((targets >= 0) & (targets < len(problem.sizes))))
        steps = np.sort(steps[: _MOST_EFFECTS // problem.margins(design[None]).size])
        trials = np.tile(design, (len(steps) + 1, 1))
        trials[np.arange(1, len(trials)), pipes[steps]] = targets[steps]
        margins, _, costs = problem.judge(trials)
        taken = _cheapest_steps(margins, costs, pipes[steps], most, min(problem.seconds_left(), _PROGRAM_SECONDS))
        if not taken.any():
            return
        design = design + (trials[1:][taken] - design).sum(axis=0)
        most = max(4, int(0.6 * taken.sum()))
        problem.judge(design[None])


@contextmanager
def _quietly() -> Iterator[None]:
    """HiGHS prints a line of its own debugging now and then, whatever its options say."""
    with open(os.devnull, "wb") as sink, os.fdopen(os.dup(1), "wb") as kept:
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept.fileno(), 1)


@_quietly()
def _cheapest_steps(margins: np.ndarray, costs: np.ndarray, pipes: np.ndarray, most: int, seconds: float) -> np.ndarray:
    """Row 0 is the design, and the others its steps. A first variable, fixed at 1, carries its own cost and margins."""
    effects = np.concatenate([margins[:1], margins[1:] - margins[0]]).T
    effects[:, 1:][np.abs(effects[:, 1:]) < 1e-3] = 0
    near = (margins[0] + np.minimum(effects[:, 1:], 0).sum(axis=1) < 0) & (margins[0] < _NEAR)
    first = np.arange(len(costs)) == 0
    result = milp(
        np.where(first, costs[0], costs - costs[0]) * (1e4 / costs[0]),
        integrality=~first,
        bounds=Bounds(first, 1),
        constraints=[
            LinearConstraint(csr_array(effects[near]), lb=0),
            LinearConstraint(csr_array((np.ones(len(pipes)), (pipes, np.arange(1, len(costs))))), ub=1),
            LinearConstraint(~first, ub=most),
        ],
        options={"node_limit": 1, "mip_rel_gap": _GAP, "time_limit": seconds},
    )
    return np.zeros(len(pipes), dtype=bool) if result.x is None else result.x[1:] > 0.5


def _anneal(problem: Sizing, rng: Generator, seeds: np.ndarray) -> np.ndarray:
    """Each member changes one or two pipes by a size at a time. Returns the best at the end."""
    count = 32 * max(1, _POPULATION_VALUES // (32 * len(problem.network.link_names) * problem.state_count))
    designs = np.resize(np.vstack([problem.best.design, seeds]), (count, seeds.shape[1]))
    members = np.arange(count)
    _, shortfalls, costs = problem.judge(designs)
    heat = np.median(costs) / designs.shape[1] * 0.1 * 8 ** rng.random()  # a share of one pipe's cost
    penalty = 0.01 * np.median(costs)  # per metre of shortfall; it adapts to keep half the members feasible
    for step in range(_ANNEALING_STEPS):
        trials = designs.copy()
        temperature = heat * 0.03 ** (step / _ANNEALING_STEPS)
        for changes in (rng.choice([-1, 1], count), rng.choice([-1, 0, 0, 1], count)):
            trials[members, rng.integers(designs.shape[1], size=count)] += changes
        _, new_shortfalls, new_costs = problem.judge(trials := trials.clip(0, len(problem.sizes) - 1))
        taken = new_costs - costs + penalty * (new_shortfalls - shortfalls) < temperature * rng.exponential(size=count)
        designs[taken] = trials[taken]
        shortfalls[taken] = new_shortfalls[taken]
        costs[taken] = new_costs[taken]
        penalty *= 1.02 if (shortfalls > 0).mean() > 0.5 else 0.98
    return designs[np.lexsort((costs, shortfalls))[0]]
