"""All of f1's message-passing layers, forwards and backwards, each in one kernel. The twin is `GCNLayer`.

A sample at a time passes through every layer while it stays in the cache. Lanes run along the features here,
so the width must be a multiple of `BLOCK`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from pignn_lightning.hydraulics.kernels import buffers
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel, subroutine
from pignn_lightning.hydraulics.kernels.functions import quick_expm1
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array, Lanes, add_to, load, single, store, where

BLOCK = 2 * WIDTH
_SELU_SCALE = 1.0507009873554805  # SeLU's two constants, from Klambauer et al. (2017), as PyTorch has them
_SELU_ALPHA = 1.6732632423543772
_SOURCE, _TARGET, _EDGE, _ETA = range(4)  # These are the positions of a layer's four matrices.


class _Saved(NamedTuple):
    """This holds what the backward pass needs, each [samples, layers or one more, nodes or edges, width]."""

    nodes: Array  # the nodes' features after SeLU
    edges: Array
    best: Array
    winners: Array  # the edge that gave each maximum; −1 for none


@inlined
def selu(value: Lanes) -> Lanes:
    return where(value > 0.0, value * _SELU_SCALE, quick_expm1(value) * (_SELU_SCALE * _SELU_ALPHA))


@inlined
def _selu_slope(result: Lanes) -> Lanes:
    return where(result > 0.0, _SELU_SCALE, result + _SELU_SCALE * _SELU_ALPHA)


@inlined
def _product(left: Array, right: Array, result: Array, add: bool, transposed: bool) -> None:
    """Multiply two matrices, four rows by two vectors at a time, summed in registers.

    The last row repeats to fill the last four.
    """
    last = result.shape[0] - 1
    for first in range(0, last + 1, 4):
        a = np.uint64(first)
        b = np.uint64(min(first + 1, last))
        c = np.uint64(min(first + 2, last))
        d = np.uint64(min(first + 3, last))
        for low in range(0, result.shape[1], BLOCK):
            high = low + WIDTH
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = single(0.0)
            if add:
                a0 = load(result, a, low)
                a1 = load(result, a, high)
                b0 = load(result, b, low)
                b1 = load(result, b, high)
                c0 = load(result, c, low)
                c1 = load(result, c, high)
                d0 = load(result, d, low)
                d1 = load(result, d, high)
            for k in range(np.uint64(right.shape[0])):
                one = load(right, k, low)
                two = load(right, k, high)
                if transposed:
                    xa = left[k, a]
                    xb = left[k, b]
                    xc = left[k, c]
                    xd = left[k, d]
                else:
                    xa = left[a, k]
                    xb = left[b, k]
                    xc = left[c, k]
                    xd = left[d, k]
                a0 = a0 + one * xa
                a1 = a1 + two * xa
                b0 = b0 + one * xb
                b1 = b1 + two * xb
                c0 = c0 + one * xc
                c1 = c1 + two * xc
                d0 = d0 + one * xd
                d1 = d1 + two * xd
            for row, low_sum, high_sum in ((a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1)):
                store(result, row, low, low_sum)
                store(result, row, high, high_sum)


@subroutine
def _multiply(left: Array, right: Array, result: Array, add: bool) -> None:
    """Set result = left · right, or += with `add`."""
    _product(left, right, result, add, False)


@subroutine
def _add_outer(left: Array, right: Array, result: Array) -> None:
    """Add leftᵀ · right to the result."""
    _product(left, right, result, True, True)


@subroutine
def _activate(values: Array, results: Array) -> None:
    for row in range(values.shape[0]):
        for column in range(0, values.shape[1], WIDTH):
            store(results, row, column, selu(load(values, row, column)))


@subroutine
def _fill(values: Array, value: float) -> None:
    for row in range(values.shape[0]):
        for column in range(0, values.shape[1], WIDTH):
            store(values, row, column, value)


@subroutine
def _through_selu(gradients: Array, activated: Array, results: Array) -> None:
    for row in range(gradients.shape[0]):
        for column in range(0, gradients.shape[1], WIDTH):
            store(results, row, column, load(gradients, row, column) * _selu_slope(load(activated, row, column)))


@kernel
def _forward(
    index: Array, weights: Array, floor: float, nodes: Array, edges: Array, saved: _Saved, work: Any, outputs: Any
) -> None:
    """Pass each sample through every layer.

    `weights` are [layers, 4, inputs, outputs]. `saved` may have room for one sample only.
    """
    layers = weights.shape[0]
    sources, targets = work
    last_nodes, last_edges = outputs
    for sample in range(nodes.shape[0]):
        slot = min(sample, saved.nodes.shape[0] - 1)
        _activate(nodes[sample], saved.nodes[slot, 0])
        _activate(edges[sample], saved.edges[slot, 0])
        for layer in range(layers):
            best = saved.best[slot, layer]
            winners = saved.winners[slot, layer]
            last = layer == layers - 1
            new_nodes = last_nodes[sample] if last else saved.nodes[slot, layer + 1]
            messages = last_edges[sample] if last else saved.edges[slot, layer + 1]
            _multiply(saved.nodes[slot, layer], weights[layer, _SOURCE], sources, False)
            _multiply(saved.nodes[slot, layer], weights[layer, _TARGET], targets, False)
            _multiply(saved.edges[slot, layer], weights[layer, _EDGE], messages, False)
            _fill(best, floor)
            _fill(winners, -1.0)
            for edge in range(index.shape[1]):
                source = index[0, edge]
                target = index[1, edge]
                for column in range(0, messages.shape[1], WIDTH):
                    message = load(messages, edge, column) + load(sources, source, column)
                    message += load(targets, target, column)
                    leading = load(best, target, column)
                    wins = message > leading
                    store(best, target, column, where(wins, message, leading))
                    store(winners, target, column, where(wins, edge, load(winners, target, column)))
                    store(messages, edge, column, selu(message))
            _multiply(best, weights[layer, _ETA], new_nodes, False)
            _activate(new_nodes, new_nodes)


@kernel
def _backward(
    index: Array,
    weights: Array,
    saved: _Saved,
    outputs: Any,
    by_nodes: Array,
    by_edges: Array,
    by_weights: Array,
    work: Any,
    by_messages: Array,
) -> None:
    """Pass each sample's gradient back through every layer.

    `weights` are transposed. `by_nodes` and `by_edges` turn from the outputs' gradients into the inputs'.
    """
    layers = weights.shape[0]
    by_sources, by_targets, by_best = work
    last_nodes, last_edges = outputs
    for sample in range(by_nodes.shape[0]):
        nodes = by_nodes[sample]
        edges = by_edges[sample]
        for layer in range(layers - 1, -1, -1):
            last = layer == layers - 1
            winners = saved.winners[sample, layer]
            messages = last_edges[sample] if last else saved.edges[sample, layer + 1]
            _through_selu(nodes, last_nodes[sample] if last else saved.nodes[sample, layer + 1], nodes)
            _add_outer(saved.best[sample, layer], nodes, by_weights[layer, _ETA])
            _multiply(nodes, weights[layer, _ETA], by_best, False)
            _fill(by_sources, 0.0)
            _fill(by_targets, 0.0)
            for edge in range(index.shape[1]):
                source = index[0, edge]
                target = index[1, edge]
                for column in range(0, messages.shape[1], WIDTH):
                    won = where(load(winners, target, column) == edge, load(by_best, target, column), 0.0)
                    gradient = won + load(edges, edge, column) * _selu_slope(load(messages, edge, column))
                    store(by_messages, edge, column, gradient)
                    add_to(by_sources, source, column, gradient)
                    add_to(by_targets, target, column, gradient)
            _add_outer(saved.edges[sample, layer], by_messages, by_weights[layer, _EDGE])
            _add_outer(saved.nodes[sample, layer], by_sources, by_weights[layer, _SOURCE])
            _add_outer(saved.nodes[sample, layer], by_targets, by_weights[layer, _TARGET])
            _multiply(by_messages, weights[layer, _EDGE], edges, False)
            _multiply(by_sources, weights[layer, _SOURCE], nodes, False)
            _multiply(by_targets, weights[layer, _TARGET], nodes, True)
        _through_selu(nodes, saved.nodes[sample, 0], nodes)
        _through_selu(edges, saved.edges[sample, 0], edges)


def _floats(*shape: int) -> Array:
    return buffers.scratch(*shape, dtype=np.float32)


def _aligned(tensor: Tensor) -> Array:
    """Return a copy that starts on a cache line."""
    array = _floats(*tensor.shape)
    array[...] = tensor.detach().numpy()
    return array


class FusedLayers(torch.autograd.Function):
    """This function maps embeddings [samples, nodes or edges, width] to SeLU of the last layer's features.

    `weights` are [layers, 4, inputs, outputs]: γ's blocks for source, target and edge, then η. A maximum is
    never below `floor`.
    """

    @staticmethod
    def forward(
        ctx: Any, nodes: Tensor, edges: Tensor, weights: Tensor, edge_index: Tensor, floor: float
    ) -> tuple[Tensor, Tensor]:
        kept = len(nodes) if any(ctx.needs_input_grad) else 1
        saved = _Saved(*(_floats(kept, len(weights), *like.shape[1:]) for like in (nodes, edges, nodes, nodes)))
        index = edge_index.contiguous().numpy()
        last_nodes = _floats(*nodes.shape)
        last_edges = _floats(*edges.shape)
        work = _floats(*nodes.shape[1:]), _floats(*nodes.shape[1:])
        inputs = (part.detach().contiguous().numpy() for part in (nodes, edges))
        _forward(index, _aligned(weights), floor, *inputs, saved, work, (last_nodes, last_edges))
        results = torch.from_numpy(last_nodes), torch.from_numpy(last_edges)
        ctx.index = index
        ctx.kept = saved
        ctx.save_for_backward(weights, *results)
        return results

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_nodes: Tensor, by_edges: Tensor) -> tuple[Tensor, Tensor, Tensor, None, None]:
        weights, *results = ctx.saved_tensors
        nodes = _aligned(by_nodes)
        edges = _aligned(by_edges)
        by_weights = _aligned(torch.zeros_like(weights))
        outputs = tuple(result.detach().numpy() for result in results)
        work = tuple(_floats(*nodes.shape[1:]) for _ in range(3)), _floats(*edges.shape[1:])
        _backward(ctx.index, _aligned(weights.mT), ctx.kept, outputs, nodes, edges, by_weights, *work)
        return torch.from_numpy(nodes), torch.from_numpy(edges), torch.from_numpy(by_weights), None, None


def on_graph(f1: Any, edge_index: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the function of a stock `GCN` on one graph, with its present weights."""
    matrices = [matrix for layer in f1.layers for matrix in (*layer.gamma.weight.chunk(3, dim=1), layer.eta.weight)]
    weights = torch.stack(matrices).mT.unflatten(0, (-1, 4))
    floor = 0.0 if f1.layers[0].floored else -math.inf
    of_source, of_target, of_edge = f1.read_out().chunk(3, dim=1)

    def forward(nodes: Tensor, edges: Tensor) -> Tensor:
        nodes, edges = (torch.selu(part.transpose(0, 1).float().contiguous()) for part in (nodes, edges))
        edges = f1.beta(edges if edges.shape[1] == edge_index.shape[1] else torch.cat([edges, edges], dim=1))
        nodes, edges = FusedLayers.apply(f1.alpha(nodes), edges, weights, edge_index, floor)
        return (
            linear(nodes, of_source).index_select(1, edge_index[0])
            + linear(nodes, of_target).index_select(1, edge_index[1])
            + linear(edges, of_edge)
        ).transpose(0, 1)

    return forward
