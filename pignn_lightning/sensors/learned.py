"""`learned_estimate`: what `pignn estimate --weights` does, for data frames."""

import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pignn_lightning.errors import ConvergenceWarning, HydraulicWarning
from pignn_lightning.network.network import Network
from pignn_lightning.sensors.answers import METHOD, Answers
from pignn_lightning.sensors.weights import Classes, read_stored
from pignn_lightning.studies.estimation.estimate import index_of
from pignn_lightning.studies.measurements.frames import Tables, record_of


@dataclass(frozen=True)
class LearnedEstimate:
    """These are data frames in SI units, with a row for each time or sample.

    Attributes:
        heads, heads_sd: the head at each node and its standard deviation, in m.
        leak_probabilities: for each pipe. It is None if the model was trained without leaks.
        status: whether each row has `converged`, and whether it is `familiar`, that is, within the model's training.
        notes: how the answers were found, and what had to be assumed.
    """

    heads: pd.DataFrame
    heads_sd: pd.DataFrame
    leak_probabilities: pd.DataFrame | None
    status: pd.DataFrame
    notes: tuple[str, ...]


def learned_estimate(
    network: Network, *, weights: str | PathLike[str], classes: Classes = (), **tables: Unpack[Tables]
) -> LearnedEstimate:
    """Estimate heads and leaks with a model of task=sensors, which learned from simulated states.

    The result has the data frames `heads`, `heads_sd`, `leak_probabilities` and `status`, and `notes`. Readings or
    inputs that lie outside the model's training give a `HydraulicWarning`.

    Args:
        network: the one that the model was trained on.
        weights: the model.safetensors or a checkpoint of a training run.
        classes: those of your own that the model was built from, since a file never imports code.
        tables: the readings and the known inputs, as `estimate` takes them.
    """
    record = record_of(network, True, **tables)
    stored = read_stored(Path(weights).expanduser())
    answers = Answers(stored.estimator(network, classes), record, stored.leak_chance)
    blocks = list(answers.blocks())
    index = index_of(record)

    def joined(name: str) -> Any:
        return np.concatenate([getattr(block, name) for block in blocks])

    for message in answers.warnings:
        warnings.warn(message, HydraulicWarning, stacklevel=2)
    if answers.failure:
        warnings.warn(answers.failure, ConvergenceWarning, stacklevel=2)
    leaks = pd.DataFrame(joined("leak_probabilities"), index, answers.pipe_names)
    return LearnedEstimate(
        heads=pd.DataFrame(joined("heads"), index, network.node_names),
        heads_sd=pd.DataFrame(joined("spreads"), index, network.node_names),
        leak_probabilities=leaks if stored.leak_chance else None,
        status=pd.DataFrame({"converged": joined("answered"), "familiar": joined("familiar")}, index),
        notes=(METHOD, *([answers.leak_assumption] if stored.leak_chance else []), *answers.notes),
    )
