"""The default model: the file's state, a linear regression, and a learned correction. Also its twin without physics."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pignn_lightning.sensors.belief import Belief, SensorModel, check_sizes, head_scales
from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.regression import Regression
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.sensors.settings import CORRECTION, LEAST_DIVISOR


class Gated(nn.Module):
    """This block computes x + W₃ (silu(W₁ x̂) · W₂ x̂), where x̂ is x normalised.

    The product lets one input scale the effect of another.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.inner = nn.Linear(width, 2 * width)
        self.outer = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        gate, value = self.inner(self.norm(hidden)).chunk(2, dim=1)
        return hidden + self.outer(silu(gate) * value)


class Perceptron(nn.Module):
    """This network has gated blocks.

    It gives for each junction a head and a log spread, and a logit for each leak. All start at 0.
    """

    def __init__(self, inputs: int, layout: SensorLayout, width: int, depth: int) -> None:
        super().__init__()
        check_sizes(width, depth)
        junctions = layout.network.junction_count
        links = len(layout.network.link_names)
        self.layers = nn.Sequential(nn.Linear(inputs, width), *(Gated(width) for _ in range(depth)))
        self.gain = nn.Linear(width, 1)  # the logarithm of a factor on all heads of a sample
        self.heads = nn.Linear(width, junctions)
        self.spreads = nn.Linear(width, junctions)
        self.leaks = nn.Linear(width, links + 1)
        for output in (self.gain, self.heads, self.spreads, self.leaks):
            nn.init.zeros_(output.weight)
            nn.init.zeros_(output.bias)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hidden = self.layers(torch.cat(inputs, dim=1))
        gain = self.gain(hidden).clamp(max=CORRECTION.most_log_gain).exp()
        heads = self.heads(hidden) * gain
        spreads = self.spreads(hidden)
        if not self.training:  # in training, a bound would hide the errors that pull such outputs back
            heads = heads.clamp(-CORRECTION.most_correction, CORRECTION.most_correction)
            spreads = spreads.clamp(max=math.log(CORRECTION.most_correction))
        return heads, spreads, self.leaks(hidden)


class Corrected(SensorModel):
    """This model gives the regression's heads, plus a perceptron's correction in units of the regression's usual error.

    The perceptron sees the regression's features, and its innovations whitened, that is, without their correlations. A
    fault shows in those as a pattern that ordinary changes of demand do not make. Untrained, this is the regression.

    Args:
        layout: the network and its sensors.
        width, depth: of the perceptron.
    """

    whitening: Tensor
    errors: Tensor

    def __init__(self, layout: SensorLayout, width: int = 96, depth: int = 4) -> None:
        super().__init__(layout)
        sensors = len(layout.sensors)
        self.regression = Regression(layout)
        self.register_buffer("whitening", torch.eye(sensors))
        self.register_buffer("errors", torch.ones(layout.network.junction_count))
        self.perceptron = Perceptron(self.regression.context_width + 4 * sensors + 1, layout, width, depth)

    def fit(self, samples: SensorSamples) -> None:
        self.regression.fit(samples)
        values, vectors = torch.linalg.eigh(self.regression.precision)
        self.whitening.copy_(vectors * values.sqrt() @ vectors.T)
        self.errors.copy_(head_scales(self.regression(samples.seen), samples))

    def forward(self, seen: Observations) -> Belief:
        features = self.regression.features(seen)
        whitened = features.innovations @ self.whitening
        size = (whitened.square().mean(dim=1, keepdim=True) + CORRECTION.least_innovation**2).sqrt()
        inputs = features.context, features.innovations.asinh(), whitened.asinh(), whitened / size, size.log()
        changes, spreads, leaks = self.perceptron(*inputs, features.missing)
        heads = self.regression.heads(seen, features).addcmul(changes, size * self.errors)
        return self.belief(heads, spreads + size.log() + self.errors.log(), leaks)


class Plain(SensorModel):
    """This model is the same perceptron on the readings and the states alone, with neither the file's state nor a
    regression.
    """

    centres: Tensor
    deviations: Tensor
    means: Tensor
    errors: Tensor

    def __init__(self, layout: SensorLayout, width: int = 96, depth: int = 4) -> None:
        super().__init__(layout)
        for name in ("centres", "deviations"):
            self.register_buffer(name, torch.ones(len(layout.sensors)))
        for name in ("means", "errors"):
            self.register_buffer(name, torch.ones(layout.network.junction_count))
        self.perceptron = Perceptron(2 * (len(layout.sensors) + layout.state_count), layout, width, depth)

    def fit(self, samples: SensorSamples) -> None:
        self.centres.copy_(samples.seen.readings.mean(dim=0))
        self.deviations.copy_(samples.seen.readings.std(dim=0) + LEAST_DIVISOR)
        self.means.copy_(samples.junction_heads.mean(dim=0))
        self.errors.copy_(head_scales(self.means, samples))

    def forward(self, seen: Observations) -> Belief:
        values = torch.cat([(seen.readings - self.centres) / self.deviations, seen.states], dim=1)
        changes, spreads, leaks = self.perceptron(values.nan_to_num(), values.isnan())
        return self.belief(self.means + changes * self.errors, spreads + self.errors.log(), leaks)
