"""Controls, rules and tariffs, as EPANET's parser read them."""

from collections.abc import Callable
from typing import Any

from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.project import Project
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import RELATIONS, Action, Clause, Control, Operation, Rule, Tariff

_TRIGGERS = {en.LOWLEVEL: "below", en.HILEVEL: "above", en.TIMER: "time", en.TIMEOFDAY: "clock"}
_STATUSES = {en.R_IS_OPEN: OPEN, en.R_IS_CLOSED: CLOSED, en.R_IS_ACTIVE: ACTIVE}
_OR = 3  # The toolkit has no name for it.


def read_operation(project: Project, network: Network) -> Operation:
    """Read the controls, rules and tariff. Disabled rules are left out, and disabled controls are set apart."""
    handle = project.handle

    def enabled(kind: int, get: Callable[..., int]) -> list[int]:
        return [number for number in range(1, en.getcount(handle, kind) + 1) if get(handle, number)]

    pattern = int(en.getoption(handle, en.GLOBALPATTERN))
    tariff = Tariff(
        efficiency=en.getoption(handle, en.GLOBALEFFIC) / 100,
        price=en.getoption(handle, en.GLOBALPRICE),
        pattern=list(network.patterns)[pattern - 1] if pattern else None,
        demand_charge=en.getoption(handle, en.DEMANDCHARGE),
        specific_gravity=en.getoption(handle, en.SP_GRAVITY),
    )
    controls = (_control(project, network, number) for number in enabled(en.CONTROLCOUNT, en.getcontrolenabled))
    rules = (_rule(project, network, number) for number in enabled(en.RULECOUNT, en.getruleenabled))
    numbers = range(1, en.getcount(handle, en.CONTROLCOUNT) + 1)
    disabled = (_control(project, network, number) for number in numbers if not en.getcontrolenabled(handle, number))
    return Operation(tuple(controls), tuple(rules), tariff, disabled_controls=tuple(disabled))


def _setting_unit(network: Network, link: int) -> float:
    return next((network.units.setting(valve.kind) for valve in network.valves if valve.link == link), 1.0)


def _control(project: Project, network: Network, number: int) -> Control:
    handle = project.handle
    kind, link, setting, node, value = en.getcontrol(handle, number)
    link_kind = en.getlinktype(handle, link)
    link -= 1
    node -= 1
    if link_kind == en.GPV:
        # The toolkit gives the valve's curve in place of the status.
        word = project.section(b"[CONTROLS")[number - 1][2]
        action = Action(link, OPEN if word.upper().startswith(b"OPEN") else CLOSED)
    elif link_kind <= en.PIPE or setting in (en.SET_OPEN, en.SET_CLOSED):
        action = Action(link, OPEN if setting > 0 else CLOSED)
    else:
        action = network.setting_action(link, setting * _setting_unit(network, link))
    if node >= 0:
        value *= network.units.pressure if node < network.junction_count else network.units.length
    return Control(str(number), _TRIGGERS[kind], value, action, node)


def _rule(project: Project, network: Network, number: int) -> Rule:
    handle = project.handle
    clauses, then_count, else_count, priority = en.getrule(handle, number)

    def actions(get: Callable[..., Any], count: int) -> tuple[Action, ...]:
        return tuple(
            Action(link - 1, _STATUSES[status])
            if status in _STATUSES
            else network.setting_action(link - 1, setting * _setting_unit(network, link - 1))
            for link, status, setting in (get(handle, number, i + 1) for i in range(count))
        )

    return Rule(
        project.text(en.getruleID(handle, number)),
        tuple(_clause(network, *en.getpremise(handle, number, i + 1)) for i in range(clauses)),
        actions(en.getthenaction, then_count),
        actions(en.getelseaction, else_count),
        priority,
    )


def _clause(
    network: Network, logic: int, owner: int, index: int, variable: int, relation: int, status: int, value: float
) -> Clause:
    units = network.units
    common = (index - 1, RELATIONS[relation])
    if status in _STATUSES or variable == en.R_STATUS:
        if status not in _STATUSES or owner != en.R_LINK:  # EPANET takes such a clause, and never finds it true.
            return Clause(logic == _OR, "system demand", -1, "=", -1e30)
        return Clause(logic == _OR, "status", *common, _STATUSES[status])
    quantity, unit = {
        en.R_DEMAND: ("system demand" if owner == en.R_SYSTEM else "demand", units.flow),
        en.R_HEAD: ("head", units.length),
        en.R_GRADE: ("head", units.length),
        en.R_LEVEL: ("pressure", units.length),
        en.R_PRESSURE: ("pressure", units.pressure),
        en.R_FLOW: ("flow", units.flow),
        en.R_SETTING: ("setting", _setting_unit(network, index - 1)),
        en.R_TIME: ("time", 1.0),
        en.R_CLOCKTIME: ("clock", 1.0),
        en.R_FILLTIME: ("fill time", 1.0),
        en.R_DRAINTIME: ("drain time", 1.0),
    }[variable]
    return Clause(logic == _OR, quantity, *common, int(value) if quantity in ("time", "clock") else value * unit, unit)
