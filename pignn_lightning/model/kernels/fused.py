"""f1 for inference on the CPU, in one kernel. The twin is `GCN.forward`, averaged over both directions."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pignn_lightning.hydraulics.graph import Graph
from pignn_lightning.hydraulics.kernels import buffers
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel, subroutine
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array, Lanes, larger, load, single, store
from pignn_lightning.hydraulics.kernels.pointers import reference
from pignn_lightning.model.kernels.layers import selu

_ROWS = 8  # rows of a matrix product that are summed together, in registers
OUTPUTS = 3


class Weights(NamedTuple):
    """These are f1's weights as the kernel reads them.

    Matrices are [inputs, outputs], with the width padded by zeros to a multiple of `_ROWS`.
    """

    alpha: Array
    beta: Array
    source: Array  # [layers, width, width], as are the next three
    target: Array
    edge: Array
    eta: Array
    read_nodes: Array  # [width, 3]; averaging the directions makes λ's two node blocks one
    read_edges: Array


class Scratch(NamedTuple):
    """These are the kernel's scratch arrays, each [rows, WIDTH]."""

    nodes: Array
    sources: Array
    targets: Array
    edges: Array  # These edge features are kept only between layers.
    first: Array
    second: Array
    third: Array


class FusedGCN:
    """This function maps edge features [links, 8, samples] to outputs [3, links, samples], for fixed node features."""

    def __init__(self, weights: Weights, graph: Graph, nodes: Tensor) -> None:
        self.plan = graph.plan
        self.weights = weights
        self.nodes = buffers.padded(nodes.flatten(0, 1))
        self.work = new_scratch(self.weights, graph)

    def __call__(self, edges: Tensor) -> Tensor:
        links, _, samples = edges.shape
        outputs = np.empty((OUTPUTS, links, self.nodes.shape[1]), dtype=np.float32)
        flat = outputs.reshape(OUTPUTS * links, -1)
        _run(
            self.plan.starts,
            self.plan.ends,
            self.weights,
            self.nodes,
            buffers.padded(edges.flatten(0, 1)),
            self.work,
            flat,
        )
        return buffers.trimmed(outputs, samples)


def new_scratch(weights: Weights, graph: Graph) -> Scratch:
    layers, width = weights.eta.shape[:2]
    counts = 3 * [graph.nodes] + [2 * graph.links if layers > 1 else 0] + 3 * [1]
    return Scratch(*(buffers.scratch(count * width, WIDTH, dtype=np.float32) for count in counts))


def pack(weights: Mapping[str, Tensor]) -> Weights:
    """Return the kernel's weights, from the state dict of a stock `GCN`."""
    width = len(weights["alpha.weight"])
    layers = sum(".gamma." in name for name in weights)
    extra = -width % _ROWS

    def array(matrix: Tensor, inputs: int = extra, outputs: int = extra) -> Array:
        return pad(matrix.detach().mT, (0, outputs, 0, inputs)).contiguous().numpy()

    blocks = [torch.zeros(0, width, 4 * width)] + [
        torch.cat([weights[f"layers.{i}.gamma.weight"], weights[f"layers.{i}.eta.weight"]], dim=1)[None]
        for i in range(layers)
    ]
    source, target, edge, eta = map(array, torch.cat(blocks).chunk(4, dim=2))
    read_out = weights["lambda_out.weight"] @ weights["lambda_hidden.weight"] @ weights["lambda_in.weight"]
    of_source, of_target, of_edge = read_out.chunk(3, dim=1)
    return Weights(
        array(weights["alpha.weight"], inputs=0),
        array(weights["beta.weight"], inputs=0),
        source,
        target,
        edge,
        eta,
        array((of_source + of_target) / 2, outputs=0),
        array(of_edge / 2, outputs=0),
    )


@inlined
def _activate(source: Array, at: int, lane: int, size: int, target: Array, to: int) -> None:
    for i in range(size):
        store(target, to + i, 0, selu(load(source, at + i, lane)))


@inlined
def _multiply(matrix: Array, source: Array, at: int, target: Array, to: int) -> None:
    for row in range(0, matrix.shape[1], _ROWS):
        a = b = c = d = e = f = g = h = single(0.0)
        for i in range(matrix.shape[0]):
            x = load(source, at + i, 0)
            w = matrix[i, row:]
            a = a + w[0] * x
            b = b + w[1] * x
            c = c + w[2] * x
            d = d + w[3] * x
            e = e + w[4] * x
            f = f + w[5] * x
            g = g + w[6] * x
            h = h + w[7] * x
        for i, total in enumerate((a, b, c, d, e, f, g, h)):
            store(target, to + row + i, 0, total)


