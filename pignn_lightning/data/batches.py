"""Batches of samples that share one graph, as torch-geometric data."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torch_geometric.data import Data

from pignn_lightning.data import features
from pignn_lightning.data.reference import Reference, cached_reference, run_epanet
from pignn_lightning.data.sources import Key, Source
from pignn_lightning.hydraulics.conditions import COLUMNS, Conditions
from pignn_lightning.hydraulics.graph import edges
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.network.network import Network

_EVALUATION_VALUES = 40_000  # A batch without gradients has about this many links times samples.


class SharedGraph(Data):
    """This is one graph with many samples on it. Each input is [samples, nodes or links].

    `x`, `edge_attr` and `y` are those of `ScenarioDataset`, with samples as their second axis.
    """

    @property
    def x(self) -> Tensor:
        return features.node_features(self.network, _conditions(self)).transpose(0, 1)

    @property
    def edge_attr(self) -> Tensor:
        return features.edge_features(self.network, _conditions(self)).transpose(0, 1)

    @property
    def y(self) -> Tensor | None:
        return self.reference_heads.T if "reference_heads" in self else None


def make_batch(network: Network, conditions: Conditions, reference: Reference | None = None) -> Data:
    inputs = dict(conditions.items())
    pairs = edges(torch.tensor(network.starts), torch.tensor(network.ends))
    if reference is not None:
        inputs |= {f"reference_{name}": torch.from_numpy(values) for name, values in reference._asdict().items()}
    nodes = len(network.node_names)
    return SharedGraph(edge_index=pairs, num_nodes=nodes, network=network, samples=len(conditions), **inputs)


def _conditions(batch: Data) -> Conditions:
    return Conditions(**{name: batch[name] for name in COLUMNS})


def problem_of(batch: Data) -> Problem:
    """Return the only part of a batch that the model sees."""
    return Problem.of(batch.network, _conditions(batch))


class TrainingBatches(Dataset[Data]):
    """These batches are indexed by (epoch, number), which with the seed decide a batch: a resumed run sees what it
    would have.

    They hold EPANET's answers only if `labelled`, for the supervised baseline.
    """

    def __init__(
        self, source: Source, keys: list[Key], batch_size: int, seed: int, fresh: bool, labelled: bool
    ) -> None:
        self.source = source
        self.keys = keys
        self.batch_size = batch_size
        self.seed = seed
        self.fresh = fresh
        self.labelled = labelled
        self._pool: tuple[int, Conditions, Reference | None] | None = None

    def __len__(self) -> int:
        if self.source.network is None:
            return len(self.keys) * math.ceil(self.source.samples / self.batch_size)
        return math.ceil(len(self.keys) * self.source.samples / self.batch_size)

    def __getitem__(self, index: tuple[int, int] | int) -> Data:
        epoch, number = index if isinstance(index, tuple) else (0, range(len(self))[index])
        rng = np.random.default_rng([self.seed, epoch])
        size = self.batch_size
        keys = [(*key, epoch) for key in self.keys] if self.fresh else self.keys
        if self.source.network is None:
            part, scenario = divmod(int(rng.permutation(len(self))[number]), len(keys))
            network, conditions = self.source.scenario(keys[scenario])
            conditions = conditions.take(slice(part * size, (part + 1) * size))
            return make_batch(network, conditions, run_epanet(network, conditions) if self.labelled else None)
        network = self.source.network
        if self._pool is None or self._pool[0] != epoch * self.fresh:
            pool = Conditions.joined([self.source.scenario(key)[1] for key in keys])
            self._pool = epoch * self.fresh, pool, run_epanet(network, pool) if self.labelled else None
        chosen = rng.permutation(len(keys) * self.source.samples)[number * size : (number + 1) * size]
        _, pool, labels = self._pool
        labels = None if labels is None else Reference(*(values[chosen] for values in labels))
        return make_batch(network, pool.take(torch.from_numpy(chosen)), labels)


class ReferenceBatches(Dataset[Data]):
    """These are samples in order with EPANET's answers, holding one batch's scenarios in memory at a time.

    The index "pad" gives a batch whose samples are numbered −1 and not counted. That lets every process
    take the same number of steps without counting a sample twice.
    """

    def __init__(self, source: Source, keys: list[Key]) -> None:
        self.source = source
        self.keys = keys
        self.total = len(keys) * source.samples
        self.size = source.samples
        if source.network is not None:
            self.size = 16 * max(1, _EVALUATION_VALUES // (16 * len(source.network.link_names)))
        self._last: tuple[int, Network, Conditions, Reference] | None = None

    def __len__(self) -> int:
        return math.ceil(self.total / self.size)

    def __getitem__(self, index: int | str) -> Data:
        if not isinstance(index, str):
            index = range(len(self))[index]
            return self.between(index * self.size, min((index + 1) * self.size, self.total))
        batch = self.between(0, 1)
        batch.numbers = torch.tensor([-1])
        return batch

    def scenario(self, number: int) -> tuple[Network, Conditions, Reference]:
        if self._last is None or self._last[0] != number:
            network, conditions = self.source.scenario(self.keys[number])
            self._last = number, network, conditions, cached_reference(network, conditions)
        return self._last[1:]

    def between(self, first: int, end: int) -> Data:
        """Return the samples from `first` up to `end`, which must share a network."""
        per = self.source.samples
        inputs = []
        answers = []
        for number in range(first // per, math.ceil(end / per)):
            network, conditions, reference = self.scenario(number)
            part = slice(max(first - number * per, 0), end - number * per)
            inputs.append(conditions.take(part))
            answers.append([values[part] for values in reference])
        reference = Reference(*map(np.concatenate, zip(*answers, strict=True)))
        batch = make_batch(network, Conditions.joined(inputs), reference)
        batch.numbers = torch.arange(first, end)
        return batch


class MixedBatches(Dataset[Data]):
    """These are the training batches of several networks, in an order that the seed and the epoch decide.

    A batch has one network, whose `name` it carries.
    """

    def __init__(self, parts: dict[str, TrainingBatches], seed: int) -> None:
        self.parts = parts
        self.seed = seed
        self.places = [(name, number) for name, part in parts.items() for number in range(len(part))]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: tuple[int, int] | int) -> Data:
        epoch, turn = index if isinstance(index, tuple) else (0, index)  # Lightning's overfit_batches counts plainly
        if len(self.parts) > 1:
            turn = int(np.random.default_rng([self.seed, epoch, len(self.parts)]).permutation(len(self))[turn])
        name, number = self.places[turn]
        batch = self.parts[name][epoch, number]
        batch.name = name
        return batch


class NamedBatches(Dataset[Data]):
    """These are the reference batches of several networks, indexed by (name, number)."""

    def __init__(self, parts: dict[str, ReferenceBatches]) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return sum(map(len, self.parts.values()))

    def __getitem__(self, index: tuple[str, int | str] | int) -> Data:
        name, number = index if isinstance(index, tuple) else self.indices(1)[index]
        batch = self.parts[name][number]
        batch.name = name
        return batch

    def indices(self, processes: int) -> list[tuple[str, int | str]]:
        """Return the indices of all batches.

        Each network's are padded, so that every process takes the same number of its batches.
        """
        return [
            (name, number if number < len(part) else "pad")
            for name, part in self.parts.items()
            for number in range(math.ceil(len(part) / processes) * processes)
        ]
