"""The least head error that any estimator can have, on a network that is simple enough to work it out."""

from dataclasses import replace

import torch
from numpy.random import Generator
from torch import Tensor

from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.scenarios import Variation, draw

_EXPONENT = 1.852  # of Hazen and Williams
_BLOCK, _PICKS = 4096, 2000


def posterior_medians(
    layout: SensorLayout, variation: Variation, readings: Tensor, cases: int, rng: Generator
) -> Tensor:
    """[samples, junctions]: the median of each head given the readings, which has the least mean absolute error.

    The network must have only pipes, one reservoir and no patterns. Every head loss then grows as the same power of the
    total demand. So `cases` are simulated at one total, and each is scaled to fit a sample's readings, and weighted by
    how well it then does and by how likely that scale is.
    """
    network = layout.network
    noise = variation.pressure_noise
    (source,) = network.reservoir_heads.tolist()
    assert network.headloss == "H-W" and not network.elements_beyond_pipes() and not network.minor_losses.any()
    fixed = replace(variation, total_spread=0.0)
    generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
    losses = source - torch.cat([draw(layout, fixed, _BLOCK, rng).junction_heads for _ in range(0, cases, _BLOCK)])
    at_loggers = losses[:, [sensor.index for sensor in layout.sensors]]
    medians = []
    for read in source - readings - torch.tensor([sensor.datum for sensor in layout.sensors]):
        own = at_loggers[:, read.isfinite()]
        read = read[read.isfinite()]
        sizes = own.norm(dim=1)
        scales = (own @ read / sizes**2).clamp(min=1e-3)
        misfits = (own * scales[:, None] - read).square().sum(dim=1) / noise**2
        oddities = (scales.log() / (_EXPONENT * variation.total_spread)) ** 2
        weights = (-(misfits + oddities) / 2 - (sizes * scales).log()).softmax(dim=0)
        picks = torch.multinomial(weights, _PICKS, replacement=True, generator=generator)
        drawn = scales[picks] + noise / sizes[picks] * torch.randn(_PICKS, generator=generator)
        medians.append(source - (losses[picks] * drawn[:, None]).median(dim=0).values)
    return torch.stack(medians)
