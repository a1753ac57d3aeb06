"""The function `simulate`, which checks the scenarios, runs them in blocks and assembles the `Run`."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pignn_lightning.errors import ConvergenceWarning, HydraulicWarning, InputError, listing
from pignn_lightning.hydraulics.chunks import map_chunks
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.hydraulics.state import NEGATIVE
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.energy import Meter
from pignn_lightning.simulation.gradients import with_gradients
from pignn_lightning.simulation.kernels.recording import FAILURE, Reports
from pignn_lightning.simulation.run import Run, event_columns
from pignn_lightning.simulation.scenarios import Scenarios
from pignn_lightning.simulation.settings import TOLERANCE, Selection, Stepping
from pignn_lightning.simulation.stepper import Stepper

#: A run covers this many links times report times between looks at the progress bar and at Ctrl-C.
_STRETCH_VALUES = 200_000


def simulate(
    network: Network,
    *,
    demand_factors: Any = None,
    patterns: Mapping[str, Any] | None = None,
    diameters: Any = None,
    roughness: Any = None,
    tank_levels: Any = None,
    pump_schedules: Mapping[str, Any] | None = None,
    closures: Mapping[str, Any] | None = None,
    reopenings: Mapping[str, Any] | None = None,
    duration: float | None = None,
    nodes: Iterable[str] | None = None,
    links: Iterable[str] | None = None,
    quantities: Iterable[str] | None = None,
    every_step: bool = False,
    tolerance: float = TOLERANCE,
    whole_seconds: bool = True,
    progress: bool = False,
) -> Run:
    """Run scenarios through time, with the file's tanks, patterns, controls and rules.

    An array is [scenarios, columns], or one row for all scenarios. Whatever is left out is as in the file. Times are in
    seconds from the start, or timedeltas. docs/engineering/simulate.md has the details, and says where gradients
    are defined.

    Args:
        network: the `Network`.
        demand_factors: multiply each junction's demand. To change them during the run, pass a mapping from times to the
            factors that hold from then on.
        patterns: maps a pattern's ID to new factors. These are [periods] or [scenarios, periods], which repeat, or a
            mapping from times to the factor that holds from then on.
        diameters: of each link, in m.
        roughness: of each link: Hazen-Williams C, Manning's n, or m for Darcy-Weisbach.
        tank_levels: of each tank at the start, in m above its bottom.
        pump_schedules: maps a pump's ID to its relative speeds, 0 for off, in either form of `patterns`. They replace
            the pump's own pattern, controls and rules.
        closures: maps a link's ID to the time at which it goes out of service: a number, [scenarios], or [scenarios,
            outages]. Infinity means never.
        reopenings: likewise, the times at which those outages end. By default they never do.
        duration: of the run, in seconds.
        nodes, links: the IDs for which results are kept. By default, all are.
        quantities: those to keep, among "heads", "pressures", "demands", "flows", "velocities", "head_losses" and
            "statuses". By default, all are.
        every_step: keep results at every hydraulic step, and not only at the file's report times.
        tolerance: a step has converged once its residual, the relative error in the equations, is below this.
        whole_seconds: round the time of each event to a second, as EPANET does. Turn it off for finite differences.
        progress: show a progress bar.

    Returns:
        A `Run`. If a step does not converge, the run goes on, and a `ConvergenceWarning` says so.
    """
    scenarios = Scenarios.of(
        network,
        demand_factors=demand_factors,
        patterns=patterns,
        diameters=diameters,
        roughness=roughness,
        tank_levels=tank_levels,
        pump_schedules=pump_schedules,
        closures=closures,
        reopenings=reopenings,
    )
    stepping = Stepping.of(network, duration, tolerance, whole_seconds, every_step)
    selection = Selection.of(network, nodes, links, quantities)
    if not progress:
        return _with_warnings(run_scenarios(network, scenarios, stepping, selection))
    with tqdm(total=len(scenarios) * len(stepping.times), unit="report") as bar:
        return _with_warnings(run_scenarios(network, scenarios, stepping, selection, bar.update))


def run_scenarios(
    network: Network,
    scenarios: Scenarios,
    stepping: Stepping,
    selection: Selection,
    advanced: Callable[[int], Any] = lambda _: None,
) -> Run:
    """Do as `simulate` does, on checked inputs. The steps run on the CPU; the results go to the inputs' device."""
    device = scenarios.device
    taping = scenarios.requires_grad
    take_steps = _every_step if stepping.every_step else _report_times
    on_cpu = scenarios.map(Tensor.cpu)
    # The inputs are copied for a tape, since the backward pass reads them again.
    plain = on_cpu.map(lambda each: each.detach().clone() if taping else each.detach())

    def new_stepper(chunk: slice) -> Stepper:
        return Stepper(network, plain.take(chunk), stepping, selection, taping)

    try:
        reports, outcomes = take_steps(network, len(scenarios), stepping, selection, new_stepper, advanced)
    except MemoryError:
        raise InputError("The results would not fit in memory. Keep fewer nodes, links or quantities.") from None
    kept = tensors_of(reports)
    meters = [each.meter for each in outcomes]
    kept["row_counts"] = torch.from_numpy(np.concatenate([each.row_counts for each in outcomes]))
    if taping:
        tied, meter = with_gradients(on_cpu, [each.taped for each in outcomes if each.taped], reports)
        kept = kept | tied
        meters = [meter]
    kept = {name: value.to(device) for name, value in kept.items()}
    kept["diameters"] = scenarios.diameters.to(device).clone()
    return new_run(network, selection, stepping, kept, np.concatenate([each.events for each in outcomes]), meters)


