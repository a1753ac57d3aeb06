"""The things that a table or a tag may give: readings of sensors, and inputs that are known."""

from dataclasses import dataclass, replace

from pignn_lightning.errors import printable
from pignn_lightning.formats.tables.conversions import Conversion, conversion_of
from pignn_lightning.formats.tables.subjects import STATUS_WORDS, Subject
from pignn_lightning.formats.tables.units import size_of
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
TABLES = (*(kind.table for kind in KINDS.values()), "measurements", "sensors", "offsets")


def names_for(network: Network, quantity: str) -> list[str]:
    return getattr(network, f"{KINDS[quantity].element}_names")


def subject_of(network: Network, quantity: str) -> Subject:
    kind = KINDS[quantity]
    names = names_for(network, quantity)
    example = f"as in 'time,{printable(''.join(names[:1]), 31)}' above '2024-05-01 06:00,1'"
    return replace(
        Subject.plain(kind.plural, kind.element, names, kind.dimension),
        words=STATUS_WORDS,
        others=frozenset(network.link_names if kind.element in ("link", "pump", "valve") else network.node_names),
        timed=True,
        logged=True,
        readings=quantity in READINGS,
        expected=f"Expected a column for each {kind.element} and a row for each time or sample, {example}.",
    )


def subject_of_tags(names: list[str]) -> Subject:
    """Describe a telemetry export that has these tags."""
    return replace(
        Subject.plain("measurements", "tag", names),
        words=STATUS_WORDS,
        timed=True,
        logged=True,
        readings=True,
        expected="Expected a column for each tag and a row for each time, or the columns 'time', 'tag' and 'value'.",
    )


def unit_conversion(network: Network, quantity: str, index: int, unit: str, place: str) -> Conversion:
    """Return the conversion from a unit that the user names. That of a register leads to m³."""
    if is_register(quantity, unit):
        return Conversion(size_of(unit, "volume") or 1.0)
    return conversion_of(network, quantity, index, unit, place)


def is_register(quantity: str, unit: str) -> bool:
    """Tell whether a meter's values are those of a register, which counts the volume that has passed."""
    return quantity in ("flow", "demand") and size_of(unit, "volume") is not None
