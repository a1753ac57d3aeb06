"""Least-cost design: choosing pipe diameters from a catalogue."""

import sys
import time
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pignn_lightning.errors import HydraulicWarning, InputError, printable
from pignn_lightning.hydraulics.conditions import checked_input
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.time_values import in_seconds
from pignn_lightning.studies.planning.arguments import SERVICE_PRESSURE, checked_number, chosen, time_of
from pignn_lightning.studies.planning.design_search import confirm, has_few_designs, is_beyond_catalogue, search
from pignn_lightning.studies.planning.limits import Limits
from pignn_lightning.studies.planning.load_case import LoadCase
from pignn_lightning.studies.planning.settings import (
    DESIGN,
    SIZING,
)
from pignn_lightning.studies.planning.sizing import (
    OutOfTimeError,
    Sizing,
    SizingForCases,
    SizingThroughTime,
    as_designed,
)

SECONDS = DESIGN.default_seconds


def design(
    network: Network,
    catalogue: Any,
    *,
    pipes: Iterable[str] | None = None,
    service_pressure: float = SERVICE_PRESSURE,
    maximum_pressures: Any = None,
    maximum_velocity: float | None = None,
    demands: Any = None,
    time: float | None = None,
    seconds: float = SECONDS,
    seed: int = 0,
    progress: bool = False,
) -> Any:
    """Search for the cheapest pipe diameters that keep the limits on pressure and velocity.

    The limits must hold at every step of the network's own run, with every demand met in full. With `time` or `demands`
    they need hold only in those cases, and a `HydraulicWarning` tells of any failure in that run.

    Args:
        network: the `Network`.
        catalogue: a row for each size, with its diameter in m and its cost per m; or a mapping from one to the other.
        pipes: the IDs of the pipes to size. By default, all are.
        service_pressure: the least pressure allowed, in m. The default is 20 psi.
        maximum_pressures: the highest allowed, in m: one number, one for each junction, or a mapping from their IDs.
        maximum_velocity: the highest allowed in the pipes that are sized, in m/s.
        demands: [cases, junctions], in m³/s: the cases to serve, in place of the file's demands.
        time: the one moment to design for, in seconds from the start.
        seconds: how long to search at most. Ctrl-C ends the search and keeps the best design so far.
        seed: of the search's random choices.
        progress: say on standard error, before the search begins, if even the largest pipes miss a limit.

    Returns:
        A data frame with each pipe's `diameter` in m and its `cost`; `attrs["cost"]` is their total. If no design
        keeps the limits, the nearest is returned with a `HydraulicWarning`, and `attrs["feasible"]` is false.
    """
    limits = limits_of(network, pipes, service_pressure, maximum_pressures, maximum_velocity, demands)
    seconds = in_seconds("The length of the search", seconds)
    budget = checked_number("number of seconds", seconds, 0)
    seed = int(checked_number("seed", seed, 0))
    own_cases = time is not None or demands is not None
    time = time_of(network, time)
    problem, whole_run = _problems(limits, _checked(catalogue), time, demands, own_cases)
    final = whole_run or problem

    # A junction without demand, such as one on a pump's suction side, may be under the limit whatever the pipes.
    lowest = final.states(final.sizes[final.largest]).pressures.min(axis=0)
    exempt = (lowest < limits.minima) & ~_served(network, demands)
    problem.limits = final.limits = limits.exempting(exempt)
    failure = final.first_failure(final.sizes[final.largest]) if progress else ""
    if failure:
        news = f"Even the largest pipes miss a limit: {failure}. The search goes on, since smaller ones can help."
        over_bar = "\r" if sys.stderr.isatty() else ""  # A carriage return makes the message cover any progress bar.
        print(over_bar + printable(news, 1000), file=sys.stderr, flush=True)
    outcome = _search(problem, whole_run, np.random.default_rng(seed), budget)
    frame = _frame(final)
    frame.attrs |= outcome | {"time_s": time, "through_time": whole_run is not None}
    frame.attrs["designs_tried"] = min(problem.tried + (whole_run.tried if whole_run else 0), problem.design_count)
    frame.attrs["exempt"] = [network.node_names[junction] for junction in np.flatnonzero(exempt)]
    sizes = frame.diameter.to_numpy(copy=True)
    if not final.feasible:
        frame.attrs["failure"] = final.first_failure(sizes) or "a limit holds by too little to be sure of"
        cause = ", and even the largest pipes miss one" if outcome["beyond_catalogue"] else ""
        message = f"No design was found that keeps every limit{cause}. This is the nearest: {frame.attrs['failure']}."
        warnings.warn(message, HydraulicWarning, stacklevel=2)
        return frame
    failure = failure_of_run(final.limits, sizes) if own_cases else ""
    if failure:
        frame.attrs["failure"] = failure
        message = f"The design serves the cases that you chose, but in the network's own run, {failure}."
        warnings.warn(message, HydraulicWarning, stacklevel=2)
    return frame


