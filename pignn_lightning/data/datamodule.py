"""The LightningDataModule of the paper's task (section 4.1): random scenarios on one network or on many."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch.utils.data import DataLoader
from torch_geometric.data import Data
from tqdm import tqdm

from pignn_lightning.configs import checked
from pignn_lightning.data.batches import MixedBatches, NamedBatches, ReferenceBatches, TrainingBatches
from pignn_lightning.data.loaders import BatchDataModule, Share
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.settings import EvaluationData, NoiseSettings, TrainingData
from pignn_lightning.data.sources import (
    NetworkChoice,
    Source,
    evaluation_scenarios,
    recorded,
    sizes_of,
    split_scenarios,
)
from pignn_lightning.errors import InputError, printable
from pignn_lightning.model.containers import FORWARD

Networks = NetworkChoice | Sequence[NetworkChoice] | Mapping[str, NetworkChoice]


class ScenarioDataModule(BatchDataModule):
    """This module holds random scenarios for `PhysicsInformedModule`.

    A scenario is one draw of diameters, with half-hourly demands.

    Training batches hold no simulator's answers, unless the module's loss is the supervised baseline. Validation and
    test batches hold EPANET's, for the metrics alone. Every batch has one network. With the defaults, the data are
    those of `python -m pignn_lightning.train`.

    Args:
        networks: the network to train on, or a list of them. Each is the name of a config such as "pescara" or of a
            network in `epyt` such as "Net3", the path of an .inp file, or a `Network`. A dict gives each a name of
            your choice.
        test_networks: others that are only measured, by `test` and `predict`.
        scenarios: on each network, shared 60:20:20 among training, validation and test. The default is 20.
        samples: in each scenario. The default is 96.
        batch_size: the number of samples in a training batch.
        fresh: draw new training scenarios every epoch.
        seed: of the scenarios.
        shuffle_seed: of the order of the training samples.
        split: "test", or "evaluation" for scenarios that no training run sees. All of those are tested, and by default
            they follow the paper's protocol of 30 scenarios with 672 samples.
        num_workers: the number of processes that each loader starts.
        noise: the keys of `conf/scenarios/paper.yaml`, such as `junction=0.3` for noise on each demand.
    """

    _task = FORWARD

    def __init__(
        self,
        networks: Networks,
        *,
        test_networks: Networks = (),
        scenarios: int | None = None,
        samples: int | None = None,
        batch_size: int = 16,
        fresh: bool = False,
        seed: int = 0,
        shuffle_seed: int = 0,
        split: str = "test",
        num_workers: int = 0,
        **noise: Any,
    ) -> None:
        super().__init__()
        if split not in ("test", "evaluation"):
            raise InputError(f'The split must be "test" or "evaluation"; got {split!r}.')
        scenarios, samples = sizes_of(split == "evaluation", scenarios, samples)
        given = {"scenarios": scenarios, "samples": samples, "seed": seed, "num_workers": num_workers}
        batching = {"batch_size": batch_size, "fresh": fresh}
        sizes = checked(TrainingData, given | batching) if split == "test" else checked(EvaluationData, given)
        paper = {name: value for name, value in asdict(Noise()).items() if name in NoiseSettings.model_fields}
        noise = checked(NoiseSettings, paper | noise).model_dump()

        trained = _sources(networks, Noise(**noise), sizes.samples)
        unseen = _sources(test_networks, Noise(**noise), sizes.samples)
        if not trained:
            raise InputError("The list of networks is empty.")
        _refuse_repeats([*trained, *unseen])
        self._sources = dict(trained + unseen)
        self._trained_on = [name for name, _ in trained]
        lists = {"networks": _recorded(trained), "test_networks": _recorded(unseen)}
        self.save_hyperparameters(lists | given | batching | {"shuffle_seed": shuffle_seed, "split": split} | noise)

        if split == "test":
            self._training_keys, validation, test = split_scenarios(sizes.scenarios, seed)
        else:
            self._training_keys = []
            validation = []
            test = evaluation_scenarios(sizes.scenarios, seed)
        self._validation = {name: ReferenceBatches(source, validation) for name, source in trained}
        self._test = {name: ReferenceBatches(source, test) for name, source in self._sources.items()}
        self._prepared = False

    def _checksums(self, every: bool = False) -> dict[str, str]:
        return {name: self._sources[name].checksum for name in (self._sources if every else self._trained_on)}

    def prepare_data(self) -> None:
        """Fill the cache of EPANET's answers."""
        if self._prepared:
            return
        parts = [*self._validation.values(), *self._test.values()]
        work = [(part, number) for part in parts for number in range(len(part.keys))]
        for part, number in tqdm(work, desc="EPANET references", unit="scenario", delay=2, disable=None):
            part.scenario(number)
        self._prepared = True

    def train_dataloader(self) -> DataLoader[Data]:
        if not self._training_keys:
            raise InputError('With split="evaluation" there is nothing to train on, since every scenario is tested.')
        module = self.trainer.lightning_module if self.trainer else None
        options = self.hparams["batch_size"], self.hparams["shuffle_seed"], self.hparams["fresh"]
        labelled = getattr(module, "_labelled", False)
        parts = {
            name: TrainingBatches(self._sources[name], self._training_keys, *options, labelled)
            for name in self._trained_on
        }
        return self._training_loader(MixedBatches(parts, self.hparams["shuffle_seed"]))

    def val_dataloader(self) -> DataLoader[Data]:
        return self._in_order(self._validation, padded=True)

    def test_dataloader(self) -> DataLoader[Data]:
        return self._in_order(self._test, padded=True)

    def predict_dataloader(self) -> DataLoader[Data]:
        return self._in_order(self._test, padded=False)

    def _in_order(self, parts: dict[str, ReferenceBatches], padded: bool) -> DataLoader[Data]:
        rank, processes = self._share()
        batches = NamedBatches(parts)
        return self._loader(batches, Share(batches.indices(processes if padded else 1), rank, processes))

    def on_before_batch_transfer(self, batch: Data, dataloader_idx: int) -> Data:
        """Give the batch this process's own network.

        A worker sends a copy of the network, for which the graph and its factorisation would be planned again.
        """
        batch.network = self._sources[batch.name].network or batch.network
        return batch

    def transfer_batch_to_device(self, batch: Data, device: torch.device, dataloader_idx: int) -> Data:
        """Move a batch to where the model needs it.

        A batch stays on the CPU with the hydraulics, if f1 is all that the model has on an accelerator.
        """
        module = self.trainer.lightning_module if self.trainer else None
        return batch if hasattr(module, "_f1_alone") and module._f1_alone() else batch.to(device)  # type: ignore


def _sources(networks: Any, noise: Noise, samples: int) -> list[tuple[str, Source]]:
    """Return each network's source with its name: as it was typed, or else the network's own."""
    if isinstance(networks, Mapping):
        return [(str(name), Source.named(each, noise, samples)) for name, each in networks.items()]
    found = []
    if isinstance(networks, str) or not isinstance(networks, Sequence):
        networks = [networks]
    for each in networks:
        source = Source.named(each, noise, samples)
        found.append((os.fspath(each) if isinstance(each, str | os.PathLike) else source.name, source))
    return found


def _recorded(sources: list[tuple[str, Source]]) -> dict[str, Any]:
    return {name: recorded(source) for name, source in sources}


def _refuse_repeats(sources: list[tuple[str, Source]]) -> None:
    """Refuse a network that is listed twice.

    A network that is trained on must not pass for an unseen one, under whatever name.
    """
    seen: dict[Any, str] = {}
    for name, source in sources:
        for mark in (("name", name), ("checksum", source.checksum)):
            if mark in seen:
                both = " and ".join(f"'{printable(each)}'" for each in (seen[mark], name))
                raise InputError(f"{both} are the same network, or have the same name. List each network once.")
            seen[mark] = name
