"""The state of pumps, valves and pipes at time zero, after the patterns and controls that act then."""

import math
from dataclasses import replace
from typing import Any

from epanet import toolkit as en

from pignn_lightning.errors import InputError
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network

_DAY = 86400


def apply_controls(network: Network, handle: Any) -> Network:
    """Switch links as EPANET does before it reports time zero. Rules first act after that."""
    statuses = network.statuses.copy()
    pumps = {pump.link: pump for pump in network.pumps}
    valves = {valve.link: valve for valve in network.valves}

    def switch(link: int, setting: float) -> None:
        named = setting in (en.SET_OPEN, en.SET_CLOSED)
        if link in valves and valves[link].kind != "GPV" and not named:
            factor = network.units.setting(valves[link].kind)
            valves[link], statuses[link] = replace(valves[link], setting=setting * factor), ACTIVE
            return
        statuses[link] = OPEN if setting > 0 else CLOSED
        if link in pumps:
            pumps[link] = replace(pumps[link], speed=float(setting > 0) if named else setting)

    for pump in network.pumps:
        if pump.pattern is not None:
            switch(pump.link, float(network.pattern_at(pump.pattern, 0)))

    controls = _enabled_controls(handle)
    on_pressure = []
    for kind, link, setting, node, level in controls:
        if 0 < node <= network.junction_count:
            on_pressure.append((link, setting))
        elif _acts_at_start(handle, kind, node, level):
            switch(link - 1, setting)
    if on_pressure:
        # Whether these act depends on the solution, so EPANET's own run says where they left each link.
        _solve_start(network, handle)
        for link, setting in on_pressure:
            if _is_set(handle, link, setting):
                switch(link - 1, setting)

    controlled = {control[1] - 1 for control in controls} | _ruled_links(handle)
    return replace(
        network,
        statuses=statuses,
        pumps=tuple(pumps.values()),
        valves=tuple(valves.values()),
        controlled_links=tuple(sorted(controlled)),
    )


def _enabled_controls(handle: Any) -> list[Any]:
    enabled = en.intArray(1)
    controls = []
    for number in range(1, en.getcount(handle, en.CONTROLCOUNT) + 1):
        en.getcontrolenabled(handle, number, enabled)
        if enabled[0]:
            controls.append(en.getcontrol(handle, number))
    return controls


def _ruled_links(handle: Any) -> set[int]:
    links = set()
    for rule in range(1, en.getcount(handle, en.RULECOUNT) + 1):
        _, then_count, else_count, _ = en.getrule(handle, rule)
        for action, count in ((en.getthenaction, then_count), (en.getelseaction, else_count)):
            links |= {action(handle, rule, i + 1)[0] - 1 for i in range(count)}
    return links


def _acts_at_start(handle: Any, kind: int, node: int, level: float) -> bool:
    if kind == en.TIMER:
        return level == 0
    if kind == en.TIMEOFDAY:
        return level == en.gettimeparam(handle, en.STARTTIME) % _DAY
    if en.getnodetype(handle, node) == en.RESERVOIR:
        return True  # EPANET compares volumes, and a reservoir's is the same at every level
    excess = en.getnodevalue(handle, node, en.TANKLEVEL) - level
    return excess <= 1e-9 if kind == en.LOWLEVEL else excess >= -1e-9


def _solve_start(network: Network, handle: Any) -> None:
    try:
        en.initH(handle, en.NOSAVE)
        en.runH(handle)
    except Exception as error:  # the toolkit raises nothing more specific
        raise InputError(f"{network.name}: cannot tell which pressure controls act: {error}.") from None


def _is_set(handle: Any, link: int, setting: float) -> bool:
    """Whether a link, after EPANET's run, is as a control with this setting would leave it."""
    status, now = (en.getlinkvalue(handle, link, quantity) for quantity in (en.STATUS, en.SETTING))
    kind = en.getlinktype(handle, link)
    if kind <= en.PIPE or kind == en.GPV:
        return (status > 0) == (setting > 0)
    if setting in (en.SET_OPEN, en.SET_CLOSED):  # a valve without a setting reports 0
        return now == 0 and (status > 0) == (setting > 0)
    return math.isclose(now, setting, rel_tol=1e-9)
