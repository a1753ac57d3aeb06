"""Building what a config of the sensors task names: the network, its sensors and the estimator."""

from functools import partial
from pathlib import Path

import hydra
import numpy as np
import torch

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.measurements.record import Sensor
from pignn_lightning.measurements.sensing import modelled
from pignn_lightning.measurements.sensor_lists import read_sensors
from pignn_lightning.model.descriptions import targets_in
from pignn_lightning.network.network import Network
from pignn_lightning.reading import catalog
from pignn_lightning.sensors import placement
from pignn_lightning.sensors.belief import SensorModel
from pignn_lightning.sensors.datamodule import stream
from pignn_lightning.sensors.estimator import Estimator
from pignn_lightning.sensors.layout import Layout
from pignn_lightning.sensors.scenarios import fitting_samples, operating_points
from pignn_lightning.sensors.settings import SensorSettings
from pignn_lightning.sensors.stock import STOCK
from pignn_lightning.sensors.weights import Classes, read_stored, rebuilt
from pignn_lightning.training.parts import build

_POINTS = 256  # states of the file, over which a sensor's mean reading is taken


def network_of(settings: SensorSettings) -> Network:
    network = catalog.load(**settings.network.model_dump(exclude_none=True, exclude={"offset_pattern"}))
    if not network.junction_count:
        raise InputError(f"{network.name} has no junctions, so there is no head for a model to learn.")
    for note in network.notes:
        print(note)
    return network


def sensors_of(settings: SensorSettings, network: Network) -> tuple[Sensor, ...]:
    options = settings.sensors
    if options.path is not None:
        return read_sensors(network, Path(options.path).expanduser(), partial(_mean_size, network))
    if options.placement == "informative":
        return placement.informative_sensors(network, options.share, settings.variation)
    return placement.random_sensors(network, options.share, np.random.default_rng(options.seed))


def _mean_size(network: Network, sensor: Sensor) -> float:
    """Of its readings in the file's states. It is rounded, so that a run resumed elsewhere has the same sensors."""
    state = solve_conditions(network, operating_points(network, _POINTS, np.random.default_rng(0)))
    usable = (state.converged & ~state.unsupplied.any(dim=1)).numpy()
    sizes = np.abs(modelled([sensor], state)[usable])
    return float(f"{sizes.mean():.3g}") if usable.any() else 0.0


def own_classes(settings: SensorSettings) -> Classes:
    """Those that the user's config names. A file may use these and the stock ones, and no others."""
    try:
        return [hydra.utils.get_object(target) for target in set(targets_in(settings.model.estimator)) - STOCK.keys()]
    except (ImportError, ValueError) as error:
        raise InputError(f"Setting model.estimator: {' '.join(str(error).split())}") from None


def new_estimator(settings: SensorSettings, network: Network) -> Estimator:
    layout, config = Layout(network, sensors_of(settings, network)), settings.model.estimator
    torch.manual_seed(settings.seed)
    return _fitted(Estimator(build("model.estimator", config, SensorModel, layout), config), settings)


def untrained(estimator: Estimator, settings: SensorSettings) -> Estimator:
    """The same model as a new run would begin with it: the control for what training adds."""
    torch.manual_seed(settings.seed)
    if estimator.config == settings.model.estimator:
        fresh = Estimator(build("model.estimator", estimator.config, SensorModel, estimator.layout), estimator.config)
    else:  # a file described it, so it is rebuilt without importing what the file names
        fresh = rebuilt(estimator.config, estimator.layout, own_classes(settings), "The model")
    return _fitted(fresh, settings).eval()


def _fitted(estimator: Estimator, settings: SensorSettings, model_too: bool = True) -> Estimator:
    samples = fitting_samples(estimator.layout, settings.variation, stream(settings, "fitting"))
    with torch.no_grad():
        if model_too:
            estimator.model.fit(samples)
        estimator.envelope.fit(samples, settings.variation.dropout)
    return estimator


def for_fine_tuning(estimator: Estimator, settings: SensorSettings) -> Estimator:
    """The model keeps what it has learned, and its envelope becomes that of this run's scenarios."""
    return _fitted(estimator, settings, model_too=False)


def stored_estimator(choice: str, settings: SensorSettings, network: Network, overrides: tuple[str, ...]) -> Estimator:
    """A file decides its model and its sensors, so a command line that asks for other sensors is refused."""
    if choice in ("shipped", "paper"):
        raise InputError(
            f"weights={choice} belong to task=forward. A model of task=sensors serves one network and its sensors, so "
            "none is shipped: train one, and give its model.safetensors."
        )
    estimator = read_stored(Path(choice).expanduser()).estimator(network, own_classes(settings))
    if any(each.lstrip("+~").startswith(("sensors=", "sensors.")) for each in overrides):
        check_sensors(choice, estimator, settings)
    return estimator


def check_sensors(file: str, estimator: Estimator, settings: SensorSettings) -> None:
    network = estimator.layout.network
    if Layout(network, sensors_of(settings, network)).sensors != estimator.layout.sensors:
        raise InputError(
            f"{file} was trained with other sensors than this run's, and a model serves only its own. Leave the "
            "settings of sensors out to use those, or train a new model."
        )
