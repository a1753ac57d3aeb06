"""Building a calibration's problem without fitting it."""

from pignn_lightning.studies.calibration.groups import demand_zones, pipe_groups
from pignn_lightning.studies.calibration.problem import Problem
from pignn_lightning.studies.calibration.settings import Settings
from pignn_lightning.studies.measurements.inputs import RowInputs


def problem_of(network, record, **choices):
    groups = pipe_groups(network, {})
    zones = demand_zones(network, record, {})
    return Problem.of(RowInputs.of(network, record), groups, zones, Settings(**choices))
