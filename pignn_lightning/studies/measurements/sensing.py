"""What the model says that the sensors should read, how that changes with its inputs, and how noisy they are."""

from collections.abc import Collection, Sequence

import numpy as np

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.gradients import solve_with_jacobians
from pignn_lightning.hydraulics.solver import TOLERANCE
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.record import Floats, Record, Sensor

#: The standard deviations of readings whose accuracy is not given: in m, and for a flow a share of its usual size.
PRESSURE_NOISE, LEVEL_NOISE, FLOW_NOISE = 0.1, 0.02, 0.02
_LEAST_FLOW_NOISE = 1e-5  # m³/s


def modelled(sensors: Sequence[Sensor], state: State) -> Floats:
    """[samples, sensors]"""
    return readings_of(sensors, array_of(state.heads), array_of(state.flows))


def readings_of(sensors: Sequence[Sensor], heads: Floats, flows: Floats) -> Floats:
    """[samples, sensors], from the heads of all nodes and the flows of all links."""
    readings = np.empty((len(heads), len(sensors)))
    for column, sensor in enumerate(sensors):
        readings[:, column] = (flows if sensor.quantity == "flow" else heads)[:, sensor.index] - sensor.datum
    return readings


def linearised(
    network: Network,
    conditions: Conditions,
    sensors: Sequence[Sensor],
    inputs: Collection[str],
    tolerance: float = TOLERANCE,
) -> tuple[State, Floats, dict[str, Floats]]:
    """The states, their readings, and for each of `inputs` the readings' derivatives [samples, sensors, columns]."""
    is_flow = np.array([sensor.quantity == "flow" for sensor in sensors], dtype=bool)
    indices = np.array([sensor.index for sensor in sensors], dtype=np.int64)
    nodes = indices[~is_flow].tolist()
    links = indices[is_flow].tolist()
    state, found = solve_with_jacobians(network, conditions, tolerance, nodes, links, inputs)
    places = np.argsort(np.argsort(is_flow, kind="stable"))  # of each sensor, among the heads and then the flows
    order = slice(None) if (np.diff(places) > 0).all() else places
    return state, modelled(sensors, state), {name: values.numpy()[:, order] for name, values in found.items()}


def noise_of(record: Record, pressure_noise: float | None = None) -> Floats:
    """[sensors]: the standard deviation of a reading. A sensor's own accuracy comes before `pressure_noise`."""

    def usual(sensor: Sensor, readings: Floats) -> float:
        if sensor.quantity == "level":
            return LEVEL_NOISE
        if sensor.quantity != "flow":
            return PRESSURE_NOISE if pressure_noise is None else pressure_noise
        flows = np.abs(readings[np.isfinite(readings) & (readings != 0)])
        return max(FLOW_NOISE * float(np.median(flows)) if len(flows) else 0.0, _LEAST_FLOW_NOISE)

    pairs = zip(record.sensors, record.readings.T, strict=True)
    return np.array([usual(sensor, each) if sensor.noise is None else sensor.noise for sensor, each in pairs])
