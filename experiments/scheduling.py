"""A worked example: lower the cost of a day's pumping in Net1 by gradient descent, and let EPANET check it."""

import tempfile
from pathlib import Path

import numpy as np
import torch

from experiments.common import Experiment, start
from experiments.through_time import epanet_run
from pignn_lightning import Network, simulate
from pignn_lightning.formats.inp.shipped import file_or_named

#: Net1 has twelve periods of two hours. Power costs three times as much from 8:00 to 20:00.
TARIFF = "[PATTERNS]\ntariff 1 1 1 1 3 3 3 3 3 3 1 1\n[ENERGY]\nGlobal Price 0.1\nGlobal Pattern tariff\n"
LEAST_PRESSURE = 70.0  # m


def cheapest_speeds(network: Network, steps: int) -> torch.Tensor:
    """The cheapest schedule met on the way that keeps the pressure, and ends no lower than the file's controls do."""
    usual = simulate(network)
    speeds = torch.full((12,), 0.95, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([speeds], lr=0.01, betas=(0.7, 0.99))
    best = (torch.inf, speeds.detach().clone())
    for _ in range(steps):
        run = simulate(network, pump_schedules={"9": speeds})
        margins = torch.cat(
            [run.lowest_pressure[0] - LEAST_PRESSURE, run.tank_levels[0, -1] - usual.tank_levels[0, -1]]
        )
        if margins.min() >= 0 and run.cost < best[0]:
            best = run.cost.item(), speeds.detach().clone()
        optimiser.zero_grad()
        (run.cost[0] / usual.cost[0] + 0.2 * (0.3 - margins).relu().square().sum()).backward()
        optimiser.step()
        speeds.data.clamp_(0.5, 1.0)
    return best[1]


def in_epanet(path: Path) -> dict[str, float]:
    run = epanet_run(path)
    return {"cost": run.cost, "final_level": run.levels[-1, 0], "lowest_pressure": np.min(run.pressures[:, 1:9])}


def scheduling(experiment: Experiment) -> None:
    """Choose the pump's speed in each period, and run the file's own controls and the new schedule in EPANET."""
    text = file_or_named(Path("Net1")).read_text().replace("[END]", TARIFF)
    steps = 25 if experiment.quick else 150
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "Net1.inp")
        path.write_text(text)
        before = in_epanet(path)
        speeds = cheapest_speeds(Network.from_inp(path), steps).tolist()
        lines = (line.replace("HEAD 1", "HEAD 1 PATTERN speeds") for line in text.splitlines() if "IF NODE" not in line)
        path.write_text("\n".join([*lines, "[PATTERNS]", f"speeds {' '.join(map(str, speeds))}"]))
        experiment.save(steps=steps, speeds=speeds, before=before, after=in_epanet(path))


if __name__ == "__main__":
    start("scheduling", scheduling)
