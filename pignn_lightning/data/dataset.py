"""The scenarios as an ordinary torch-geometric dataset."""

import functools
from typing import Any

import torch
from torch_geometric.data import Data, Dataset

from pignn_lightning.data import features
from pignn_lightning.data.reference import cached_reference
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import (
    NetworkChoice,
    Source,
    evaluation_scenarios,
    sizes_of,
    split_scenarios,
)
from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.graph import edges
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.physics import Samples

_SPLITS = ("train", "validation", "test", "evaluation")
_NOISES = ("pattern", "offset", "junction", "diameter")
_KEPT = 64  # This many scenarios are kept in memory.


class ScenarioDataset(Dataset):
    """This is a torch-geometric dataset of random scenarios on a network, with a graph for each sample.

    A graph has `x`, `edge_index` and `edge_attr`, with EPANET's heads in m as `y` and its flows in m³/s as `edge_y`;
    docs/research/own-model.md lists the features. With the defaults, the splits are those of `train` and `evaluate`.

    Args:
        network: a `Network`, a path, or the name of a config such as "hanoi" or of a network in `epyt`.
        split: "train", "validation" or "test", which share the scenarios 60:20:20, or "evaluation", which has its own.
        scenarios: how many to draw, each with its own diameters. The default is 20, or 30 for "evaluation".
        samples: in each scenario, half an hour apart. The default is 96, or 672 for "evaluation".
        seed: of the random draws.
        transform: a function that is applied to each graph, as in any torch-geometric dataset.
        noise: standard deviations, relative to the network's own values, under the names `pattern`, `offset`,
            `junction` and `diameter`, as in `conf/scenarios/`.
    """

    def __init__(
        self,
        network: NetworkChoice,
        split: str = "train",
        *,
        scenarios: int | None = None,
        samples: int | None = None,
        seed: int = 0,
        transform: Any = None,
        **noise: float,
    ) -> None:
        if split not in _SPLITS:
            raise InputError(f"The split must be one of {', '.join(_SPLITS)}; got {split!r}.")
        for name, value in noise.items():
            if name not in _NOISES or not value >= 0:
                raise InputError(
                    f"{name}={value} is not a valid noise. The noises are {', '.join(_NOISES)}, "
                    "and each is a standard deviation that cannot be negative."
                )
        held_out = split == "evaluation"
        scenarios, samples = sizes_of(held_out, scenarios, samples)
        if scenarios < (1 if held_out else 3) or samples < 1:
            raise InputError(
                "A dataset needs at least one sample, and a scenario for each split: three to share among train, "
                "validation and test, or one for evaluation."
            )
        sizes: Any = noise
        self._source = Source.named(network, Noise(**sizes), samples)
        self._keys = (*split_scenarios(scenarios, seed), evaluation_scenarios(scenarios, seed))[_SPLITS.index(split)]
        super().__init__(transform=transform)

    def len(self) -> int:
        return len(self._keys) * self._source.samples

    def get(self, idx: int) -> Data:
        number, sample = divmod(idx, self._source.samples)
        network, conditions, reference = _scenario(self._source, self._keys[number])
        one = conditions.take(slice(sample, sample + 1))
        flows = torch.tensor(reference.flows[sample])
        return Data(
            x=features.node_features(network, one)[0].float(),
            edge_index=edges(torch.tensor(network.starts), torch.tensor(network.ends)),
            edge_attr=features.edge_features(network, one)[0].float(),
            y=torch.tensor(reference.heads[sample]).float(),
            edge_y=torch.cat([-flows, flows]).float(),
            number=torch.tensor([idx]),
        )

    def samples_of(self, batch: Data) -> Samples:
        """Return the `Samples` that the physics functions take, with the demands and sizes that the batch itself holds.

        A `transform` may change those, or append columns to `x` and `edge_attr`. One that changes the network is
        refused.

        Args:
            batch: a graph of this dataset's network, or a batch of them from a `DataLoader`.
        """
        network = self._source.network
        if network is None:
            raise InputError(
                "samples_of needs graphs that share one network, but every synthetic scenario has its own network."
            )
        conditions = features.conditions_in(network, batch, self._drawn(batch))
        return Samples(Problem.of(network, conditions.map(lambda value: value.to(batch.x.device))))

    def _drawn(self, batch: Data) -> Conditions | None:
        """Return what this dataset drew for the batch's numbers, which has more digits than its features."""
        if "number" not in batch or batch.number.max() >= self.len():
            return None
        places = (divmod(number, self._source.samples) for number in batch.number.tolist())
        parts = [_scenario(self._source, self._keys[number])[1].take(slice(at, at + 1)) for number, at in places]
        return Conditions.joined(parts)


@functools.lru_cache(_KEPT)
def _scenario(source: Source, key: tuple[int, ...]) -> Any:
    network, conditions = source.scenario(key)
    return network, conditions, cached_reference(network, conditions)
