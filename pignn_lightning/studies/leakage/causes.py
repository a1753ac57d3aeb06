"""What may change in a network, how often and by how much, and the Bayes factor that weighs each change."""

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.model_errors import ModelErrors
from pignn_lightning.studies.leakage.settings import YEAR
from pignn_lightning.studies.leakage.signatures import Singles
from pignn_lightning.studies.leakage.updates import Update
from pignn_lightning.studies.measurements.record import Floats

_CLOSURE_STD = 1.0  # of the logarithm of a diameter; it multiplies the resistance by 130, which all but shuts a pipe.


class Causes:
    """The tests' columns are an outflow at each site, and then the *faults*, which are jumps of the model's errors.

    Attributes:
        directions: [errors, faults], along which each fault moves the errors.
        names: for each fault, the kind of thing that it belongs to, and that thing's name.
        std: [causes], the prior standard deviation of a step.
        log_rates: [causes], the logarithm of the rate per second at which a step or a ramp begins. For a site, it is
            that of a leak.
        log_shares: [causes], the logarithm of each one's share among the sites, or among the faults.
    """

    def __init__(self, errors: ModelErrors) -> None:
        network = errors.network
        settings = errors.settings
        at = errors.at
        groups = errors.groups.shape[1]
        self.sites = len(errors.sites)
        self.names = [("demand", "")] * groups
        self.names += [("sensor", name) for name in errors.gauges.names]
        self.names += [("tank", name) for name in network.tank_names]
        self.names += [("reservoir", name) for name in network.reservoir_names]
        self.names += [("valve", network.valve_names[number]) for number in errors.valves]
        self.names += [("pump", name) for name in network.pump_names]
        self.names += [("pipe", network.link_names[link]) for link in errors.valve_sites.members]
        single = np.r_[at["groups"], at["sensor"].start : len(errors)]
        closures = np.zeros((len(errors), len(errors.valve_sites)))
        closures[at["pipes"]][1:] = errors.pipe_terms[errors.valve_sites.members, 1:].T
        self.directions = np.hstack([np.eye(len(errors))[:, single], closures])
        valve_std = np.full(len(errors.valve_sites), _CLOSURE_STD)
        self.std = np.concatenate([np.full(self.sites, errors.leak_std), errors.prior_std[single], valve_std])
        rates = settings.fault_rate * np.append(np.ones(len(single)), errors.valve_sites.shares)
        rates[:groups] = settings.event_rate / 2 / max(groups - 1, 1)
        rates[0] = settings.event_rate / 2
        self.log_rates = np.log(np.append(settings.event_rate * errors.sites.shares, rates) / (2 * YEAR))
        self.log_shares = np.log(np.append(errors.sites.shares, rates / rates.sum()))
        self.growth_days = settings.growth_time / DAY
        #: Added to `log_rates` for a site's outflow that falls, as when a leak of the normal part is repaired.
        self.log_fall = np.log(settings.fault_rate / settings.event_rate)

    def __len__(self) -> int:
        return len(self.std)

    def widths(self, widening: float) -> Floats:
        """Return [causes]: the factors on `std` that make only the outflows' prior so many times as wide."""
        return np.where(np.arange(len(self)) < self.sites, widening, 1.0)

    def effects(self, update: Update) -> Singles:
        """Return [gauges, causes]: the effect of one unit of each cause on a period's readings."""
        model = update.model
        return np.hstack([model.by_sites, model.slopes[:, : len(self.directions)] @ self.directions], dtype=np.float32)


def log_bayes_factor(matches: Floats, weights: Floats, std: Floats | float, mean: Floats | float = 0.0) -> Floats:
    """Weigh a change whose size has a Gaussian prior against no change.

    With g the innovations that one unit of the change would give, `matches` is gᵀ innovations and `weights` is gᵀg. For
    a change that has only one sign, pass the positive part of `matches`.
    """
    centred = matches - mean * weights
    at_mean = mean * (matches + centred) / 2
    return at_mean + centred**2 / (2 * (weights + std**-2.0)) - np.log1p(weights * std**2) / 2


def residual_variance(squares: Singles | float, gains: Singles | float, counts: Singles | int) -> Floats:
    """Return the variance, at least 1, of `counts` innovations once a change has taken `gains` from their squares.

    Matches and weights are divided by it, so that evidence counts for less where much else is unexplained.
    """
    return np.maximum((squares - gains) / np.maximum(counts - 1, 1), 1.0)


def log_sum(logs: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """Return log Σ exp. SciPy's `logsumexp` takes ten times as long on the small arrays of each period."""
    top = logs.max(axis=axis, keepdims=True)
    return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)
