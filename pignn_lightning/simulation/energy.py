"""What pumping takes and costs, as EPANET works it out: each step's power holds until the next."""

import torch
from torch import Tensor

from pignn_lightning.hydraulics.constants import FLOW_MARGIN
from pignn_lightning.hydraulics.curves import last_flow, lift_per_watt
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.network.elements import Curve
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.simulation.scenarios import Scenarios, Series, values_of
from pignn_lightning.simulation.timeline import Timeline


def pattern_values(network: Network, scenarios: Scenarios, name: str | None, rows: Array, times: Array) -> Tensor:
    """A pattern's factor for each pair of scenario and time."""
    own = scenarios.diameters.new_tensor(network.pattern_at(name, times))
    return series_values(network, scenarios.patterns[name], rows, times, own) if name in scenarios.patterns else own


def series_values(network: Network, series: Series, rows: Array, times: Array, before: Tensor) -> Tensor:
    values = values_of(series)
    rows = rows % len(values)
    if isinstance(series, Timeline):
        columns = (series.times.cpu().numpy()[rows] <= times[:, None]).sum(axis=1) - 1
    else:
        columns = ((times + network.times.pattern_start) // network.times.pattern_step).astype(int) % values.shape[1]
    found = values.flatten()[torch.tensor(rows * values.shape[1] + columns.clip(min=0), device=values.device)]
    return torch.where(torch.tensor(columns >= 0, device=values.device), found, before)


def _efficiency(curve: Curve, flows: Tensor, speeds: Tensor) -> Tensor:
    """Read at the flow of full speed, and adjusted by Sarbu and Borza's formula, as in EPANET."""
    speeds = torch.where(speeds > 0, speeds, 1.0)
    xs, ys = flows.new_tensor([*curve, (curve[-1][0] + 1, curve[-1][1])]).T.contiguous()
    flows = (flows / speeds).clamp(curve[0][0], curve[-1][0])
    piece = torch.searchsorted(xs, flows.detach().contiguous(), right=True).clamp(1, len(xs) - 1)
    share = ys[piece - 1] + (flows - xs[piece - 1]) * (ys[piece] - ys[piece - 1]) / (xs[piece] - xs[piece - 1])
    return (1 - (1 - share) * speeds**-0.1).clamp(0.01, 1)


class Meter:
    """Totals for each scenario and pump. A run with no duration counts as a day in its one state."""

    def __init__(self, network: Network, scenarios: Scenarios, duration: int) -> None:
        self.network, self.scenarios, self.duration = network, scenarios, duration
        self.energy = self.costs = self.past_curve = scenarios.diameters.new_zeros(len(scenarios), len(network.pumps))
        self.peak = self.energy.new_zeros(len(scenarios))  # kW, of all pumps together

    def add(self, steps: Array, flows: Tensor, gains: Tensor, speeds: Tensor, seconds: Tensor | None = None) -> None:
        """Tensors are [steps, pumps]. `seconds` may give the steps' lengths with their gradient."""
        network, tariff = self.network, self.network.operation.tariff
        if not network.pumps:
            return
        scenario = torch.tensor(steps["lane"], device=flows.device)
        seconds = flows.new_tensor(steps["end"] - steps["time"]) if seconds is None else seconds
        if not self.duration:
            seconds = torch.full_like(seconds, DAY)
        shares = [
            _efficiency(pump.efficiency, flows[:, i], speeds[:, i])
            if pump.efficiency
            else torch.full_like(seconds, min(max(tariff.efficiency, 0.01), 1))
            for i, pump in enumerate(network.pumps)
        ]
        names = [pump.price_pattern or tariff.pattern for pump in network.pumps]
        factors = {
            name: pattern_values(network, self.scenarios, name, steps["lane"], steps["time"]) for name in set(names)
        }
        prices = torch.stack([factors[name] for name in names], dim=1)
        prices = prices * prices.new_tensor([pump.price or tariff.price for pump in network.pumps])
        kilowatts = (flows * gains).abs().nan_to_num(0, 0) / torch.stack(shares, dim=1)
        kilowatts = kilowatts * (tariff.specific_gravity / lift_per_watt(network) / 1000)
        energy = kilowatts * (seconds / 3600)[:, None]
        beyond = (
            flows.detach() > speeds.detach() * flows.new_tensor([last_flow(p) for p in network.pumps]) + FLOW_MARGIN
        )
        self.energy, self.costs = (
            self.energy.index_add(0, scenario, energy),
            self.costs.index_add(0, scenario, energy * prices),
        )
        self.past_curve = self.past_curve.index_add(0, scenario, beyond.double())
        self.peak = self.peak.scatter_reduce(0, scenario, kilowatts.sum(dim=1) * (seconds > 0), "amax")
