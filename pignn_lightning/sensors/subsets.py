"""The methods' errors on a part of the samples.

`errors` has for each method the mean absolute head error in m of each sample, from the first sample on.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.network.network import Network
from pignn_lightning.sensors.memory import pieces
from pignn_lightning.sensors.scenarios import SensorSamples


def without_negative_pressures(network: Network, samples: SensorSamples, errors: dict[str, Tensor]) -> dict[str, Any]:
    """Return the errors where no customer's pressure is negative, of the methods that took every sample.

    With fixed demands, a closed main can give heads that no real network has, and their errors dominate a mean.
    """
    customers = np.flatnonzero(network.base_demands[1].sum(axis=1) > 0)
    elevations = torch.from_numpy(network.elevations[customers])
    parts = pieces(network, len(samples))
    kept = torch.cat([(samples.heads[part, customers] >= elevations).all(dim=1) for part in parts])
    return _figures({name: each[kept] for name, each in errors.items() if len(each) == len(samples)})


def on_shared_samples(network: Network, samples: SensorSamples, errors: dict[str, Tensor]) -> dict[str, Any]:
    """Return the errors in the samples that every method took."""
    count = min(map(len, errors.values()))
    shared = {name: each[:count] for name, each in errors.items()}
    realistic = without_negative_pressures(network, samples.take(slice(count)), shared)
    return _figures(shared) | {"without_negative_pressures": realistic}


def _figures(errors: dict[str, Tensor]) -> dict[str, Any]:
    """Return the mean errors of some samples.

    The standard error is that of the model's mean error less Bayes' rule's.
    """
    count = len(errors["model"])
    figures = {"samples": count, "mae_m": {name: float(each.mean()) for name, each in errors.items() if count}}
    if "bayes" in errors and count > 1:
        figures["standard_error_m"] = float((errors["model"] - errors["bayes"]).std() / count**0.5)
    return figures
