"""Running a torch-geometric model on a batch as its users expect: on one graph, with a copy for each sample."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from pignn_lightning.errors import InputError
from pignn_lightning.model.devices import call_f1


def on_copies(f1: nn.Module, x: Tensor, edge_index: Tensor, edge_attr: Tensor) -> Tensor:
    """Return f1's outputs [samples, edges, outputs], from features [samples, nodes or edges, features]."""
    samples, edges = edge_attr.shape[:2]
    result = call_on_copies(f1, x, edge_index, edge_attr)
    if not isinstance(result, Tensor) or result.ndim != 2 or len(result) != samples * edges:
        got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"f1 must return a row for each of the {samples * edges} edges; got {got}.")
    return result.unflatten(0, (samples, edges))


def call_on_copies(model: nn.Module, x: Tensor, edge_index: Tensor, *edge_attr: Tensor) -> Any:
    """Call `model(x, edge_index, *edge_attr)` so that the samples never see each other.

    A model that has the argument `batch` gets each node's sample. One that lacks it, yet has a layer that pools over
    its graph, cannot tell the samples apart, so it gets one at a time.
    """
    samples, nodes = x.shape[:2]
    takes_batch = _takes_batch(type(model).forward)
    if samples > 1 and not takes_batch and any(map(_pools, model.modules())):
        rows = zip(*(features.split(1) for features in (x, *edge_attr)), strict=True)
        return torch.cat([call_on_copies(model, row[0], edge_index, *row[1:]) for row in rows])
    numbers = torch.arange(samples, device=x.device)
    copies = edge_index[:, None] + nodes * numbers[:, None]
    named = {"batch": numbers[:, None].expand(-1, nodes).flatten()} if takes_batch else {}
    return call_f1(model, x.flatten(0, 1), copies.flatten(1), *(each.flatten(0, 1) for each in edge_attr), **named)


@functools.cache
def _takes_batch(forward: Callable[..., Any]) -> bool:
    return "batch" in inspect.signature(forward).parameters


def _pools(layer: nn.Module) -> bool:
    """Return whether a layer pools over its graph.

    The whole models of torch-geometric take `batch` only to pass it on to their layers.
    """
    kind = type(layer)
    return _takes_batch(kind.forward) and not kind.__module__.startswith("torch_geometric.nn.models")


def materialise(model: nn.Module, run: Callable[[], Any]) -> None:
    """Give lazy layers their sizes by a first call, so that their weights can be counted, copied and optimised."""
    if not any(map(is_lazy, model.parameters())):
        return
    was_training = model.training
    with torch.inference_mode(False), torch.no_grad():
        model.eval()
        run()
    model.train(was_training)
    if unused := [name for name, weight in model.named_parameters() if is_lazy(weight)]:
        raise InputError(f"{type(model).__name__} never calls the lazy layer of {unused[0]}, so that has no size.")
