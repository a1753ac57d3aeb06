"""Derivatives of all the heads and flows of steady states on the CPU, without a matrix of results by inputs."""

import numpy as np

from pignn_lightning.hydraulics.batch import samples_of
from pignn_lightning.hydraulics.compiled import borrowed_work, layout_of
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.gradients import answers_for_gradients, one_sample
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.kernels.buffers import scratch
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.hydraulics.kernels.tangent import Tangent, follow_changes
from pignn_lightning.hydraulics.solver import TOLERANCE
from pignn_lightning.network.network import Network

#: The inputs that may change. Their columns stand side by side, in this order.
VARIED = ("demands", "roughness", "tank_levels")


class Tangents:
    """The steady states of a batch, to first order. The results are the heads of the nodes, then the flows."""

    def __init__(self, network: Network, conditions: Conditions) -> None:
        graph = graph_of(network)
        links = len(network.link_names)
        self._network = network
        self._inputs = samples_of(conditions)
        self._solution = answers_for_gradients(network, conditions, TOLERANCE).unknowns
        inputs = graph.junctions + links + len(network.tanks)
        results = len(network.node_names) + links
        lanes = (scratch(rows, WIDTH) for rows in (inputs, results, results, graph.nodes))
        self._space = Tangent._make([*lanes, *map(np.empty, (graph.junctions, graph.links, results))])

    def follow(self, sample: int, changes: Array, deviations: Array | None = None) -> tuple[Array, Array]:
        """Return what changes of the inputs [changes, inputs] do to one sample's results [changes, results].

        Also returns the variance of each result, if the inputs vary independently with these standard `deviations`.
        That takes a substitution for every 16 inputs that vary, and no more memory than a solve.
        """
        network = self._network
        space = self._space
        if not 0 <= sample < len(self._solution.flows):
            raise IndexError(f"There is no sample {sample}.")
        inputs, solution = one_sample(self._inputs, self._solution, sample)
        if changes.shape[1] != len(space.changes) or (deviations is not None and len(deviations) != len(space.changes)):
            raise ValueError(f"There are {len(space.changes)} inputs to change.")
        for array in space:
            array.fill(0.0)
        responses = np.empty((len(changes), len(space.results)))
        numbers = np.arange(max(len(changes), 1))
        deviations = np.zeros(0) if deviations is None else np.ascontiguousarray(deviations)
        dense = (numbers, np.ascontiguousarray(changes), responses)
        alone = (np.flatnonzero(deviations), deviations)
        with borrowed_work(network) as work:
            follow_changes(layout_of(network), work, space, inputs, solution, *dense, *alone)
        return responses, space.squares.sum(axis=1)
