"""Figures from Ashraf, Strotherm, Hermes and Hammer (AAAI 2024), for comparison."""

from dataclasses import replace

from pignn_lightning.configs import stock_config
from pignn_lightning.data.batches import ReferenceBatches
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.settings import SCENARIOS
from pignn_lightning.data.sources import network_config
from pignn_lightning.model.settings import RULES

#: The paper's networks, by our config names.
TITLES = {
    "hanoi": "Hanoi",
    "fossolo": "Fossolo",
    "pescara": "Pescara",
    "l_town_c": "L-Town Area C",
    "zhijiang": "Zhi Jiang",
}

ITERATIONS = RULES.iterations

# Table 3: MRAE in percent as (mean, spread), with the networks in the order above.
_TABLE_3 = {
    "mrae_percent": {
        "flows": ((0.295, 1.936), (3.972, 1.586), (4.663, 8.400), (0.336, 0.335), (0.859, 0.444)),
        "heads": ((0.003, 0.003), (0.002, 0.001), (0.010, 0.004), (0.005, 0.004), (0.015, 0.013)),
        "demands": ((0.179, 0.200), (0.324, 0.050), (2.135, 1.614), (1.004, 0.622), (0.415, 0.067)),
        "epanet_demands": ((0.001, 0.0005), (0.115, 0.022), (0.157, 0.080), (0.362, 0.349), (0.013, 0.002)),
    },
    "mrae_percent_best_95": {
        "flows": ((0.144, 0.150), (3.757, 1.290), (3.240, 2.080), (0.278, 0.115), (0.794, 0.345)),
        "heads": ((0.002, 0.001), (0.002, 0.001), (0.009, 0.003), (0.004, 0.003), (0.013, 0.009)),
        "demands": ((0.147, 0.058), (0.316, 0.034), (1.907, 1.123), (0.891, 0.321), (0.404, 0.048)),
        "epanet_demands": ((0.001, 0.0004), (0.113, 0.019), (0.149, 0.075), (0.310, 0.272), (0.013, 0.002)),
    },
}


def table_3(network: str, part: str = "mrae_percent") -> dict[str, dict[str, float]]:
    """Return the paper's errors in the layout of `metrics.json`; empty for a network that it does not cover."""
    network = network.removesuffix("_authors")
    if network not in TITLES:
        return {}
    column = list(TITLES).index(network)
    return {name: dict(zip(("mean", "std"), row[column], strict=True)) for name, row in _TABLE_3[part].items()}


def departure(batches: ReferenceBatches, iterations: int) -> str | None:
    """Return how a measurement on one of the paper's networks departs from the protocol of Table 3, if it does."""
    source = batches.source
    name = "l_town_c_authors" if source.name == "l_town_c" else source.name
    if source.config is None or network_config(source.config) != network_config(stock_config("network", name)):
        return f"this network is not set up as network={name} is"
    if replace(source.noise, offset_pattern=None) != Noise():
        return "these scenarios have other noise than scenarios=paper"
    scenarios = SCENARIOS.protocol_scenarios
    samples = SCENARIOS.protocol_samples
    if (len(batches.keys), source.samples) != (scenarios, samples):
        return f"the paper measures {scenarios} scenarios of {samples} samples, as evaluate does"
    return f"the paper stops at K = {ITERATIONS}" if iterations > ITERATIONS else None
