"""A network's state at time zero, after the patterns and controls that act then. Rules first act later."""

from dataclasses import replace

from pignn_lightning.hydraulics.conditions import LEVEL_MARGIN, Conditions
from pignn_lightning.hydraulics.pressure_controls import switched_by_pressure
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY, Action, Control


def at_time_zero(network: Network) -> Network:
    """Apply the controls of time zero to a network as it was read. Our own solution decides those on pressure."""
    current = before_solving(network)
    notes = network.notes
    if network.pressure_controls:
        _, switched, cycling = switched_by_pressure(
            current, Conditions.of(current), lambda conditions, _: solve_conditions(current, conditions)
        )
        current = current.after(_actions_to(current, switched))
        if len(cycling):
            notes += ("The controls on pressure keep switching at time zero, so the links' state then is arbitrary.",)
    switchable = sorted({*network.operation.links, *(pump.link for pump in network.pumps)})
    undo = tuple(network.state_of(link) for link in switchable if network.state_of(link) != current.state_of(link))
    operation = replace(network.operation, undo=undo)
    return replace(current, operation=operation, notes=notes, controlled_links=operation.links)


def before_solving(network: Network, pattern_time: int = 0) -> Network:
    """Return the network as its file gives it, after its pumps' patterns and the controls that need no
    solution to act.
    """
    patterned = [pump for pump in network.pumps if pump.pattern is not None]
    speeds = [network.setting_action(p.link, float(network.pattern_at(p.pattern, pattern_time))) for p in patterned]
    return network.after(speeds + [each.action for each in network.operation.controls if _acts(network, each)])


def _actions_to(network: Network, switched: Conditions) -> list[Action]:
    """Return the actions that put the links under controls on pressure into the state of one sample."""
    values = switched.pump_speeds[0].tolist() + switched.valve_settings[0].tolist()
    settings = dict(zip(network.adjustable_links, values, strict=True))
    controlled = {control.action.link for control in network.pressure_controls}
    return [Action(link, int(switched.statuses[0, link]), settings.get(link)) for link in controlled]


def _acts(network: Network, control: Control) -> bool:
    if control.node < 0:
        return control.value == (0 if control.trigger == "time" else network.times.clock_start % DAY)
    if control.node < network.junction_count:
        return False
    levels = [tank.level for tank in network.tanks if tank.node == control.node]
    if not levels:  # EPANET compares volumes, and a reservoir's is the same at every level
        return True
    excess = levels[0] - control.value
    return (excess if control.trigger == "below" else -excess) <= LEVEL_MARGIN
