"""The shipped model on networks that it has never seen, beside the same rule untrained and conjugate gradients."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from experiments.common import PAPER_NETWORKS, Experiment, named_network, named_source, start
from experiments.measure import by_iterations, shipped_and_controls, shipped_and_untrained
from pignn_lightning import Network
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.network.checks import cut_off
from pignn_lightning.network.elements import CLOSED, OPEN

TELLING = 4  # a K at which the weights still matter: before the second factorisation, and above rounding error
_OTHERS = ("modena", "balerma", "kl", "l_town", "net3", "synthetic")
_CURVES = ("pescara", "zhijiang")
_STEPS = (1, 2, 4, 6, 7, 20)  # the values of K in their curves


def redrawn(network: Network, rng: np.random.Generator, count: int) -> Iterator[Network]:
    """Each diameter anywhere between half and double."""
    for _ in range(count):
        yield replace(network, diameters=network.diameters * 2 ** rng.uniform(-1, 1, len(network.link_names)))


def with_a_pipe_closed(network: Network, rng: np.random.Generator, count: int) -> Iterator[Network]:
    """Every pipe whose closing cuts nothing off, up to `count` of them."""
    links = np.arange(len(network.link_names))
    for link in [link for link in rng.permutation(links) if not cut_off(network, links != link).any()][:count]:
        yield replace(network, statuses=np.where(links == link, CLOSED, OPEN))


def with_a_pipe_added(network: Network, rng: np.random.Generator, count: int) -> Iterator[Network]:
    """A copy of a random pipe, between two random junctions."""
    for _ in range(count):
        model = rng.integers(len(network.link_names))
        (first, second) = rng.choice(network.junction_count, 2, False)
        copied = ("lengths", "diameters", "roughness", "minor_losses", "statuses")
        longer: Any = {name: np.append(getattr(network, name), getattr(network, name)[model]) for name in copied}
        yield replace(
            network,
            link_names=[*network.link_names, "added"],
            starts=np.append(network.starts, first),
            ends=np.append(network.ends, second),
            **longer,
        )


_CHANGES = {
    "diameters between half and double": redrawn,
    "one non-bridging pipe closed": with_a_pipe_closed,
    "one pipe added": with_a_pipe_added,
}


def generalisation(experiment: Experiment) -> None:
    """Measure the shipped weights beside their controls: on the evaluation protocol, and on a changed Pescara."""
    quick = experiment.quick
    rules = shipped_and_controls()

    def protocol(name: str) -> dict[str, Any]:
        scenarios, samples = (2, 8) if quick else (120, 8) if name == "synthetic" else (30, 672)
        source = Source(Network.from_inp("Net3"), Noise(), samples) if name == "net3" else named_source(name, samples)
        return {"network": name, **by_iterations(rules, (TELLING, 20), source, scenarios)}

    def changed(label: str) -> dict[str, Any]:
        variants = _CHANGES[label](named_network("hanoi" if quick else "pescara"), np.random.default_rng(0), count)
        found = [by_iterations(rules, (TELLING, 20), Source(variant, Noise(), 16), 2) for variant in variants]
        flows = {name: {k: [each[name][k]["flows"] for each in found] for k in (TELLING, 20)} for name in rules}
        means = {name: {k: {"flows": float(np.mean(each))} for k, each in flows[name].items()} for name in rules}
        return {"change": label, "variants": len(found), "worst": max(flows["shipped"][20]), **means}

    def curve(name: str) -> dict[str, Any]:
        source = named_source(name, 4 if quick else 96)
        scenarios = 2 if quick else 30
        found = by_iterations(shipped_and_untrained(), (0, *_STEPS), source, scenarios)  # only a kernel stops at K = 0
        found |= by_iterations({"conjugate": rules["conjugate"]}, _STEPS, source, scenarios)
        return {"network": name, **found}

    names, count = (["hanoi"], 2) if quick else ([*PAPER_NETWORKS, *_OTHERS], 100)
    experiment.save(
        networks=[experiment.part(name, partial(protocol, name)) for name in names],
        changes=[experiment.part(label, partial(changed, label)) for label in _CHANGES],
        controls=[curve(name) for name in (names if quick else _CURVES)],
    )


if __name__ == "__main__":
    start("generalisation", generalisation)
