"""How the DataModules of both tasks deal whole batches out to the processes of a run."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from lightning import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler

from pignn_lightning.data.sources import without_own_addresses
from pignn_lightning.errors import InputError
from pignn_lightning.model.containers import read_checkpoint


class Share(DistributedSampler[Any]):
    """This is one process's share of some indices, in order. Lightning leaves a `DistributedSampler` as it is."""

    def __init__(self, indices: Sequence[Any], rank: int, processes: int) -> None:
        super().__init__(indices, processes, rank, shuffle=False)  # type: ignore[arg-type]
        self.indices = indices[rank::processes]

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.indices)


class EpochSampler(Share):
    """This sampler gives (epoch, number), and the same number of batches to each process.

    It begins at the position `start`.
    """

    def __init__(self, batches: int, rank: int, processes: int, start: tuple[int, int] = (0, 0)) -> None:
        turns = range(math.ceil(batches / processes) * processes)
        super().__init__([turn % batches for turn in turns], rank, processes)
        self.start = start
        self.set_epoch(start[0])

    def __iter__(self) -> Iterator[tuple[int, int]]:
        first = self.start[1] if self.epoch == self.start[0] else 0
        for number in self.indices[first:]:
            yield self.epoch, number


class BatchDataModule(LightningDataModule):
    """This DataModule's datasets give whole batches.

    An epoch and a number decide a training batch, so a run can be resumed.
    """

    _task: str
    _start: tuple[int, int] | None = None  # the epoch and the batch from which a resumed run goes on

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *_: Any, **given: Any) -> Self:  # type: ignore[override]
        """Rebuild the data of a Trainer's checkpoint. Arguments that are `given` replace the stored ones."""
        stored = read_checkpoint(Path(checkpoint_path).expanduser(), cls._task).get(cls.CHECKPOINT_HYPER_PARAMS_KEY)
        if stored is None:
            raise InputError(
                f"{checkpoint_path} does not hold the arguments of its data, as those of earlier releases do not. "
                f"Build the {cls.__name__} yourself."
            )
        ours = {name: value for name, value in given.items() if name not in ("map_location", "weights_only")}
        return cls(**without_own_addresses(stored) | ours)

    def _checksums(self, every: bool = False) -> dict[str, str]:
        """Return the checksums of the networks that are trained on, or of `every` one, by their names."""
        raise NotImplementedError

    def _share(self) -> tuple[int, int]:
        """Return this process's rank, and the number of processes."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _loader(self, batches: Any, sampler: Share) -> DataLoader[Any]:
        workers = self.hparams["num_workers"]
        return DataLoader(
            batches, batch_size=None, sampler=sampler, num_workers=workers, persistent_workers=workers > 0
        )

    def _training_loader(self, batches: Any) -> DataLoader[Any]:
        epoch = self.trainer.current_epoch if self.trainer else 0
        return self._loader(batches, EpochSampler(len(batches), *self._share(), self._start or (epoch, 0)))
