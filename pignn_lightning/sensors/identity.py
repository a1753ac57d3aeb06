"""What a trained model remembers of its network, so that it can refuse any other and say what differs."""

import math
from pathlib import Path
from typing import Any

from pignn_lightning.errors import InputError, printable
from pignn_lightning.network.elements import STATUS_NAMES
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import WATER_VISCOSITY
from pignn_lightning.sensors.settings import ENVELOPE
from pignn_lightning.wording import named

#: This maps each node's or link's ID to some of its properties by their names, in SI units.
Elements = dict[str, dict[str, Any]]


def identity_of(network: Network) -> dict[str, Any]:
    """Return the network as plain data. Patterns are left out, since `Envelope` watches the inputs that they change."""
    return {"name": network.name, "node": _nodes(network), "link": _links(network), "options": _options(network)}


def _options(network: Network) -> dict[str, Any]:
    """Return the options that bear on this network's heads."""
    demand_model = "pressure-dependent" if network.pressure_driven else "fixed"
    options: dict[str, Any] = {"head loss formula": network.headloss, "demand model": demand_model}
    if network.headloss == "D-W":
        options["relative viscosity"] = float(network.viscosity / WATER_VISCOSITY)
    if network.emitters:
        options["emitter exponent"] = float(network.emitter_exponent)
        options["backflow at emitters"] = "allowed" if network.emitter_backflow else "not allowed"
    return options


def _nodes(network: Network) -> Elements:
    nodes: list[dict[str, Any]] = [{"elevation (m)": elevation} for elevation in network.elevations.tolist()]
    for junction, demand in enumerate(network.base_demands[1].sum(axis=1).tolist()):
        nodes[junction] |= {"kind": "junction", "base demand (m³/s)": demand}
        if network.pressure_driven:
            law = network.demand_law(junction)
            nodes[junction]["minimum pressure (m)"] = float(law.minimum)
            nodes[junction]["required pressure (m)"] = float(law.required)
            nodes[junction]["pressure exponent"] = float(law.exponent)
    for junction, coefficient in network.emitters.items():
        nodes[junction]["emitter coefficient"] = float(coefficient)
    for reservoir in network.reservoirs:
        nodes[reservoir.node] = {"kind": "reservoir", "head (m)": float(reservoir.head)}
    for tank in network.tanks:
        nodes[tank.node] |= {"kind": "tank", "range of levels (m)": [float(tank.minimum), float(tank.maximum)]}
    for leak in network.leaks:
        nodes[leak.node].setdefault("leakage", []).append([float(leak.coefficient), float(leak.exponent)])
    return dict(zip(network.node_names, nodes, strict=True))


def _links(network: Network) -> Elements:
    links: list[dict[str, Any]] = [
        {
            "kind": "pipe with a check valve" if link in network.check_valves else "pipe",
            "ends": [network.node_names[network.starts[link]], network.node_names[network.ends[link]]],
            "length (m)": float(network.lengths[link]),
            "diameter (m)": float(network.diameters[link]),
            "roughness": float(network.roughness[link]),
            "minor loss": float(network.minor_losses[link]),
            "status": STATUS_NAMES[network.statuses[link]],
        }
        for link in range(len(network.link_names))
    ]
    for pump in network.pumps:
        curve = [[float(flow), float(head)] for flow, head in pump.curve]
        links[pump.link] |= {"kind": "pump", "curve": curve, "power (W)": float(pump.power)}
    for valve in network.valves:
        links[valve.link] |= {"kind": valve.kind, "curve": [[float(x), float(y)] for x, y in valve.curve]}
    for link in {*network.controlled_links, *(pump.link for pump in network.pumps)}:
        links[link]["status"] = "switched"  # training tried it both on and off
    return dict(zip(network.link_names, links, strict=True))


def check_network(path: Path, trained: dict[str, Any], network: Network, hint: str = "") -> None:
    """Refuse another network than the `trained` one. `hint` is advice for one with its IDs and other values."""
    given = identity_of(network)
    refusal = f"{path} was trained on {printable(str(trained['name']))}, and {network.name} is another network"
    if difference := _difference_in_ids(trained, given):
        raise InputError(f"{refusal}: {difference}. A model serves only the network that it was trained on.")
    if difference := _difference_in_values(trained, given):
        raise InputError(f"{refusal}: {difference}. {hint or 'Train a model on the changed network.'}")


def _difference_in_ids(trained: dict[str, Any], given: dict[str, Any]) -> str | None:
    for kind in ("node", "link"):
        missing = [printable(name) for name in trained[kind] if name not in given[kind]]
        if missing:
            return f"it lacks {named(kind, missing)}"
        added = [printable(name) for name in given[kind] if name not in trained[kind]]
        if added:
            return f"it also has {named(kind, added)}"
        if list(trained[kind]) != list(given[kind]):
            return f"it lists its {kind}s in another order"
    return None


def _difference_in_values(trained: dict[str, Any], given: dict[str, Any]) -> str | None:
    pairs = [("the network", trained["options"], given["options"])]
    for kind in ("node", "link"):
        pairs += [(f"{kind} {printable(name)}", old, given[kind][name]) for name, old in trained[kind].items()]
    for owner, old, new in pairs:
        for what in sorted(old | new, key=lambda what: what != "kind"):
            if not _same(old.get(what), new.get(what)):
                return f"the {what} of {owner} is {_text(new.get(what))}, and was {_text(old.get(what))} in training"
    return None


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=ENVELOPE.network_rounding, abs_tol=ENVELOPE.network_zero)
    return old == new


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, float):
        return f"{value:.5g}"
    return printable("none" if value is None else str(value))
