"""What a calibrated network gives when each row has the inputs that its own readings show.

A metered zone's demands are scaled to its meters' balance. A source's head or a set point that varies from day to day
follows its *reference logger*, which is the one at its node, or else the nearest of those that move with it.
"""

import numpy as np

from pignn_lightning.hydraulics.conditions import array_of
from pignn_lightning.studies.calibration.forward_model import conditions_of
from pignn_lightning.studies.calibration.gauss_newton import GaussNewtonStep
from pignn_lightning.studies.calibration.predictions import row_parts, solved_readings
from pignn_lightning.studies.calibration.problem import CalibrationProblem
from pignn_lightning.studies.calibration.settings import TYPICAL
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats
from pignn_lightning.studies.measurements.zones import zones_of


def reference_loggers(problem: CalibrationProblem, step: GaussNewtonStep) -> dict[int, int]:
    """Map boundaries to their reference loggers.

    A boundary has one only if it varies by more than the noise that the logger would bring in.
    """
    boundaries = problem.rows.boundaries
    sensors = problem.rows.record.sensors
    sources = step.equations.sources
    counts = sources.present.sum(axis=0)
    slopes = sources.boundaries.sum(axis=0) / counts.clip(min=1)[:, None]
    outputs = np.ma.masked_invalid(step.equations.balance.outputs).mean(axis=0).filled(0.0)
    found = dict[int, int]()
    for number in np.flatnonzero(~boundaries.known).tolist():
        free = [
            each for each in np.flatnonzero(problem.noise_prior.loggers & (counts > 0)) if each not in found.values()
        ]
        at_node = [each for each in free if sensors[each].index == boundaries.nodes[number]]
        following = [each for each in free if slopes[each, number] > TYPICAL.reference_slope]
        logger = max(at_node or following, key=lambda each: outputs[each] + sensors[each].datum, default=None)
        if logger is not None and step.fit.noise.boundaries[number] > problem.reading_noise[logger] ** 2:
            found[number] = int(logger)
    return found


def with_measured_inputs(
    problem: CalibrationProblem, inputs: RowInputs, plain: Floats, references: dict[int, int], offsets: Floats
) -> Floats:
    """Return the readings [rows, sensors] under the measured inputs.

    `plain` has those that `inputs` give as they are.

    NaN in a row that is not solved.
    """
    network = inputs.network
    record = inputs.record
    zones = zones_of(network, record)
    is_free = problem.prior.ranges["demand"].free & (problem.settings.total_spread != 0)
    if not (references or (zones.metered[zones.of_junction] & is_free).any()):
        return plain
    found = plain.copy()
    for rows in row_parts(inputs):
        conditions = {name: array_of(values) for name, values in inputs.conditions(rows).items()}
        free = inputs.free_demands(rows) * is_free
        shortfalls = zones.inflows(record.readings[rows]) - zones.inflows(plain[rows])
        growths = np.ma.divide(np.nan_to_num(shortfalls), zones.totals(free)).filled(0.0).clip(min=-1)
        conditions["demands"] = conditions["demands"] + free * growths[:, zones.of_junction]
        found[rows] = solved_readings(inputs, conditions_of(conditions))
        if references:
            changes = np.zeros((len(rows), len(problem.rows.boundaries)))
            errors = np.nan_to_num(record.readings[rows] - offsets - found[rows])
            changes[:, list(references)] = errors[:, list(references.values())]
            problem.rows.boundaries.move(conditions, changes)
            found[rows] = solved_readings(inputs, conditions_of(conditions))
    return found
