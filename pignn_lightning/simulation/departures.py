"""Where a run differs from EPANET 2.3.5's on purpose. docs/engineering/simulate.md gives the reasons."""

from pignn_lightning.errors import listing
from pignn_lightning.network.elements import ACTIVE
from pignn_lightning.network.network import Network


def departures(network: Network, duration: int, emptied: bool) -> list[str]:
    """Return a note for each departure that bears on this run. `emptied` says whether a tank ran empty in it."""
    notes = _of_controls(network) + _of_rules(network) + _of_times(network, duration)
    if emptied:
        notes.append(
            "A tank runs empty, and then gives no more water. EPANET can go on drawing from it until the step ends, "
            "so its results may differ from then on."
        )
    return notes


def _of_controls(network: Network) -> list[str]:
    notes = []
    general = {valve.link for valve in network.valves if valve.kind == "GPV"}
    disabled = [each.name for each in network.operation.disabled_controls if 0 <= each.node < network.junction_count]
    if disabled:
        notes.append(
            f"Control {listing(disabled)} is disabled, and does not act. EPANET lets a disabled control on a "
            "junction's pressure act all the same."
        )
    on_general = [control.name for control in network.pressure_controls if control.action.link in general]
    if on_general:
        notes.append(
            f"Control {listing(on_general)} switches a general purpose valve by a junction's pressure. EPANET ignores "
            "such a control."
        )
    return notes


def _of_rules(network: Network) -> list[str]:
    rules = network.operation.rules
    actions = [action for rule in rules for action in (*rule.then, *rule.otherwise)]
    given_setting = {action.link for action in actions if action.status == ACTIVE}
    watched = {clause.index for rule in rules for clause in rule.clauses if clause.quantity == "status"}
    valves = [valve.link for valve in network.valves if valve.kind in ("TCV", "PBV", "PCV")]
    names = [network.link_names[link] for link in valves if link in given_setting & watched]
    if names:
        return [
            f"A rule tests the status of valve {listing(names)}, which is active whenever it follows a setting. "
            "EPANET calls it open if it was fixed closed or open until a rule gave it one."
        ]
    return []


def _of_times(network: Network, duration: int) -> list[str]:
    notes = []
    times = network.times
    if network.pumps and not duration:
        notes.append("The duration is zero, so energy and cost are those of a day spent in the state of time zero.")
    if network.pumps and duration % times.report_step and duration % times.pattern_step:
        notes.append(
            "The last step ends with the duration. EPANET takes it in full, and so may count more energy and cost."
        )
    if times.report_start <= duration and times.report_start % times.report_step:
        notes.append(
            "The report start is not a multiple of the report step, so a step ends at each report time. EPANET "
            "reports the state of its next step in its place."
        )
    return notes
