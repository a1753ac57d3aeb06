"""What the model says that the sensors should read, how that changes with its inputs, and how noisy they are."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.gradients import solve_with_jacobians
from pignn_lightning.hydraulics.solver import TOLERANCE
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.record import Floats, Record, Sensor


@dataclass(frozen=True)
class DefaultNoise:
    """The standard deviations of readings whose accuracy is not given.

    They are by judgement, as typical of loggers, gauges and meters in the field, and were not tuned.
    """

    #: In m. It is that of a logger of pressure or head.
    pressure: float = 0.1
    #: In m. It is that of a gauge of a tank's level.
    level: float = 0.02
    #: It is that of a meter, as a share of the median of the flows that it read.
    flow_share: float = 0.02
    #: In m³/s. It is that of a meter that read next to no flow.
    least_flow: float = 1e-5


DEFAULT_NOISE = DefaultNoise()
PRESSURE_NOISE = DEFAULT_NOISE.pressure
LEVEL_NOISE = DEFAULT_NOISE.level


#: The result of the solver that each kind of sensor reads, less its datum.
_MODELLED_BY = {"pressure": "heads", "head": "heads", "level": "heads", "flow": "flows"}


def modelled(sensors: Sequence[Sensor], state: State) -> Floats:
    """Return what the sensors would read [samples, sensors] in these states."""
    return readings_of(sensors, array_of(state.heads), array_of(state.flows))


def readings_of(sensors: Sequence[Sensor], heads: Floats, flows: Floats) -> Floats:
    """Return what the sensors would read [samples, sensors], given the heads of all nodes and the flows."""
    results = {"heads": heads, "flows": flows}
    readings = np.empty((len(heads), len(sensors)))
    for column, sensor in enumerate(sensors):
        readings[:, column] = results[_MODELLED_BY[sensor.quantity]][:, sensor.index] - sensor.datum
    return readings


def linearised(
    network: Network,
    conditions: Conditions,
    sensors: Sequence[Sensor],
    inputs: Collection[str],
    tolerance: float = TOLERANCE,
) -> tuple[State, Floats, dict[str, Floats]]:
    """Return the states, their readings, and the derivatives [samples, sensors, columns] by each of `inputs`."""
    is_flow = np.array([_MODELLED_BY[sensor.quantity] == "flows" for sensor in sensors], dtype=bool)
    indices = np.array([sensor.index for sensor in sensors], dtype=np.int64)
    nodes = indices[~is_flow].tolist()
    links = indices[is_flow].tolist()
    state, found = solve_with_jacobians(network, conditions, tolerance, nodes, links, inputs)
    places = np.argsort(np.argsort(is_flow, kind="stable"))  # The solver gives heads first, and then flows.
    order = slice(None) if (np.diff(places) > 0).all() else places
    return state, modelled(sensors, state), {name: values.numpy()[:, order] for name, values in found.items()}


def noise_of(record: Record, pressure_noise: float | None = None) -> Floats:
    """Return the standard deviation of each sensor's readings. Its own accuracy comes before `pressure_noise`."""
    logger_noise = DEFAULT_NOISE.pressure if pressure_noise is None else pressure_noise
    defaults: dict[str, Callable[[Floats], float]] = {
        "pressure": lambda _: logger_noise,
        "head": lambda _: logger_noise,
        "level": lambda _: DEFAULT_NOISE.level,
        "flow": _meter_noise,
    }
    pairs = zip(record.sensors, record.readings.T, strict=True)
    return np.array(
        [defaults[sensor.quantity](read) if sensor.noise is None else sensor.noise for sensor, read in pairs]
    )


def _meter_noise(readings: Floats) -> float:
    flows = np.abs(readings[np.isfinite(readings) & (readings != 0)])
    median = float(np.median(flows)) if len(flows) else 0.0
    return max(DEFAULT_NOISE.flow_share * median, DEFAULT_NOISE.least_flow)
