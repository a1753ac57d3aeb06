"""Random networks with pumps, tanks, controls and rules, and what sensors read while EPANET runs them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from helpers.operated_town import TOWN, random_operation
from helpers.support import write

from experiments.replaying.towns import random_town
from experiments.truth import Truth, true_run
from pignn_lightning import Network

HOUR = 3600


class OperatedCase(NamedTuple):
    network: Network
    truth: Truth
    tables: dict  # the arguments of `estimate`


def _speed_controls(rng, text):
    """Return controls and a rule that change the speed of pump U, and that return it to full speed."""
    if "\nU Ur " not in text or " PATTERN speed" in text:
        return ""
    first, second, third = np.sort(rng.choice(np.arange(1, 24), 3, replace=False)) / 2
    speed = round(rng.uniform(0.9, 1.15), 2)
    return rng.choice(
        [
            f"[CONTROLS]\nLINK U {speed} AT TIME {first}\nLINK U 1.0 AT TIME {second}\n",
            f"[CONTROLS]\nLINK U {speed} AT CLOCKTIME {first} AM\nLINK U OPEN AT TIME {third}\n",
            f"[RULES]\nRULE slow\nIF SYSTEM TIME > {first}\nAND SYSTEM TIME < {third}\nAND PUMP U STATUS IS OPEN\n"
            f"THEN PUMP U SETTING IS {speed}\n",
            "",
        ]
    )


def operated_case(folder, seed, demand_error=0.0, gauge_error=0.0):
    """Return a day of a random network, or None if EPANET fails on it or cuts a customer off.

    The seed also chooses whether the pumps have meters and the tanks gauges, when the record begins, and its gaps. The
    true demands differ from the file's by `demand_error` as a standard deviation, and the gauges by `gauge_error`.
    """
    rng = np.random.default_rng(seed)
    if seed % 3:
        text = random_town(seed).text()
        text += _speed_controls(rng, text)
    else:
        text = TOWN + random_operation(rng)
    path = write(folder, text)
    network = Network.from_inp(path)
    junctions = network.junction_count
    factors = rng.lognormal(0, demand_error) * rng.lognormal(0, demand_error, junctions)
    try:
        truth = true_run(path, 23 * HOUR, HOUR, demand_factors=factors)
    except ArithmeticError:
        return None
    if (truth.heads - network.elevations).min() < -1e-3:
        return None
    index = pd.Index(truth.times, name="time_s")
    heads = pd.DataFrame(truth.heads, index, network.node_names)
    customers = sorted({network.node_names[each.junction] for each in network.categories if each.base > 0})
    tables = {"measured_heads": heads[customers]}
    if network.pumps and rng.random() < 0.7:
        tables["measured_flows"] = pd.DataFrame(truth.flows, index, network.link_names)[network.pump_names]
    if network.tanks and rng.random() < 0.7:
        levels = (heads - network.elevations)[network.tank_names]
        tables["measured_levels"] = levels + rng.normal(0, gauge_error, levels.shape)
    first = rng.choice([0, 0, 5])
    missing = rng.choice([0, 0, 0.2])
    tables = {name: table.mask(rng.random(table.shape) < missing)[first:] for name, table in tables.items()}
    return OperatedCase(network, Truth(*(part[first:] for part in truth)), tables)
