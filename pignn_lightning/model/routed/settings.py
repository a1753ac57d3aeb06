"""The numbers of the routed rule. Stored weights were trained with them, so a change calls for new weights."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoutedSettings:
    """These numbers have no units.

    The part, the momentum and the softening were the best of those tried for the untrained rule, on synthetic networks
    and on ky1, ky2, ky4, ky7, ky13 and exnet-3 made into pipes. The rest were chosen by judgement.
    """

    part: float = 1.3  # A pool hands on this share of its surplus in a hop. Under 1 + momentum, the hops are stable.
    #: f1's factor on the part is raised to this power. It is 1 / output_bound, so the factor is from 1 / e to e.
    part_power: float = 1 / 3
    momentum: float = 0.6  # This is Polyak's momentum in the hops.
    softening: float = 0.25  # the share of its gap to f2's flow that is added to a flow where its slope is taken
    least_flow: float = 1e-6  # the share of the flow scale that is added as well, so that no slope is zero
    #: Under this squared sine of the angle to the last step, rounding hides a turn, so the step shrinks.
    least_sine_squared: float = 1e-9
    output_bound: float = 3.0  # This bounds f1's outputs. Without a bound, training can diverge.
    log_scale: float = 0.25  # brings the logarithm of a ratio to about the size of the other features
    log_limit: float = 16.0  # This bounds such a logarithm, for a closed pipe or a flow of zero.


ROUTING = RoutedSettings()
