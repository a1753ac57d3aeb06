"""The numbers of the routed rule. Stored weights were trained with them, so a change calls for new weights."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoutedSettings:
    """These numbers have no units.

    The part, the momentum and the softening were the best of those tried for the untrained rule, on synthetic networks
    and on ky1, ky2, ky4, ky7, ky13 and exnet-3 made into pipes. The rest were chosen by judgement.
    """

    part: float = 1.3  # of its surplus that a pool hands on in a hop; under 1 + momentum, the hops are stable
    part_power: float = 1 / 3  # of f1's factor on the part; it is 1 / output_bound, so the factor is from 1 / e to e
    momentum: float = 0.6  # of the hops
    softening: float = 0.25  # the share of its gap to f2's flow that is added to a flow where its slope is taken
    least_flow: float = 1e-6  # the share of the flow scale that is added as well, so that no slope is zero
    least_sine_squared: float = 1e-9  # of the angle to the last step, within which rounding hides a turn
    output_bound: float = 3.0  # of f1's outputs; without one, training can diverge
    log_scale: float = 0.25  # brings the logarithm of a ratio to about the size of the other features
    log_limit: float = 16.0  # of such a logarithm, for a closed pipe or a flow of zero


ROUTING = RoutedSettings()
