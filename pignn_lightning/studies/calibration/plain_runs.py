"""Plain runs of many fits at once. A *plain run* goes through time under the network's own controls alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from pignn_lightning.network.units import DAY
from pignn_lightning.simulation.guided import stepping_at
from pignn_lightning.simulation.moment import with_reports
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.simulator import run_scenarios
from pignn_lightning.simulation.timeline import Timeline
from pignn_lightning.studies.calibration.parameters import boundary_shifts, changes_of
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.settings import SEARCH
from pignn_lightning.studies.calibration.typical_day import with_shifts
from pignn_lightning.studies.measurements.inputs import given_series
from pignn_lightning.studies.measurements.record import Floats, Record


class PlainRuns:
    """Plain runs that differ in their roughness and demands. All other values are those of `fit`."""

    def __init__(self, problem: CalibrationProblem, fit: Iterate, record: Record) -> None:
        assert record.times is not None
        self._rows = problem.rows
        self._record = record
        self._times = record.times.clip(min=0)
        changes = replace(changes_of(problem, fit), demand_factors={}, demand_patterns={}, demands={})
        record = with_shifts(problem.rows, boundary_shifts(problem, fit), record)
        network = changes.applied_to(problem.rows.network)
        end = int(self._times[-1])
        network = with_reports(network, 0, network.times.report_step)
        self._network, self._scenario = stepping_at(network, self._times, *given_series(network, record))
        self._stepping = Stepping.of(self._network, end, SEARCH.tolerance, every_step=True)

        self._is_flow = np.array([sensor.on_link for sensor in record.sensors])
        self._elements = np.array([sensor.index for sensor in record.sensors])
        nodes = [network.node_names[node] for node in self._elements[~self._is_flow]]
        links = [network.link_names[link] for link in self._elements[self._is_flow]]
        self._selection = Selection.of(self._network, nodes, links, ("heads", "flows"))

        length = DAY // problem.rows.periods.count
        shift = network.times.pattern_start
        starts = np.arange(-(shift % length), end + 1, length)
        self._starts = torch.tensor(starts.clip(min=0)).double()
        self._periods = (starts + shift) % DAY // length

    def errors(self, trials: Sequence[Mapping[str, Floats]]) -> Floats:
        """Run each trial's values, and return the errors [trials, rows, sensors] of the runs at the sensors.

        They are infinite in a row that is not solved.
        """
        factors = np.array([self._rows.hourly(values, self._periods) * values["demand"] for values in trials])
        scenarios = replace(
            self._scenario,
            roughness=torch.from_numpy(np.array([values["roughness"] for values in trials])),
            demand_factors=Timeline(self._starts.repeat(len(trials), 1), torch.from_numpy(factors)),
        )
        run = run_scenarios(self._network, scenarios, self._stepping, self._selection)
        selection = self._selection
        steps = np.array([np.searchsorted(times, self._times) for times in run.times.numpy()])
        taken = np.arange(len(trials))[:, None], steps.clip(max=run.times.shape[1] - 1)
        modelled = np.empty((*steps.shape, len(self._elements)))
        for chosen, kept, values in (
            (~self._is_flow, selection.nodes, run.heads),
            (self._is_flow, selection.links, run.flows),
        ):
            modelled[..., chosen] = values.numpy()[taken][..., np.searchsorted(kept, self._elements[chosen])]
        modelled[~run.converged.numpy()[taken]] = np.inf
        offsets = np.array([values["offset"] for values in trials]) - [each.datum for each in self._record.sensors]
        return self._record.readings - modelled - offsets[:, None]
