"""A first weighing of every closed pipe, each with the mixture of all leaks, in one linearised model.

A closure's effect on the readings is far from linear, so the exact solver gives it. That effect changes with the
unknowns, which is allowed for by a factor that is normal about 1 and integrates out by a rank-one update.
"""

from dataclasses import replace

import numpy as np
import torch

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.kernels.lanes import WIDTH
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.faults import FaultSettings, may_leak
from pignn_lightning.studies.estimation.hypotheses import Hypotheses, LinearModel, state_costs
from pignn_lightning.studies.estimation.leak_mixture import LeakMixture
from pignn_lightning.studies.measurements.record import Floats, Indices
from pignn_lightning.studies.measurements.sensing import modelled

NONE = -1  # It stands in place of a link where none is closed.

_BLOCK_VALUES = 100_000  # A block has about so many closures times links, which bounds the memory.


def with_closed(conditions: Conditions, links: Indices) -> Conditions:
    """Return a row of conditions for each of `links`, in which that link is closed unless it is `NONE`."""
    own = array_of(conditions.statuses)
    statuses = np.broadcast_to(own, (len(links), own.shape[1])).copy()
    rows = np.flatnonzero(links != NONE)
    statuses[rows, links[rows]] = CLOSED
    return replace(conditions, statuses=torch.from_numpy(statuses))


def closure_costs(intact: Hypotheses, z: Floats, pipes: Indices, settings: FaultSettings) -> Floats:
    """Predict `FaultFit.costs` with each pipe closed, by one `intact` hypothesis linearised at `z`."""
    if not len(pipes):
        return np.empty(0)
    evidence = intact.evidence
    network = evidence.prior.network
    model = LinearModel.of(intact, z, np.zeros((1, network.junction_count)))
    whitening = model.whitening[0]
    conditions = evidence.prior.at(z)
    innovation = whitening @ model.innovations[0]
    leak_effects = whitening @ model.leak_effects[0]
    possible = may_leak(network, array_of(model.state.statuses))
    open_readings = modelled(evidence.sensors, model.state)
    costs = np.empty(len(pipes))
    size = WIDTH * max(1, _BLOCK_VALUES // (WIDTH * len(network.link_names)))
    for first in range(0, len(pipes), size):
        block = slice(first, first + size)
        state = solve_conditions(network, with_closed(conditions, pipes[block]), settings.closure_tolerance)
        changes = (modelled(evidence.sensors, state) - open_readings) / evidence.noise
        penalties = state_costs(intact, state, settings)
        effects = np.where(intact.used & np.isfinite(penalties)[:, None], np.nan_to_num(changes), 0.0) @ whitening.T
        found = _costs(innovation - effects, effects, leak_effects, possible, settings)
        costs[block] = found + model.log_determinants + penalties
    return np.where(np.isnan(costs), np.inf, costs)


def _costs(
    innovations: Floats, effects: Floats, leak_effects: Floats, possible: Marks, settings: FaultSettings
) -> Floats:
    """Return the cost of each closure, with every leak summed over.

    All is whitened, so closure c's innovation has the covariance I + f fᵀ, where f is row c of `spreads`.
    """
    spreads = np.sqrt(settings.closure_variance) * effects
    variances = 1 + (spreads**2).sum(axis=1, keepdims=True)
    directions = spreads / np.sqrt(variances)  # The precision is I − d dᵀ, where d is a row of these.
    along = (directions * innovations).sum(axis=1, keepdims=True)
    weighted = innovations - along * directions
    information = (leak_effects**2).sum(axis=0) - (directions @ leak_effects) ** 2
    mixture = LeakMixture.of(information.clip(min=0.0), weighted @ leak_effects, possible, settings)
    return (weighted * innovations).sum(axis=1) + np.log(variances[:, 0]) - 2 * mixture.log_evidence
