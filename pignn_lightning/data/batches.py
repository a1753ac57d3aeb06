"""Batches of samples that share one graph, as torch-geometric data."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch.utils.data import Dataset, Sampler
from torch_geometric.data import Data

from pignn_lightning.data.reference import Reference, cached_reference
from pignn_lightning.data.sources import Key, Source
from pignn_lightning.hydraulics.conditions import COLUMNS, Conditions
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.network.network import Network

_EVALUATION_VALUES = 40_000  # links times samples in a batch without gradients


def make_batch(network: Network, conditions: Conditions) -> Data:
    """One graph with many samples on it: each input is [samples, nodes or links]."""
    graph = graph_of(network)
    inputs = dict(conditions.items())
    return Data(edge_index=graph.edge_index, num_nodes=graph.nodes, network=network, samples=len(conditions), **inputs)


def problem_of(batch: Data) -> Problem:
    """The only part of a batch that the model sees."""
    return Problem.of(batch.network, Conditions(**{name: batch[name] for name in COLUMNS}))


class TrainingBatches(Dataset[Data]):
    """Indexed by (epoch, number), which with the seed decide a batch: a resumed run sees what it would have.

    These batches hold no EPANET answers.
    """

    def __init__(self, source: Source, keys: list[Key], batch_size: int, seed: int, fresh: bool) -> None:
        self.source, self.keys, self.batch_size, self.seed, self.fresh = source, keys, batch_size, seed, fresh
        self._pool: tuple[list[Key], Conditions] | None = None

    def __len__(self) -> int:
        if self.source.network is None:
            return len(self.keys) * math.ceil(self.source.samples / self.batch_size)
        return math.ceil(len(self.keys) * self.source.samples / self.batch_size)

    def __getitem__(self, index: tuple[int, int]) -> Data:
        epoch, number = index
        rng, size = np.random.default_rng([self.seed, epoch]), self.batch_size
        keys = [(*key, epoch) for key in self.keys] if self.fresh else self.keys
        if self.source.network is None:
            part, scenario = divmod(int(rng.permutation(len(self))[number]), len(keys))
            network, conditions = self.source.scenario(keys[scenario])
            return make_batch(network, conditions.take(slice(part * size, (part + 1) * size)))
        if self._pool is None or self._pool[0] != keys:
            self._pool = keys, Conditions.joined([self.source.scenario(key)[1] for key in keys])
        chosen = rng.permutation(len(keys) * self.source.samples)[number * size : (number + 1) * size]
        return make_batch(self.source.network, self._pool[1].take(torch.from_numpy(chosen)))


class EpochSampler(Sampler[tuple[int, int]]):
    """Deals an epoch's batches out to the processes, the same number to each."""

    def __init__(self, batches: int, rank: int, processes: int) -> None:
        self.batches, self.rank, self.processes, self.epoch = batches, rank, processes, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return math.ceil(self.batches / self.processes)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        for turn in range(len(self)):
            yield self.epoch, (turn * self.processes + self.rank) % self.batches


class ReferenceBatches(Dataset[Data]):
    """Samples in order with EPANET's answers, holding one batch's scenarios in memory at a time.

    An index past the end gives a batch whose samples are numbered −1 and not counted. That lets every process
    take the same number of steps without counting a sample twice.
    """

    def __init__(self, source: Source, keys: list[Key]) -> None:
        self.source, self.keys, self.total = source, keys, len(keys) * source.samples
        self.size = source.samples
        if source.network is not None:
            self.size = 16 * max(1, _EVALUATION_VALUES // (16 * len(source.network.link_names)))
        self._last: tuple[int, Network, Conditions, Reference] | None = None

    def __len__(self) -> int:
        return math.ceil(self.total / self.size)

    def __getitem__(self, index: int) -> Data:
        if index < len(self):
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
        """The samples from `first` up to `end`, which must share a network."""
        per, inputs, answers = self.source.samples, [], []
        for number in range(first // per, math.ceil(end / per)):
            network, conditions, reference = self.scenario(number)
            part = slice(max(first - number * per, 0), end - number * per)
            inputs.append(conditions.take(part))
            answers.append([torch.from_numpy(values[part]) for values in reference])
        batch = make_batch(network, Conditions.joined(inputs))
        batch.reference_heads, batch.reference_flows, batch.reference_demands = map(
            torch.cat, zip(*answers, strict=True)
        )
        batch.numbers = torch.arange(first, end)
        return batch
