"""Link laws: head loss φ(q) as a rising function of flow, in m and m³/s.

Parameters are [links, samples] or [links, 1], and flows are [links, samples].
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.kernels import buffers, functions
from pignn_lightning.hydraulics.kernels.lanes import WIDTH
from pignn_lightning.hydraulics.settings import REGULARISATION


def power(base: Tensor, exponent: Tensor | float) -> Tensor:
    """Raise a positive base to a power. Both branches are several times faster than `torch.pow` on the CPU."""
    if isinstance(exponent, Tensor) or base.requires_grad or base.numel() % WIDTH or not buffers.compiled(base):
        return torch.exp(torch.log(base) * exponent)
    result = torch.empty_like(base, memory_format=torch.contiguous_format)
    functions.powers(base.contiguous().numpy().reshape(-1, WIDTH), exponent, result.numpy().reshape(-1, WIDTH))
    return result


class Law(ABC):
    @abstractmethod
    def evaluate(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        """Return φ(q) and φ′(q)."""

    def weights(self, typical: Tensor) -> Tensor:
        """Return the projection's weight w: roughly the flow that one more metre of head would drive."""
        return 1 / self.evaluate(typical)[1]

    def invert(self, drops: Tensor, flows: Tensor) -> Tensor:
        """Return the flow q̃ that the head drops imply (eq. 8); equal to `flows` where those obey the law."""
        losses, slopes = self.evaluate(flows)
        return flows + (drops - losses) / (slopes.detach() + 1 / REGULARISATION.max_conductance)


