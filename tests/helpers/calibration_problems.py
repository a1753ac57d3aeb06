"""Building a calibration's problem without fitting it."""

from pignn_lightning.studies.calibration.groups import demand_zones, pipe_groups
from pignn_lightning.studies.calibration.problem import CalibrationProblem
from pignn_lightning.studies.calibration.settings import CalibrationSettings
from pignn_lightning.studies.measurements.inputs import RowInputs


def problem_of(network, record, **choices):
    groups = pipe_groups(network, {})
    zones = demand_zones(network, record, {})
    return CalibrationProblem.of(RowInputs.of(network, record), groups, zones, CalibrationSettings(**choices))
