"""What pumping takes and costs, as EPANET works it out: each step's power holds until the next."""

import torch
from torch import Tensor

from pignn_lightning.hydraulics.constants import FLOW_MARGIN
from pignn_lightning.hydraulics.curves import last_flow, lift_per_watt
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.network.elements import Curve
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import DAY, HOUR

_SPEED_EXPONENT = -0.1  # Sarbu and Borza (1998) scale a pump's inefficiency by its relative speed to this power
_LEAST_EFFICIENCY = 0.01  # EPANET takes no pump's efficiency to be lower.


def _efficiency(curve: Curve, flows: Tensor, speeds: Tensor) -> Tensor:
    """Return a pump's efficiency. As in EPANET, it is read at full speed and adjusted by Sarbu and Borza's formula."""
    speeds = torch.where(speeds > 0, speeds, 1.0)
    xs, ys = flows.new_tensor([*curve, (curve[-1][0] + 1, curve[-1][1])]).T.contiguous()
    flows = (flows / speeds).clamp(curve[0][0], curve[-1][0])
    piece = torch.searchsorted(xs, flows.detach().contiguous(), right=True).clamp(1, len(xs) - 1)
    share = ys[piece - 1] + (flows - xs[piece - 1]) * (ys[piece] - ys[piece - 1]) / (xs[piece] - xs[piece - 1])
    return (1 - (1 - share) * speeds**_SPEED_EXPONENT).clamp(_LEAST_EFFICIENCY, 1)


class Meter:
    """The running totals of energy and cost for each scenario and pump, on the CPU.

    A run with no duration counts as a day in its one state.
    """

    def __init__(self, network: Network, scenarios: int, duration: int) -> None:
        self.network = network
        self.duration = duration
        self.energy = self.costs = self.past_curve = torch.zeros(scenarios, len(network.pumps), dtype=torch.float64)
        self.peak = self.energy.new_zeros(scenarios)  # kW, of all pumps together

    def add(
        self, scenarios: Array, seconds: Tensor, flows: Tensor, gains: Tensor, speeds: Tensor, price_factors: Tensor
    ) -> None:
        """Add some steps to the totals, given each step's scenario and length, and the fields of `Pumping`."""
        network = self.network
        pumps = self.network.pumps
        tariff = self.network.operation.tariff
        if not pumps:
            return
        if not self.duration:
            seconds = torch.full_like(seconds, DAY)
        shares = [
            _efficiency(pump.efficiency, flows[:, i], speeds[:, i])
            if pump.efficiency
            else torch.full_like(seconds, min(max(tariff.efficiency, _LEAST_EFFICIENCY), 1))
            for i, pump in enumerate(pumps)
        ]
        kilowatts = (flows * gains).abs().nan_to_num(0, 0) / torch.stack(shares, dim=1)
        kilowatts = kilowatts * (tariff.specific_gravity / lift_per_watt(network) / 1000)
        energy = kilowatts * (seconds / HOUR)[:, None]
        prices = price_factors * flows.new_tensor([pump.price or tariff.price for pump in pumps])
        most = speeds.detach() * flows.new_tensor([last_flow(pump) for pump in pumps]) + FLOW_MARGIN
        owners = torch.tensor(scenarios)
        self.energy = self.energy.index_add(0, owners, energy)
        self.costs = self.costs.index_add(0, owners, energy * prices)
        self.past_curve = self.past_curve.index_add(0, owners, (flows.detach() > most).double())
        self.peak = self.peak.scatter_reduce(0, owners, torch.where(seconds > 0, kilowatts.sum(dim=1), 0.0), "amax")
