"""The things that a table or a tag may give: readings of sensors, and inputs that are known."""

from dataclasses import dataclass, replace

from pignn_lightning.errors import printable
from pignn_lightning.formats.tables.conversions import Conversion, conversion_of
from pignn_lightning.formats.tables.subjects import STATUS_WORDS, Subject
from pignn_lightning.formats.tables.units import dimension_of, size_of
from pignn_lightning.network.network import Network


@dataclass(frozen=True)
class Kind:
    table: str  # This is the name of its table by ID, as an option and as an argument.
    element: str
    plural: str


READINGS = {
    "pressure": Kind("measured_pressures", "node", "pressures"),
    "head": Kind("measured_heads", "node", "heads"),
    "flow": Kind("measured_flows", "link", "flows"),
    "level": Kind("measured_levels", "tank", "levels"),
}
INPUTS = {
    "demand": Kind("demands", "junction", "demands"),
    "extra demand": Kind("extra_demands", "junction", "extra demands"),
    "reservoir head": Kind("reservoir_heads", "reservoir", "reservoir heads"),
    "status": Kind("statuses", "link", "statuses"),
    "speed": Kind("pump_speeds", "pump", "pump speeds"),
    "setting": Kind("valve_settings", "valve", "valve settings"),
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
        Subject.plain(kind.plural, kind.element, names, dimension_of(quantity)),
        words=STATUS_WORDS,
        others=frozenset(network.link_names if kind.element in ("link", "pump", "valve") else network.node_names),
        timed=True,
        logged=True,
        readings=quantity in READINGS,
        expected=f"Expected a column for each {kind.element} and a row for each time or sample, {example}.",
    )


def subject_of_tags(names: list[str], only_readings: bool) -> Subject:
    """Describe a telemetry export that has these tags, some of which may be known inputs."""
    return replace(
        Subject.plain("measurements", "tag", names),
        words=STATUS_WORDS,
        timed=True,
        logged=True,
        readings=only_readings,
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
