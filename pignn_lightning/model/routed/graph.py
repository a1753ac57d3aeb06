"""A batch as one graph that holds a copy of the network for each sample, so that each can be routed its own way.

Node v of sample s has the number v · samples + s, which is its place in a flattened tensor [nodes, samples]. Pipes are
numbered in the same way.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from pignn_lightning.hydraulics.graph import Graph

GROUND = 0  # the number that all reservoirs and tanks share where they count as one node


@dataclass(frozen=True)
class BatchGraph:
    starts: Tensor  # [links · samples]
    ends: Tensor
    junctions: int  # in all the copies together; they come before the reservoirs and tanks
    nodes: int

    @classmethod
    def of(cls, graph: Graph, samples: int) -> "BatchGraph":
        sample = torch.arange(samples)
        return cls(
            starts=(graph.starts[:, None] * samples + sample).flatten(),
            ends=(graph.ends[:, None] * samples + sample).flatten(),
            junctions=graph.junctions * samples,
            nodes=graph.nodes * samples,
        )

    def grounded(self) -> NDArray[np.int64]:
        """Return, as [2, pipes], each pipe's start and end, where junctions count from 1 and every source
        is `GROUND`.
        """
        pairs = torch.stack([self.starts, self.ends]).numpy()
        return np.where(pairs < self.junctions, pairs + 1, GROUND)

    def reached(self, is_open: Tensor) -> Tensor:
        """Return, as [junctions, samples], whether open pipes lead to a source. `is_open` is [pipes, samples]."""
        pairs = self.grounded()[:, is_open.flatten().numpy()]
        _, zones = connected_components(adjacency(pairs, np.ones(pairs.shape[1]), self.junctions + 1))
        return torch.from_numpy(zones[1:] == zones[GROUND]).view(-1, is_open.shape[1])


def adjacency(pairs: NDArray[np.int64], conductances: NDArray[np.float64], size: int) -> csr_array:
    """Return the symmetric matrix [size, size] of the conductance between nodes, in which parallel pipes add up."""
    return coo_array((np.tile(conductances, 2), (pairs.ravel(), pairs[::-1].ravel())), shape=(size, size)).tocsr()