@inlined
def _read(matrix: Array, source: Array, at: int) -> tuple[Lanes, Lanes, Lanes]:
    a = b = c = single(0.0)
    for i in range(matrix.shape[0]):
        x = load(source, at + i, 0)
        a = a + matrix[i, 0] * x
        b = b + matrix[i, 1] * x
        c = c + matrix[i, 2] * x
    return a, b, c


@inlined
def _embed(matrix: Array, features: Array, row: int, lane: int, work: Scratch, target: Array, to: int) -> None:
    """Compute SeLU(α(SeLU(x))), or the same with β."""
    inputs, width = matrix.shape
    _activate(features, row * inputs, lane, inputs, work.third, 0)
    _multiply(matrix, work.third, 0, target, to)
    _activate(target, to, 0, width, target, to)


@inlined
def _send(work: Scratch, source: int, target: int, own: Array, kept: Array, to: int) -> None:
    """Offer one edge's message to the target's maximum, and keep its SeLU."""
    width = own.shape[0]
    for i in range(width):
        message = (
            load(own, i, 0) + load(work.sources, source * width + i, 0) + load(work.targets, target * width + i, 0)
        )
        store(work.nodes, target * width + i, 0, larger(message, load(work.nodes, target * width + i, 0)))
        store(kept, to + i, 0, selu(message))


@kernel
def _run(
    starts: Array, ends: Array, weights: Weights, nodes: Array, edges: Array, work: Scratch, outputs: Array
) -> None:
    weights = reference(weights)
    work = reference(work)
    for lane in range(0, edges.shape[1], WIDTH):
        block_f1(starts, ends, weights, nodes, edges, work, outputs, lane, True)


@subroutine
def block_f1(
    starts: Array,
    ends: Array,
    weights: Weights,
    nodes: Array,
    edges: Array,
    work: Scratch,
    outputs: Array,
    lane: int,
    new_nodes: bool,
) -> None:
    """Run f1 on one block of lanes.

    `work.nodes` and `work.edges` hold SeLU(g) and SeLU(z), which is all that γ and λ need of them.

    Without `new_nodes`, a single layer keeps what the last call made of the node features.
    """
    links = len(starts)
    layers = weights.eta.shape[0]
    width = weights.alpha.shape[1]
    count = work.nodes.shape[0] // width
    fresh = new_nodes or layers != 1
    if fresh:
        for node in range(count):
            _embed(weights.alpha, nodes, node, lane, work, work.nodes, node * width)
    for layer in range(max(layers, 1)):
        last = layer >= layers - 1
        if layers:
            for node in range(count):
                if fresh:
                    _multiply(weights.source[layer], work.nodes, node * width, work.sources, node * width)
                    _multiply(weights.target[layer], work.nodes, node * width, work.targets, node * width)
                for i in range(width):
                    store(work.nodes, node * width + i, 0, -np.inf)
        for link in range(links):
            if layer == 0:
                _embed(weights.beta, edges, link, lane, work, work.first, 0)
            a = b = c = single(0.0)
            for side in range(2):
                source, target = (ends[link], starts[link]) if side == 0 else (starts[link], ends[link])
                slot = (2 * link + side) * width
                if layer > 0:
                    _multiply(weights.edge[layer], work.edges, slot, work.second, 0)
                elif layers and side == 0:  # both directions begin with the same features
                    _multiply(weights.edge[0], work.first, 0, work.second, 0)
                if layers:
                    _send(
                        work,
                        source,
                        target,
                        work.second,
                        work.first if last else work.edges,
                        0 if last else slot,
                    )
                if last:
                    x, y, z = _read(weights.read_edges, work.first, 0)
                    a = a + x
                    b = b + y
                    c = c + z
            for i, value in enumerate((a, b, c)):
                store(outputs, i * links + link, lane, value)
        if layers:
            for node in range(count):
                _multiply(weights.eta[layer], work.nodes, node * width, work.first, 0)
                _activate(work.first, 0, 0, width, work.nodes, node * width)
    for node in range(count):
        for i, value in enumerate(_read(weights.read_nodes, work.nodes, node * width)):
            store(work.nodes, node * width + i, 0, value)
    for link in range(links):
        for i in range(OUTPUTS):
            both = load(work.nodes, starts[link] * width + i, 0) + load(work.nodes, ends[link] * width + i, 0)
            store(outputs, i * links + link, lane, load(outputs, i * links + link, lane) + both)
