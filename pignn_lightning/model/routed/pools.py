"""The routed rule's hops, in which junctions and pools of junctions hand their surplus of water to their pipes.

A pool is a connected set of junctions that acts as one, as an aggregate does in algebraic multigrid. Flows are in m³/s.
Tensors are [links or junctions, samples], and are flattened as in `graph.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, vstack
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from pignn_lightning.model.routed.graph import GROUND, BatchGraph, adjacency


@dataclass(frozen=True)
class Pools:
    """The levels are the junctions, then the pools of junctions, then the pools of those pools, and so on."""

    incidence: csr_array  # [pools, pipes]: 1 where a pipe ends in a pool, and −1 where it starts there
    borders: csr_array  # its absolute value
    crossings: Tensor  # [links, samples]: m, half the number of pools on whose border a pipe lies
    is_junction: Tensor  # [pools]

    @classmethod
    def of(cls, graph: BatchGraph, conductances: Tensor, pooled: bool) -> "Pools":
        """Make the pools of a batch. Unless `pooled`, there are only the junctions."""
        levels = _levels(graph.grounded(), conductances.flatten().numpy(), graph.junctions + 1)
        incidence = vstack(list(islice(levels, None if pooled else 1)), format="csr")
        crossings = np.bincount(incidence.indices, minlength=conductances.numel()) / 2
        return cls(
            incidence=incidence,
            borders=abs(incidence),
            crossings=torch.from_numpy(crossings).view(conductances.shape),
            is_junction=torch.arange(incidence.shape[0]) < graph.junctions,
        )

    def hops(
        self, flows: Tensor, conductances: Tensor, junction_parts: Tensor, pool_parts: Tensor, momenta: Tensor
    ) -> Tensor:
        """Even out the flows' surplus by Jacobi's iteration on all levels at once, with Polyak's momentum.

        In a hop each pool raises its head by its surplus over Σ g · m / part, summed along its border, and the flows
        follow those heads. The factor m keeps the hops stable for any part under 1 + momentum, however pools overlap.

        Args:
            flows, conductances: z and g, [links, samples].
            junction_parts, pool_parts: each pipe's part, in the sums of its junctions and of its larger pools.
            momenta: [hops, samples].
        """
        weights = conductances * self.crossings
        of_junctions = _product(self.borders, self.borders.T, weights / junction_parts)
        of_pools = _product(self.borders, self.borders.T, weights / pool_parts)
        resistances = 1 / torch.where(self.is_junction, of_junctions, of_pools)
        transposed = self.incidence.T
        change = torch.zeros_like(flows)
        for momentum in momenta:
            heads = resistances * _product(self.incidence, transposed, flows)
            change = momentum * change - conductances * _product(transposed, self.incidence, heads).view_as(flows)
            flows = flows + change
        return flows


def _levels(pairs: NDArray[np.int64], conductances: NDArray[np.float64], size: int) -> Iterator[csr_array]:
    """Yield the incidence matrix of each level, by Borůvka's method: every pool joins the neighbour that it is best
    connected to, which at least halves their number. One that joins a source takes no further part.
    """
    pipes = np.arange(len(conductances))
    while True:
        between = pairs[0] != pairs[1]
        pairs = pairs[:, between]
        pipes = pipes[between]
        signs = np.repeat([-1.0, 1.0], len(pipes))
        yield coo_array((signs, (pairs.ravel(), np.tile(pipes, 2))), shape=(size, len(conductances))).tocsr()[1:]
        if size == 1:
            return
        size, labels = connected_components(_strongest(adjacency(pairs, conductances[pipes], size)), directed=False)
        pairs = labels[pairs]


def _strongest(matrix: csr_array) -> csr_array:
    """Return an edge from each node to the first of its best connected neighbours, and from the ground to itself."""
    size = matrix.shape[0]
    greatest = np.repeat(np.maximum.reduceat(matrix.data, matrix.indptr[:-1]), np.diff(matrix.indptr))
    chosen = np.minimum.reduceat(np.where(matrix.data < greatest, size, matrix.indices), matrix.indptr[:-1])
    chosen[GROUND] = GROUND
    return csr_array((np.ones(size), chosen, np.arange(size + 1)), shape=matrix.shape)


def _product(matrix: Any, transposed: Any, values: Tensor) -> Tensor:
    return _Product.apply(matrix, transposed, values.flatten())


class _Product(torch.autograd.Function):
    """This is a constant SciPy matrix times a vector, which is several times faster than PyTorch's sparse product."""

    @staticmethod
    def forward(ctx: Any, matrix: Any, transposed: Any, vector: Tensor) -> Tensor:
        ctx.matrices = transposed, matrix
        return torch.from_numpy(matrix @ vector.detach().numpy())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, _Product.apply(*ctx.matrices, gradient)
