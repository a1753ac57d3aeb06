"""The default model: the file's state, a linear regression, and a learned correction."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pignn_lightning.sensors.belief import Belief, SensorModel, check_sizes
from pignn_lightning.sensors.layout import Layout, Observations
from pignn_lightning.sensors.linear import Regression
from pignn_lightning.sensors.scenarios import Samples


class Gated(nn.Module):
    """x + W₃ (silu(W₁ x̂) · W₂ x̂), where x̂ is x normalised. The product lets one input scale the effect of another."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.inner, self.outer = nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        gate, value = self.inner(self.norm(hidden)).chunk(2, dim=1)
        return hidden + self.outer(silu(gate) * value)


class Corrected(SensorModel):
    whitening: Tensor
    errors: Tensor

    def __init__(self, layout: Layout, width: int = 128, depth: int = 3) -> None:
        super().__init__(layout)
        check_sizes(width, depth)
        sensors, junctions = len(layout.sensors), layout.network.junction_count
        self.regression = Regression(layout)
        self.register_buffer("whitening", torch.eye(sensors))
        self.register_buffer("errors", torch.ones(junctions))
        inputs = self.regression.context_width + 3 * sensors
        self.layers = nn.Sequential(nn.Linear(inputs, width), *(Gated(width) for _ in range(depth)))
        self.sizes = [junctions, junctions, len(self.leak_mask), 1]
        self.output = nn.Linear(width, sum(self.sizes))
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def fit(self, samples: Samples) -> None:
        self.regression.fit(samples)
        values, vectors = torch.linalg.eigh(self.regression.precision)
        self.whitening.copy_(vectors * values.sqrt() @ vectors.T)
        self.errors.copy_((self.regression(samples.seen) - samples.junction_heads).abs().mean(dim=0) + 1e-4)

    def forward(self, seen: Observations) -> Belief:
        features = self.regression.features(seen)
        white = features.surprises @ self.whitening
        inputs = torch.cat([features.context, features.surprises.asinh(), white.asinh(), features.missing], dim=1)
        change, spreads, leaks, scale = self.output(self.layers(inputs)).split(self.sizes, dim=1)
        heads = self.regression.heads(seen, features) + change * self.errors * scale.exp()
        return self.belief(heads, spreads + self.errors.log(), leaks)
