"""What the benchmark is: its networks, its shifts and their samples. A change to any of it needs a new version."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch_geometric.data import Data
from tqdm import tqdm

from pignn_lightning.data.batches import make_batch, problem_of
from pignn_lightning.data.reference import cached_reference
from pignn_lightning.data.scenarios import Noise, draw_scenario
from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.benchmark.exact import ExactSolver
from pignn_lightning.evaluation.metrics import compared, mrae
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.formats.inp.shipped import epyt_folder
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.network.checks import cut_off
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network

_FILES = {"Jilin": "Jilin including water quality"}  # where a file is not named after its network


@dataclass(frozen=True)
class Shift:
    """This says how samples depart from the paper's scenarios.

    Noise is a standard deviation, relative to the file's value.
    """

    name: str
    junction: float = 0.0  # The noise on each junction's demand rises evenly from sample to sample, up to this.
    diameter: float = 1 / 30  # the noise on each pipe's diameter, as in the paper
    closure: bool = False  # whether each sample has a pipe closed


@dataclass(frozen=True)
class Suite:
    """This defines the benchmark. Networks are files of the `epyt` package, so that the suite needs no download."""

    name: str = "forward"
    version: int = 1
    #: These have pipes alone, so every rule takes them.
    scored: tuple[str, ...] = ("Balerma", "RuralNetwork", "KL", "Jilin")
    beyond_pipes: tuple[str, ...] = ("Net3", "ky3", "ky6", "L-TOWN")  # These have pumps, valves or tanks.
    shifts: tuple[Shift, ...] = (
        Shift("paper"),
        Shift("demands", junction=1.0),
        Shift("diameters", diameter=0.1),
        Shift("closure", closure=True),
    )
    iterations: tuple[int, ...] = (2, 5, 10, 20)
    samples: int = 64  # Each network and shift has this many samples, which fill four blocks of the kernels.
    starts: int = 48  # half hours; a sample is at any time of the first day of the file's patterns
    least_floor: float = 1e-6  # % of flow; smaller errors count as equal, as they do in the verdict of a run
    ceiling: float = 1e4  # % of flow; what a case counts as if the rule diverges. Predicting no flow has 100.


FORWARD = Suite()
SUITES = {FORWARD.name: FORWARD}


@dataclass(frozen=True)
class ShiftedSamples:
    """These are the samples of one network under one shift, with EPANET's answers. Each K makes a case of it."""

    network: str
    shift: str
    batch: Data
    floor: float = 0.0  # % of flow; the reference's own accuracy, judged by its distance from the exact solver

    @property
    def solved(self) -> Tensor:
        """Mark the samples that EPANET solved."""
        return self.batch.reference_heads[:, 0].isfinite()

    def error(self, estimate: FlowEstimate, quantity: str) -> float:
        """Return the MRAE of flows or of heads, in percent."""
        return float(mrae(*compared(self.batch, estimate)[quantity])[self.solved].mean())


def trials(suite: Suite) -> list[ShiftedSamples]:
    """Return the samples of every network under every shift.

    EPANET's answers are cached, so only the first call on a machine runs it.
    """
    count = len(suite.scored + suite.beyond_pipes) * len(suite.shifts)
    return list(tqdm(_trials(suite), desc="EPANET references", total=count, unit="batch", delay=2, disable=None))


def file_name(network: str) -> str:
    """Return the name of a network's file, without its ending."""
    return _FILES.get(network, network)


def _trials(suite: Suite) -> Iterator[ShiftedSamples]:
    for name in suite.scored + suite.beyond_pipes:
        network = read_network(name)
        for shift in suite.shifts:
            conditions = draw_samples(name, network, shift, suite)
            batch = make_batch(network, conditions, cached_reference(network, conditions))
            trial = ShiftedSamples(name, shift.name, batch)
            gap = trial.error(ExactSolver()(problem_of(batch), 1), "flows")
            yield replace(trial, floor=max(gap, suite.least_floor))


def read_network(name: str) -> Network:
    """Read one of the benchmark's networks.

    It is always `epyt`'s, even if the working folder has a file of this name.
    """
    paths = sorted(epyt_folder().rglob(f"{file_name(name)}.inp"))
    if not paths:
        raise InputError(
            f"The benchmark needs the network {name} of the epyt package, which lacks it. Install epyt again."
        )
    return read_inp(paths[0])


def draw_samples(name: str, network: Network, shift: Shift, suite: Suite) -> Conditions:
    """Draw the samples of one shift.

    Each is a scenario of its own, so that no two differ only by a factor on their demands.
    """
    rng = np.random.default_rng([suite.version, zlib.crc32(f"{name} {shift.name}".encode())])
    spreads = shift.junction * np.arange(1, suite.samples + 1) / suite.samples
    noises = [Noise(junction=spread, diameter=shift.diameter, starts=suite.starts) for spread in spreads]
    samples = [draw_scenario(network, noise, rng, 1) for noise in noises]
    if shift.closure:
        samples = [_with_a_pipe_closed(network, sample, rng) for sample in samples]
    return Conditions.joined(samples)


def _with_a_pipe_closed(network: Network, sample: Conditions, rng: Generator) -> Conditions:
    """Return the sample with one more pipe closed.

    The pipe is drawn evenly from those whose closing cuts no further junction off.
    """
    is_open = sample.statuses[0].numpy() != CLOSED
    dry = cut_off(network, is_open).sum()
    links = np.arange(len(is_open))
    candidates = rng.permutation(links[is_open & network.is_pipe])
    pipe = next(pipe for pipe in candidates if cut_off(network, is_open & (links != pipe)).sum() == dry)
    return replace(sample, statuses=sample.statuses.masked_fill(torch.from_numpy(links == pipe), CLOSED))