@dataclass(frozen=True)
class PowerLaw(Law):
    """The law φ = r q|q|^(n−1) + m q|q| − gain. The first term is never less than `floor` times the flow."""

    resistance: Tensor
    exponent: Tensor | float
    floor: Tensor | float
    minor: Tensor | None = None
    gain: Tensor | None = None

    def friction(self, size: Tensor) -> tuple[Tensor, Tensor]:
        """Return friction loss per unit flow, and its slope."""
        ratio = self.resistance * power(size, self.exponent - 1)
        return ratio, self.exponent * ratio

    def evaluate(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        size = flows.abs().clamp(min=c.TINY_FLOW)
        ratio, slopes = self.friction(size)
        slopes = torch.where(ratio < self.floor, self.floor, slopes)
        ratio = ratio.clamp(min=self.floor)  # type: ignore[arg-type]
        if self.minor is not None:
            minor = self.minor * size
            ratio = ratio + minor
            slopes = slopes + 2 * minor
        return ratio * flows if self.gain is None else ratio * flows - self.gain, slopes


@dataclass(frozen=True)
class Conduit(PowerLaw):
    """A pipe under Hazen-Williams or Chezy-Manning (eq. 4), or an outlet."""

    def _total_resistance(self, flows: Tensor) -> Tensor:
        """Return the r of a pure power law that has the same loss at these flows."""
        if self.minor is None:
            return self.resistance
        return self.resistance + self.minor * power(flows.abs().clamp(min=c.TINY_FLOW), 2 - self.exponent)

    def weights(self, typical: Tensor) -> Tensor:
        return power(self._total_resistance(typical), -1 / self.exponent)

    def invert(self, drops: Tensor, flows: Tensor) -> Tensor:
        # The floor does the work of the paper's ζ: it keeps the derivative finite at zero.
        resistance = self._total_resistance(flows)
        size = drops.abs().clamp(min=c.TINY_FLOW)
        ratio = size * power(resistance / size, 1 / self.exponent)
        return drops / ratio.clamp(min=self.floor)  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class DarcyPipe(Conduit):
    """The Darcy-Weisbach law φ = f r q|q| + m q|q|.

    The factor f is 64/Re, Swamee and Jain's above Re 4000, and between them a cubic that joins the two smoothly.

    Laminar flow is linear, and its loss per unit flow is the `floor`.
    """

    reynolds: Tensor  # the Reynolds number per unit flow
    relative_roughness: Tensor

    def friction(self, size: Tensor) -> tuple[Tensor, Tensor]:
        reynolds = self.reynolds * size
        viscous = c.SWAMEE_JAIN * power(reynolds.clamp(min=c.TURBULENT), -c.SWAMEE_JAIN_POWER)
        inner = self.relative_roughness / c.SWAMEE_JAIN_DIVISOR + viscous
        logarithm = torch.log(inner)
        rough = c.LN10_SQUARED_QUARTER / logarithm**2
        rough_trend = 2 * c.SWAMEE_JAIN_POWER * rough * viscous / (inner * logarithm)  # Re · df/dRe
        t = (reynolds / c.LAMINAR - 1).clamp(0, 1)
        rise = rough - c.LAMINAR_LIMIT
        end = rough_trend / 2
        square = 3 * rise + 2 * c.LAMINAR_LIMIT - end
        cube = end - 2 * rise - c.LAMINAR_LIMIT
        joined = c.LAMINAR_LIMIT + t * (t * (square + t * cube) - c.LAMINAR_LIMIT)  # `rough` from t = 1 on
        joined_trend = (1 + t) * (t * (2 * square + 3 * t * cube) - c.LAMINAR_LIMIT)
        slow = reynolds < c.LAMINAR
        ratio = torch.where(slow, self.floor, self.resistance * joined * size)
        return ratio, torch.where(slow, self.floor, 2 * ratio + self.resistance * joined_trend * size)

    def _total_resistance(self, flows: Tensor) -> Tensor:
        size = flows.abs().clamp(min=c.TINY_FLOW)
        resistance = self.friction(size)[0] / size
        return resistance if self.minor is None else resistance + self.minor


@dataclass(frozen=True, kw_only=True)
class Breaker(PowerLaw):
    """A PBV: it loses its setting, in either direction, unless its minor loss is greater."""

    setting: Tensor  # 0 where it is not active

    def evaluate(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        losses, slopes = super().evaluate(flows)
        forced = losses.abs() < self.setting
        return torch.where(forced, self.setting + self.floor * flows, losses), torch.where(forced, self.floor, slopes)


@dataclass(frozen=True)
class ConstantPower(Law):
    """A pump with φ = −power / q, continued in a line below the flow `least`, where it counts as closed."""

    power: Tensor  # head times flow
    least: Tensor

    def evaluate(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        running = torch.maximum(flows, self.least)
        slopes = self.power / running**2
        return slopes * (flows - running) - self.power / running, slopes


@dataclass(frozen=True)
class Polyline(Law):
    """Straight segments, the outer ones extended: a pump's curve at a speed or, with none, a GPV's loss."""

    knots: Tensor  # [links, segments − 1]: flows where segments meet, padded with ∞
    intercepts: Tensor  # [links, segments]
    slopes: Tensor  # [links, segments]
    speed: Tensor | None = None

    def pieces(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the intercepts and slopes of the segments in which these positions lie."""
        segment = torch.searchsorted(self.knots, position.detach().nan_to_num().contiguous())
        return self.intercepts.gather(1, segment), self.slopes.gather(1, segment)

    def evaluate(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        intercepts, slopes = self.pieces(flows.abs() if self.speed is None else flows / self.speed)
        if self.speed is None:
            # At zero flow the loss is the forward one, and a steep ramp just below joins it to the reverse one.
            side = 1 + (flows + c.JUMP_WIDTH) * (2 / c.JUMP_WIDTH)
            ramp = (side.abs() < 1) * intercepts.clamp(min=0) * (2 / c.JUMP_WIDTH)
            return intercepts * side.clamp(-1, 1) + slopes * flows, slopes + ramp
        return (intercepts * self.speed + slopes * flows) * self.speed, slopes * self.speed


class Combined(Law):
    """Several laws, each for its own links."""

    def __init__(self, parts: list[tuple[Tensor, Law]]) -> None:
        self.parts = parts
        self.order = torch.cat([links for links, _ in parts]).argsort()

    def _join(self, pieces: list[Tensor]) -> Tensor:
        samples = max(piece.shape[1] for piece in pieces)
        return torch.cat([piece.expand(-1, samples) for piece in pieces]).index_select(0, self.order)

    def evaluate(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        results = [law.evaluate(flows.index_select(0, links)) for links, law in self.parts]
        return self._join([losses for losses, _ in results]), self._join([slopes for _, slopes in results])

    def weights(self, typical: Tensor) -> Tensor:
        return self._join([law.weights(typical.index_select(0, links)) for links, law in self.parts])

    def invert(self, drops: Tensor, flows: Tensor) -> Tensor:
        return self._join(
            [law.invert(drops.index_select(0, links), flows.index_select(0, links)) for links, law in self.parts]
        )
