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
    """Those of the projected rule from either start. None has a unit."""

    scale_flow_share: float = 0.01  # of the mean flow, which d̄ has besides the mean demand
    softening: float = 1e-3  # the share of a typical value that is added to one that may be zero
    ratio_cap: float = 1e15  # of a feature that is a ratio; it follows from its square having to fit in float32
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
    demand_scaling: tuple[float, float] = (0.1, 10)  # the limits of the factor on the start's flows, as in the solver
    own_tolerance: float = 1e-8  # of the residual, in the search for a network's own state
    own_iterations: int = 200  # the most that this search takes
    check_within: float = 4.0  # tolerances; the kernel works the residual out only once u is this small


@dataclass(frozen=True)
class RuleSettings:
    """Those that every rule shares."""

    toll: float = 1e6  # m; it exceeds any real head, so f2 crosses a closed link only if there is no other way
    least_loss: float = 1e-10  # under this, a sample's loss is mostly rounding, and should not steer training
    first_check: int = 8  # the iteration at which a rule without a kernel is first checked for convergence
    check_every: int = 2  # iterations; a check costs about a quarter of one


PROJECTED = ProjectedSettings()
COLD = ColdStartSettings()
WARM = WarmStartSettings()
RULES = RuleSettings()