class _Outcome(NamedTuple):
    """What a block of scenarios leaves beside its reports. Its work space is kept only for gradients."""

    events: Array
    meter: Meter
    row_counts: Array
    taped: Stepper | None


def _outcome(stepper: Stepper, chunk: slice) -> _Outcome:
    taped = stepper if stepper.taping else None
    return _Outcome(stepper.all_events(chunk.start), stepper.meter, stepper.row_counts, taped)


def _stretch_rows(network: Network) -> int:
    return 1 + _STRETCH_VALUES // len(network.link_names)


def _report_times(
    network: Network,
    count: int,
    stepping: Stepping,
    selection: Selection,
    new_stepper: Callable[[slice], Stepper],
    advanced: Callable[[int], Any],
) -> tuple[Reports, list[_Outcome]]:
    """Run, and keep the report times. The number of rows is known, so every block writes straight into the whole."""
    reports = selection.new_reports(network, count, len(stepping.times))

    def run(chunk: slice) -> Any:
        stepper = new_stepper(chunk)
        for first, end, until in stepping.stretches(_stretch_rows(network)):
            stepper.run(Reports(*(part[chunk] for part in reports)), 0, until)
            advanced(stepper.count * (end - first))
        return _outcome(stepper, chunk)

    return reports, map_chunks(run, count, WIDTH)


def _every_step(
    network: Network,
    count: int,
    stepping: Stepping,
    selection: Selection,
    new_stepper: Callable[[slice], Stepper],
    advanced: Callable[[int], Any],
) -> tuple[Reports, list[_Outcome]]:
    """Run, and keep every step.

    The number of rows is known only at the end, so stretches of them are kept and then joined.
    """
    size = min(_stretch_rows(network), 2 + 2 * stepping.duration // network.times.step)

    def run(chunk: slice) -> Any:
        stepper = new_stepper(chunk)
        stretches = list[Reports]()
        while not stepper.has_ended:
            passed = stepper.progress.reports_passed.sum()
            stretches.append(selection.new_reports(network, stepper.count, size))
            stepper.run(stretches[-1], size * (len(stretches) - 1), float(stepping.duration))
            advanced(int(stepper.progress.reports_passed.sum() - passed))
        return stretches, stepper.row_counts, _outcome(stepper, chunk)

    blocks, row_counts, outcomes = zip(*map_chunks(run, count, WIDTH), strict=True)
    reports = selection.new_reports(network, count, max(map(max, row_counts)))
    for first, stretches, counts in zip(range(0, count, WIDTH), blocks, row_counts, strict=True):
        rows = np.minimum(np.arange(reports.times.shape[1]), counts[:, None] - 1)
        for whole, parts in zip(reports, zip(*stretches, strict=True), strict=True):
            whole[first : first + WIDTH] = np.concatenate(parts, axis=1)[np.arange(len(counts))[:, None], rows]
    return reports, list(outcomes)


def tensors_of(reports: Reports) -> dict[str, Tensor]:
    return {name: torch.from_numpy(part) for name, part in reports._asdict().items()}


def new_run(
    network: Network,
    selection: Selection,
    stepping: Stepping,
    kept: dict[str, Tensor],
    events: Array,
    meters: Iterable[Meter],
) -> Run:
    """Assemble a `Run`. `kept` has the fields of `Reports`, the scenarios' `diameters` and their `row_counts`."""
    device = kept["levels"].device
    parts = [(m.energy, m.costs, m.peak, m.past_curve) for m in meters]
    energy, costs, peak, past_curve = (torch.cat(each).to(device) for each in zip(*parts, strict=True))
    times = kept["times"] if stepping.every_step else kept["times"][0]
    return Run(
        times=times if stepping.every_step and not stepping.whole_seconds else times.long(),
        tank_levels=kept["levels"],
        converged=kept["converged"],
        lowest_pressure=kept["lowest"],
        energy=energy,
        pump_costs=costs,
        peak_power=peak,
        past_curve=past_curve > 0,
        row_counts=kept["row_counts"],
        _kept=kept,
        _events=events,
        _selection=selection,
        _network=network,
        _duration=stepping.duration,
    )


def _with_warnings(run: Run) -> Run:
    network = run._network
    count = len(run.converged)
    failed = run._events[run._events["status"] == FAILURE]
    if len(failed):
        first = {name: values[0] for name, values in event_columns(network, failed[:1])[1].items()}
        message = (
            f"{len(np.unique(failed['lane']))} of {count} scenarios have steps that are not converged, such as "
            f"sample {first['sample']} at {first['time_s']} s: {first['cause']}. See Run.failures."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    below = run.lowest_pressure < NEGATIVE
    if not network.pressure_driven and below.any():
        where = listing(network.node_names[node] for node in run._kept["lowest_at"][below].unique().tolist())
        message = f"{int(below.any(dim=1).sum())} of {count} scenarios have a negative pressure, at junction {where}."
        warnings.warn(message, HydraulicWarning, stacklevel=3)
    if run.past_curve.any():
        pumps = listing(name for name, past in zip(network.pump_names, run.past_curve.any(dim=0), strict=True) if past)
        warnings.warn(
            f"Pump {pumps} runs past the end of its curve; see Run.past_curve.", HydraulicWarning, stacklevel=3
        )
    return run