def limits_of(
    network: Network,
    pipes: Iterable[str] | None,
    service_pressure: float,
    maximum_pressures: Any,
    maximum_velocity: float | None,
    demands: Any,
) -> Limits:
    chosen(network, None, "pipe")  # This call only checks the network itself.
    return Limits.of(network, pipes, service_pressure, maximum_pressures, maximum_velocity, _served(network, demands))


def failure_of_run(limits: Limits, sizes: np.ndarray) -> str:
    """Say how the run of the limits' network first misses one with these diameters, or return "" if it never does."""
    network = limits.network
    catalogue = np.array([[sizes.max(), 1.0]])
    if network.times.duration:
        return SizingThroughTime(limits, catalogue).first_failure(sizes)
    return SizingForCases(limits, catalogue, [LoadCase.at(network, 0)]).first_failure(sizes)


def _served(network: Network, demands: Any) -> np.ndarray:
    """Mark the junctions that have a demand in one of the cases given, or else at some time."""
    if demands is not None:
        return (checked_input(network, "demands", demands) > 0).any(dim=0).cpu().numpy()
    patterns, bases = network.base_demands
    factors = [network.patterns[name] if name else (1.0,) for name in patterns]
    most = bases.maximum(0) @ np.array([*map(max, factors)]) + bases.minimum(0) @ np.array([*map(min, factors)])
    return most > 0


def _problems(
    limits: Limits, catalogue: np.ndarray, time: int, demands: Any, own_cases: bool
) -> tuple[SizingForCases, SizingThroughTime | None]:
    """Make the problem for some load cases, and the one through time if it is needed.

    A network with no duration must serve its peak, and time zero, at which its file is solved.
    """
    network = limits.network
    if network.times.duration and not own_cases:
        whole_run = SizingThroughTime(limits, catalogue)
        return SizingForCases(limits, catalogue, [whole_run.case_at(whole_run.largest, time)]), whole_run
    times = [time] if own_cases or not time else [time, 0]
    cases = [LoadCase.at(network, each) for each in times]
    if demands is not None:
        # The demands are fixed once, so that the cases share a network.
        usual = replace(cases[0], network=as_designed(cases[0].network))
        cases = [usual.changed(demands=row[None]) for row in checked_input(network, "demands", demands).detach().cpu()]
    return SizingForCases(limits, catalogue, cases), None


