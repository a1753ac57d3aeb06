"""The things that a table or a tag may give: readings of sensors, and inputs that are known."""

from dataclasses import dataclass, replace

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.formats.tables.units import setting_quantity, size_of
from pignn_lightning.network.network import Network


@dataclass(frozen=True)
class Kind:
    table: str  # This is the name of its table by ID, as an option and as an argument.
    element: str
    dimension: str  # This is a key of `units.SIZES`.
    plural: str


READINGS = {
    "pressure": Kind("measured_pressures", "node", "pressure", "pressures"),
    "head": Kind("measured_heads", "node", "length", "heads"),
    "flow": Kind("measured_flows", "link", "flow", "flows"),
    "level": Kind("measured_levels", "tank", "length", "levels"),
}
INPUTS = {
    "demand": Kind("demands", "junction", "flow", "demands"),
    "extra demand": Kind("extra_demands", "junction", "flow", "extra demands"),
    "reservoir head": Kind("reservoir_heads", "reservoir", "length", "reservoir heads"),
    "status": Kind("statuses", "link", "number", "statuses"),
    "speed": Kind("pump_speeds", "pump", "number", "pump speeds"),
    "setting": Kind("valve_settings", "valve", "number", "valve settings"),
}
KINDS = READINGS | INPUTS
TABLES = (*(kind.table for kind in KINDS.values()), "measurements", "sensors")

#: Messages suggest these units.
USUAL_UNITS = {
    "pressure": ("m", "bar", "psi", "kPa", "ft"),
    "length": ("m", "ft", "cm", "mm"),
    "flow": ("L/s", "m3/h", "m3/s", "gpm", "MGD", "cfs", "ML/d", "m3/d", "L/min"),
}


def names_for(network: Network, quantity: str) -> list[str]:
    return getattr(network, f"{KINDS[quantity].element}_names")


def subject_of(network: Network, quantity: str) -> Subject:
    kind = KINDS[quantity]
    names = names_for(network, quantity)
    example = f"as in 'time,{printable(''.join(names[:1]), 31)}' above '2024-05-01 06:00,1'"
    return replace(
        Subject.plain(kind.plural, kind.element, names, kind.dimension),
        words=dict.fromkeys(("on", "off", "open", "closed", "active", "true", "false"), "1"),
        others=frozenset(network.link_names if kind.element in ("link", "pump", "valve") else network.node_names),
        timed=True,
        expected=f"Expected a column for each {kind.element} and a row for each time or sample, {example}.",
    )


def dimension_at(network: Network, quantity: str, index: int) -> str:
    if quantity == "setting":
        return setting_quantity(network.valves[index].kind)
    return KINDS[quantity].dimension


def size_in(network: Network, unit: str, quantity: str, dimension: str, place: str) -> float:
    """Return the size in SI of a unit that the user names."""
    if dimension == "pressure" and unit.lower() == network.units.pressure_name.lower():
        return network.units.pressure  # This allows for the file's specific gravity.
    if quantity == "status" or (quantity == "setting" and dimension == "number"):
        return 1.0
    if (size := size_of(unit, dimension)) is not None:
        return size
    if dimension == "number":
        known = "Speeds are relative to the rated one, or in %; the column 'factor' of a table of tags converts others"
    elif quantity == "level" and unit == "%":
        known = "In a table of tags, give a unit of length, and the length of one percent as the 'factor'"
    else:
        known = f"Use one such as {listing(USUAL_UNITS[dimension], 9)}"
    raise InputError(f"{place}: '{printable(unit, 20)}' is not a unit of {KINDS[quantity].plural}. {known}.")
