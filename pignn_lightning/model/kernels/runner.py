"""Running the warm rule's kernel on a batch. It needs f1's weights alone, so it does without torch-geometric."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from pignn_lightning.hydraulics import batch
from pignn_lightning.hydraulics.compiled import cold_start, layout_of, new_work
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.graph import Graph, graph_of
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.kernels.buffers import scratch
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.hydraulics.kernels.steady import PackedStates
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.state import State
from pignn_lightning.model.kernels.fused import OUTPUTS, Weights, new_scratch
from pignn_lightning.model.kernels.loop import PackedF1, emulate_samples
from pignn_lightning.model.kernels.projection import LinkWork
from pignn_lightning.model.settings import EDGE_FEATURES, NODE_FEATURES, WARM
from pignn_lightning.network.network import Network

_OWN_STATES: weakref.WeakKeyDictionary[Network, tuple[bytes, Start]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Effort:
    """This says how long a model may work on a sample.

    With `stop_early`, it stops once the sample is within the tolerance.
    """

    iterations: int
    tolerance: float = 0.0
    stop_early: bool = False


def own_state(weights: bytes, network: Network, search: Callable[[], tuple[Array, Array, Array]]) -> Start:
    """Return the network's own state, as a model finds it with no help from the exact solver.

    `search` gives flows, modes and heads. It is called once for a network, and again if the weights change.
    """
    found = _OWN_STATES.get(network)
    if found is None or found[0] != weights:
        flows, modes, heads = search()
        start = Start(flows, modes, heads, batch.served_demand(network, Conditions.of(network)))
        usable = np.isfinite(flows).all() and np.isfinite(heads).all()
        found = _OWN_STATES[network] = weights, start if usable else cold_start(network)
    return found[1]


class WarmKernel:
    """This is the warm rule on one network, with given weights of f1."""

    def __init__(self, weights: Weights, network: Network) -> None:
        self.network = network
        self.weights = weights
        self.start = own_state(b"".join(part.tobytes() for part in weights), network, lambda: self.search()[0])

    def search(self) -> tuple[tuple[Array, Array, Array], int]:
        """Return the network's own flows, modes and heads from a cold start, and how many factorisations they took."""
        effort = Effort(WARM.own_iterations, WARM.own_tolerance, stop_early=True)
        found, factorisations = self.answers(Conditions.of(self.network), effort, True, cold_start(self.network))
        return (found.flows, found.modes, found.heads), int(factorisations[0])

    def state(self, conditions: Conditions, effort: Effort) -> State:
        return batch.state_from(self.answers(conditions, effort, False)[0], self.network, conditions, by_solver=False)

    def points(self, problem: Problem, effort: Effort) -> tuple[Point, Tensor, Tensor]:
        """Return the unknowns, their residual, and whether each sample converged."""
        point, residual, converged = batch.points_from(self.answers(problem.conditions, effort, True)[0])
        return problem.adopt(point), residual, converged

    def answers(
        self, conditions: Conditions, effort: Effort, raw: bool, start: Start | None = None
    ) -> tuple[PackedStates, Array]:
        """Return the packed answers, and how many factorisations each sample took."""
        network = self.network
        start = start or self.start
        inputs = batch.samples_of(conditions)
        answers = batch.new_answers(network, len(conditions), raw)
        factorisations = np.empty(len(conditions), np.int32)
        closable = batch.closable_pipes(network, inputs, start)
        limits = (effort.tolerance, int(effort.iterations))

        def run(chosen: Array) -> None:
            space = layout_of(network), new_work(network), *_new_space(graph_of(network), self.weights)
            emulate_samples(
                *space, start, inputs, chosen, closable, *limits, effort.stop_early, answers, factorisations
            )

        batch.on_threads(run, network, np.arange(len(conditions)))
        return answers, factorisations


def _new_space(graph: Graph, weights: Weights) -> tuple[LinkWork, PackedF1]:
    links = LinkWork._make([*(scratch(graph.links, WIDTH) for _ in LinkWork._fields[:-1]), scratch(1, WIDTH)])
    rows = graph.nodes * NODE_FEATURES, graph.links * EDGE_FEATURES, graph.links * OUTPUTS
    nodes, edges, outputs = (scratch(count, WIDTH, dtype=np.float32) for count in rows)
    nodes[:] = 0
    nodes[NODE_FEATURES * graph.junctions + 1 :: NODE_FEATURES] = 1
    return links, PackedF1(weights, new_scratch(weights, graph), nodes, edges, outputs, scratch(1, WIDTH))