def _search(
    problem: SizingForCases, whole_run: SizingThroughTime | None, rng: np.random.Generator, seconds: float
) -> dict[str, Any]:
    final = whole_run or problem
    outcome: dict[str, Any] = {"interrupted": False, "beyond_catalogue": False, "all_tried": False, "notes": []}
    problems = [problem] if whole_run is None else [problem, whole_run]
    with torch.enable_grad():  # every kernel is compiled or loaded before the clock starts
        sizes = torch.tensor(problem.sizes[problem.largest][None], requires_grad=True)
        problem.smooth_margins(sizes).sum().backward()
    for each in problems:
        each.judge(np.arange(len(each.sizes))[:, None].repeat(len(each.pipes), axis=1))
    if whole_run is not None:  # the file's own sizes are likely to hold, which gives a short search a fair answer
        own = np.searchsorted(
            whole_run.sizes, whole_run.network.diameters[whole_run.pipes] * (1 - SIZING.size_tolerance)
        )
        whole_run.judge(np.minimum(own, whole_run.largest)[None])

    def run(until: float) -> bool:
        """Return whether the search ended before its time did."""
        for each in problems:
            each.deadline = until
        with suppress(OutOfTimeError), torch.enable_grad():
            search(problem, whole_run, rng)
            outcome["all_tried"] = has_few_designs(problem)
            return True
        return False

    deadline = problem.deadline = final.deadline = time.monotonic() + seconds
    try:
        with suppress(OutOfTimeError):
            outcome["beyond_catalogue"] = not final.feasible and any(map(is_beyond_catalogue, problems))
        if outcome["beyond_catalogue"]:  # This is no proof, since several smaller pipes may help only together.
            run(min(deadline, time.monotonic() + DESIGN.infeasible_seconds))
            outcome["beyond_catalogue"] = not final.feasible
        if not outcome["beyond_catalogue"] and not run(deadline):
            outcome["notes"] = _notes_on_time(problem, final, deadline - DESIGN.late_share * seconds)
    except KeyboardInterrupt:
        outcome["interrupted"] = True
    problem.deadline = final.deadline = np.inf
    if whole_run is not None:
        confirm(problem, whole_run, rng)
    outcome["beyond_catalogue"] &= not final.feasible
    return outcome


def _notes_on_time(problem: Sizing, final: Sizing, late: float) -> list[str]:
    """Return a note if the search was plainly cut short, which large gains after the time `late` show."""
    if problem.descended and max(problem.last_large_gain, final.last_large_gain) < late:
        return []
    stage = "improving quickly" if problem.descended else "finding its first designs"
    return [f"The time ran out while the search was still {stage}. More --seconds may well give a better design."]


def _checked(catalogue: Any) -> np.ndarray:
    """Return the catalogue's rows by rising diameter, with the cheapest of any size that is listed twice."""
    try:
        rows = np.array(
            list(catalogue.items()) if np.ndim(catalogue) < 2 and hasattr(catalogue, "items") else catalogue, float
        )
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != 2 or not rows.size or not (np.isfinite(rows) & (rows > 0)).all():
        raise InputError("The catalogue must be rows of a positive diameter in m and a positive cost per m.")
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.unique(rows[:, 0], return_index=True)[1]]


def _frame(problem: Sizing) -> Any:
    import pandas as pd

    network = problem.network
    limits = problem.limits
    best = problem.best.design
    states = problem.states(problem.sizes[best])
    frame = pd.DataFrame(
        {
            "pipe": [network.link_names[pipe] for pipe in problem.pipes],
            "diameter": problem.sizes[best],
            "former_diameter": network.diameters[problem.pipes],
            "length": problem.lengths,
            "cost": problem.prices[best] * problem.lengths,
            "velocity": states.velocities.max(axis=0),
        }
    )
    lowest = np.where(np.isfinite(limits.minima), states.pressures.min(axis=0), np.inf)
    broken = (lowest < limits.minima) | (states.pressures.max(axis=0) > limits.maxima)
    frame.attrs = {
        "cost": float(frame.cost.sum()),
        "feasible": problem.feasible,
        "failure": "",
        "lowest_pressure": float(lowest.min()),
        "lowest_at": network.node_names[int(lowest.argmin())],
        "junctions_out_of_limits": [network.node_names[junction] for junction in np.flatnonzero(broken)],
    }
    return frame
