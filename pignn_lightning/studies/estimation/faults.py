"""What is believed of faults before any reading: at most one pipe leaks, and at most one is closed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import networkx
import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.memo import per_network
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.measurements.record import Indices

_LEAST_SHARE = 1e-4  # The least `leak_share` that a user may give.


@dataclass(frozen=True)
class FaultSettings:
    """The prior of the faults, and how closely Bayes' rule is worked out. Every pipe is as likely as any other.

    The prior is by judgement. The fields from `temperature` on were chosen on simulated samples, with other seeds
    than those of the docs, unless they say otherwise.
    """

    #: The chance that some pipe leaks, and that some pipe is closed. Even odds favour neither answer.
    leak_chance: float = 0.5
    closure_chance: float = 0.5
    #: A leak's size is normal about this share of the total demand, and cut off at zero. It is a burst: far smaller
    #: leaks are lost in the spread of the demands.
    leak_share: float = 0.05
    #: The standard deviation of that size, as a share of `leak_share`. So sizes run from nothing to about twice it.
    leak_spread: float = 0.6
    #: The odds of a state in which a customer has a negative pressure, which somebody would have reported.
    negative_pressure_odds: float = 0.02
    #: In m. A state is ruled out if a pump lifts more, as one of constant power does against a closed pipe.
    max_lift: float = 1000.0
    #: The variance of the factor on a closure's effect in the first weighing, which stands for the demands' spread.
    closure_variance: float = 0.1
    #: The first weighing is rough, so its logarithms are divided by this when closures are chosen.
    temperature: float = 2.0
    #: In spreads of the total demand. A weighing holds for totals this near to the one at which it was made.
    total_reach: float = 0.5
    #: Closures are weighed at the total fitted without faults, at the file's, and at the likeliest hypothesis's.
    max_weighings: int = 3
    #: The closures that are fitted in full. With the hypothesis of no closure, they fill the solver's 16 lanes.
    fitted_closures: int = 15
    #: The Gauss-Newton steps of one round.
    max_steps: int = 8
    #: Another round begins, with full steps again, while a hypothesis that is the likeliest, or that is predicted
    #: to become it, has not converged.
    max_rounds: int = 4
    #: The squared length of a step, in standard deviations of the answer, that is not worth taking.
    step_tolerance: float = 0.3
    #: A hypothesis is given up once its predicted cost is this far above the least, which means odds of 1 in 22,000.
    give_up_cost: float = 20.0
    #: The likeliest hypotheses that get standard deviations of their own. The others borrow those of the first.
    linearised_hypotheses: int = 6
    #: The pipes that stand for all leaks in the standard deviations of each hypothesis. They fill the lanes twice.
    leak_places: int = 32
    #: A hypothesis of less weight is left out of the answer, whose 95 % intervals it could hardly move.
    least_weight: float = 1e-3
    #: The solver's tolerance in the first weighing. It is derived: the error is far under the noise of any reading.
    closure_tolerance: float = 1e-6
    #: A reported standard deviation is that of the normal distribution with the same interval of this probability.
    coverage: float = 0.95
    #: That interval's width is found by bisecting its logarithm, from this share of its upper bound. So many
    #: bisections give it to a thousandth.
    narrowest_interval: float = 1e-6
    bisections: int = 14

    @classmethod
    def given(cls, chance: float | None = None, leak_share: float | None = None) -> FaultSettings:
        """Return the settings for a user's chance of each fault and usual size of a leak. None means the default."""
        settings = cls()
        if chance is not None:
            if not (isinstance(chance, Real) and 0 < float(chance) < 1):
                raise InputError(f"The fault chance must be over 0 and under 1, such as 0.1; got {chance!r}.")
            settings = replace(settings, leak_chance=chance, closure_chance=chance)
        if leak_share is not None:
            if not (isinstance(leak_share, Real) and _LEAST_SHARE <= float(leak_share) <= 1):
                raise InputError(
                    "The leak share is a share of the total demand, such as 0.02 for 2 %, and must be from "
                    f"{_LEAST_SHARE:g} to 1; got {leak_share!r}."
                )
            settings = replace(settings, leak_share=leak_share)
        return settings


def leaky_pipes(network: Network) -> Indices:
    """Return the pipes that may leak: those with a junction at one end or both."""
    return np.flatnonzero(network.is_pipe & (np.minimum(network.starts, network.ends) < network.junction_count))


@per_network
def leak_shares(network: Network) -> csr_array:
    """Return the shares [leaky pipes, junctions] of each leak: half at each end, or all at the only junction."""
    pipes = leaky_pipes(network)
    ends = np.stack([network.starts[pipes], network.ends[pipes]])
    junctions = np.where(ends < network.junction_count, ends, ends[::-1]).ravel()
    places = np.tile(np.arange(len(pipes)), 2), junctions
    return csr_array(coo_array((np.full(len(junctions), 0.5), places), shape=(len(pipes), network.junction_count)))


def may_leak(network: Network, statuses: np.ndarray) -> Marks:
    """Mark [states, leaky pipes] the pipes whose ends water can reach, given the `statuses` [states, links]."""
    size = network.junction_count + 1  # The last node of each state stands for every reservoir and tank.
    states, links = np.nonzero(statuses != CLOSED)
    ends = np.minimum(np.stack([network.starts, network.ends]), size - 1)
    nodes = size * len(statuses)
    starts_and_ends = tuple(size * states + ends[:, links])
    adjacency = coo_array((np.ones(len(links)), starts_and_ends), shape=(nodes, nodes))
    parts = connected_components(adjacency, directed=False)[1].reshape(len(statuses), size)
    reached = parts == parts[:, -1:]
    return reached[:, ends[:, leaky_pipes(network)]].all(axis=1)


@per_network
def closable_pipes(network: Network) -> Indices:
    """Return the open pipes whose closure cuts no junction off, and that have neither a check valve nor a control."""
    controlled = list(network.controlled_links)
    in_use = (network.statuses != CLOSED) | network.is_pump
    in_use[controlled] = True
    source = network.junction_count  # This node stands for every reservoir and tank.
    pairs = np.sort(np.minimum(np.stack([network.starts, network.ends], axis=1), source)).tolist()
    graph = networkx.MultiGraph([tuple(pairs[link]) for link in np.flatnonzero(in_use)])
    bridges = {tuple(sorted(bridge)) for bridge in networkx.bridges(graph)}
    pipes = np.setdiff1d(np.flatnonzero(network.is_pipe & in_use), [*network.check_valves, *controlled])
    return np.array([link for link in pipes if tuple(pairs[link]) not in bridges], dtype=np.int64)
