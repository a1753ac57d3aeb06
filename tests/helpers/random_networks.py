"""Random networks with every element, for property tests."""

from dataclasses import replace

import numpy as np

from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.network.elements import CLOSED, Leak, PressureDemand, Valve


def drawn(seed):
    rng = np.random.default_rng(seed)
    network = synthetic_network(seed, (6, 40), elements=1.0)
    valves = [
        Valve(v.link, "PCV", rng.uniform(5, 100), ((0, 0), (100, 1))) if v.kind == "TCV" and seed % 2 else v
        for v in network.valves
    ]
    size = np.abs(network.demands).mean()
    network = replace(
        network,
        valves=tuple(valves),
        headloss="H-W",
        roughness=rng.uniform(80, 140, len(network.link_names)) * network.is_pipe,
        minor_losses=np.where(
            np.isin(np.arange(len(network.link_names)), [v.link for v in valves if v.kind == "PCV"]),
            3,
            network.minor_losses,
        ),
        leaks=(Leak(0, size / 8), Leak(1, size / 200, 1.5)) * (seed % 3 == 0),
        pressure_driven=bool(rng.integers(2)),
        pressure_demand=PressureDemand(2, 30, 0.5),
        own_pressure_demand={2: PressureDemand(0, 60, 1.0)},
    )
    statuses = np.tile(network.statuses, (6, 1))
    statuses[rng.random(statuses.shape) < np.arange(6)[:, None] / 60] = CLOSED
    limits = np.array([(tank.minimum, tank.maximum, 3.0) for tank in network.tanks]).reshape(-1, 3)
    return network, {
        "demands": network.demands * rng.uniform(0.3, 2, (6, network.junction_count)),
        "statuses": statuses,
        "tank_levels": limits[np.arange(len(limits)), rng.integers(3, size=(6, len(limits)))],
        "pump_speeds": rng.uniform(0.8, 1.2, (6, len(network.pumps))),
        "valve_settings": network.valve_settings * rng.uniform(0.9, 1.0, (6, len(network.valves))),
    }
