"""The numbers of the update rules that no config sets. The kernels and their PyTorch twins both read them.

Unless its comment gives another origin, each was set by hand while its rule was developed, and no search tuned it.
Stored weights were trained with these values, so a change calls for new weights.
"""

from dataclasses import dataclass

NODE_FEATURES = 2  # In the projected rule, f1 reads this many features of each node.
EDGE_FEATURES = 8
TINY = 1e-150  # keeps a divisor from zero; its square is still a normal float64
LEAST_SCALE = 1e-12  # m³/s; keeps the flow scale d̄ from zero in a network with no demand


@dataclass(frozen=True)
class ProjectedSettings:
    """The projected rule has these settings from either start. None has a unit."""

    scale_flow_share: float = 0.01  # The flow scale d̄ is the mean demand plus this share of the mean flow.
    softening: float = 1e-3  # the share of a typical value that is added to one that may be zero
    ratio_cap: float = 1e15  # This caps a feature that is a ratio, since its square has to fit in float32.
    log_feature_divisor: float = 3  # brings two logarithmic features to about the size of the others
    gain_limit: float = 8.0  # This bounds the logarithm of a link's gain.
    #: This bounds a step's length. Only a direction of rounding noise reaches it, whose gradient would explode.
    length_limit: float = 1e4
    #: Conjugate gradients restart if the angle to the last step has a smaller squared sine.
    least_sine_squared: float = 1e-12


@dataclass(frozen=True)
class ColdStartSettings:
    small_step: float = 0.005  # modes are revised once a step moves less than this share of the flow
    revise_after: int = 6  # Modes are revised whatever the step once they have not changed for this many iterations.


@dataclass(frozen=True)
class WarmStartSettings:
    small_step: float = 0.02  # modes are revised once a step moves less than this share of the flow
    revise_every: int = 3  # Modes are revised after this many iterations, whatever the step.
    renew_every: int = 6  # The weights w are taken from the slopes again after this many iterations.
    #: A link with less than this share of d̄ takes its slope there, or it would conduct without limit.
    least_flow: float = 1e-4
    own_tolerance: float = 1e-8  # The search for a network's own state ends at this residual.
    own_iterations: int = 200  # The search for a network's own state takes at most this many iterations.
    check_within: float = 4.0  # The kernel works the residual out only once u is within this many tolerances.


@dataclass(frozen=True)
class RuleSettings:
    """Every rule shares these settings."""

    iterations: int = 20  # K, as in the paper's Table 3
    tolerance: float = 1e-6  # A model's answer counts as converged if its residual is under this.
    closed_link_penalty: float = 1e6  # m; it exceeds any head, so f2 crosses such a link only as a last resort
    least_loss: float = 1e-10  # under this, a sample's loss is mostly rounding, and should not steer training
    first_check: int = 8  # the iteration at which a rule without a kernel is first checked for convergence
    check_every: int = 2  # Later checks are this many iterations apart, as each costs about a quarter of one.


PROJECTED = ProjectedSettings()
COLD = ColdStartSettings()
WARM = WarmStartSettings()
RULES = RuleSettings()
