"""The projected rule's inputs to f1. They are dimensionless, and the same for either direction of a link."""

import torch
from torch import Tensor

from pignn_lightning.model.kernels import features as kernel
from pignn_lightning.model.kernels.twins import faster_on_cpu
from pignn_lightning.model.settings import NODE_FEATURES, PROJECTED, TINY


def node_features(demands: Tensor, nodes: int, scale: Tensor) -> Tensor:
    """Return, as [nodes, 2, samples], asinh(d / d̄), and whether the head is fixed."""
    features = demands.new_zeros(nodes, NODE_FEATURES, demands.shape[1], dtype=torch.float32)
    features[: len(demands), 0] = torch.asinh((demands.detach() / scale).float())
    features[len(demands) :, 1] = 1
    return features


@faster_on_cpu(kernel.edge_features)
def edge_features(
    flows: Tensor,  # q̂; this and the next five are [links, samples]
    flows_f2: Tensor,  # q̃
    residual: Tensor,  # u
    previous: Tensor,  # the last step
    stiffness: Tensor,  # w / g: how much stiffer the link is now than its weight assumes
    per_root_weight: Tensor,  # 1 / √w
    scale: Tensor,  # d̄, [1, samples]
) -> tuple[Tensor, Tensor]:
    """Return the float32 features [links, 8, samples], and log c [1, samples].

    The first feature is ℓ.
    """

    def unit(values: Tensor) -> Tensor:
        values = values * per_root_weight
        return values / (values.square().mean(dim=0).sqrt() + TINY)

    gain = -torch.log(stiffness)
    centre = gain.mean(dim=0, keepdim=True)
    size = flows.abs() + PROJECTED.softening * scale
    error = residual.abs()
    direction = unit(residual)
    gap = (flows_f2 - flows).abs() / (error + PROJECTED.softening * error.mean(dim=0) + TINY)
    features = [
        gain - centre,
        torch.log(size / scale) / PROJECTED.log_feature_divisor,
        torch.asinh(direction.abs()),
        torch.asinh(direction * unit(previous)),
        torch.asinh(direction * flows.sign()),
        torch.asinh((error / (stiffness * size)).clamp(max=PROJECTED.ratio_cap)),
        torch.asinh(gap.clamp(max=PROJECTED.ratio_cap)) / PROJECTED.log_feature_divisor,
        torch.ones_like(flows),
    ]
    return torch.stack(features, dim=1).float(), centre
