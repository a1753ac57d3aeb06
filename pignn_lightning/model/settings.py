"""The numbers of the update rules that no config sets. The kernels and their PyTorch twins both read them.

Unless its comment gives another origin, each was set by hand while its rule was developed, and no search tuned it.
Stored weights were trained with these values, so a change calls for new weights.
"""

from dataclasses import dataclass

NODE_FEATURES = 2  # that f1 reads in the projected rule
EDGE_FEATURES = 8
TINY = 1e-150  # keeps a divisor from zero; its square is still a normal float64
LEAST_SCALE = 1e-12  # m³/s; keeps the flow scale d̄ from zero in a network with no demand


@dataclass(frozen=True)
class ProjectedSettings:
    """The projected rule has these settings from either start. None has a unit."""

    scale_flow_share: float = 0.01  # of the mean flow, which d̄ has besides the mean demand
    softening: float = 1e-3  # the share of a typical value that is added to one that may be zero
    ratio_cap: float = 1e15  # of a feature that is a ratio; it follows from its square having to fit in float32
    log_feature_divisor: float = 3  # brings two logarithmic features to about the size of the others
    gain_limit: float = 8.0  # of the logarithm of a link's gain
    length_limit: float = 1e4  # of a step; only a direction of rounding noise reaches it, whose gradient would explode
    least_sine_squared: float = 1e-12  # of the angle to the last step, under which conjugate gradients restart


@dataclass(frozen=True)
class ColdStartSettings:
    small_step: float = 0.005  # modes are revised once a step moves less than this share of the flow
    revise_after: int = 6  # iterations since modes last changed, after which they are revised whatever the step


@dataclass(frozen=True)
class WarmStartSettings:
    small_step: float = 0.02  # modes are revised once a step moves less than this share of the flow
    revise_every: int = 3  # iterations, after which modes are revised whatever the step
    renew_every: int = 6  # iterations, after which the weights w are taken from the slopes again
    least_flow: float = 1e-4  # of d̄; a link with less takes its slope there, or it would conduct without limit
    own_tolerance: float = 1e-8  # of the residual, in the search for a network's own state
    own_iterations: int = 200  # the most that this search takes
    check_within: float = 4.0  # tolerances; the kernel works the residual out only once u is this small


@dataclass(frozen=True)
class RuleSettings:
    """Every rule shares these settings."""

    iterations: int = 20  # K, as in the paper's Table 3
    tolerance: float = 1e-6  # of the residual, under which a model's answer counts as converged
    closed_link_penalty: float = 1e6  # m; it exceeds any head, so f2 crosses such a link only as a last resort
    least_loss: float = 1e-10  # under this, a sample's loss is mostly rounding, and should not steer training
    first_check: int = 8  # the iteration at which a rule without a kernel is first checked for convergence
    check_every: int = 2  # iterations; a check costs about a quarter of one


PROJECTED = ProjectedSettings()
COLD = ColdStartSettings()
WARM = WarmStartSettings()
RULES = RuleSettings()
