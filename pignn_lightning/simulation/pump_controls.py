"""The speeds and settings that a file's controls and rules give."""

import numpy as np

from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action
from pignn_lightning.network.pump_speeds import FULL_SPEED, speed_of_action


def actions_of(network: Network) -> list[Action]:
    """Return those of the controls, and then those of the rules."""
    actions = [control.action for control in network.operation.controls]
    return actions + [action for rule in network.operation.rules for action in (*rule.then, *rule.otherwise)]


def setting_of(network: Network, action: Action) -> float | None:
    """Return the speed or setting that an action of the file gives. To open or close a pump is to give it a speed."""
    return speed_of_action(action) if network.is_pump[action.link] else action.setting


def adjusted_links(network: Network) -> set[int]:
    """Return the links whose speed or setting changes through time, in a way that their status does not tell."""
    speeds = {pump.link: pump.speed for pump in network.pumps}
    adjusted = {pump.link for pump in network.pumps if pump.pattern}
    for action in actions_of(network):
        if action.link in speeds:
            is_adjusted = not {speeds[action.link], setting_of(network, action)} <= {0.0, FULL_SPEED}
        else:
            is_adjusted = action.setting is not None
        if is_adjusted:
            adjusted.add(action.link)
    return adjusted


def starting_speeds(network: Network, levels: Array) -> Array:
    """Return the speeds [rows, pumps] at which the file would start its pumps, given the levels [rows, tanks].

    Of the controls on levels that start a pump, the nearest to acting counts. Failing those, the first control or rule
    that starts it counts. A pump that nothing starts has full speed.
    """
    pumps = {pump.link: number for number, pump in enumerate(network.pumps)}
    tanks = {tank.node: number for number, tank in enumerate(network.tanks)}
    speeds = np.full((len(levels), len(pumps)), FULL_SPEED)
    for action in reversed(actions_of(network)):
        if action.link in pumps and action.status != CLOSED:
            speeds[:, pumps[action.link]] = setting_of(network, action)
    least_distances = np.full(speeds.shape, np.inf)
    for control in network.operation.controls:
        action = control.action
        if action.link in pumps and action.status != CLOSED and control.node in tanks:
            pump = pumps[action.link]
            excess = levels[:, tanks[control.node]] - control.value
            distances = (excess if control.trigger == "below" else -excess).clip(min=0.0)
            nearest = distances <= least_distances[:, pump]
            speeds[nearest, pump] = setting_of(network, action)
            least_distances[nearest, pump] = distances[nearest]
    return speeds
