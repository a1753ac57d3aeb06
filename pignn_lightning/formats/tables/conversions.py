"""From a value in the unit that its table names to SI. Every reader of tables converts through this."""

from typing import NamedTuple

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.units import (
    dimension_of,
    is_above_datum,
    is_column_of_fluid,
    is_percent,
    size_of,
)
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import setting_quantity

#: Messages suggest these units.
USUAL_UNITS = {
    "pressure": ("m", "bar", "psi", "kPa", "ft"),
    "length": ("m", "ft", "cm", "mm"),
    "flow": ("L/s", "m3/h", "m3/s", "gpm", "MGD", "cfs", "ML/d", "m3/d", "L/min"),
}

# These constants are those of the International Standard Atmosphere, which holds up to 11 km.
_SEA_LEVEL_KPA = 101.325
_LAPSE_PER_METRE = 2.25577e-5
_PRESSURE_EXPONENT = 5.25588
_TROPOPAUSE = 11_000.0


class Conversion(NamedTuple):
    """A value in SI units is the written one times `size`, plus `shift`."""

    size: float
    shift: float = 0.0


def dimension_at(network: Network, quantity: str, index: int) -> str:
    """Return the dimension of a quantity at an element, which for a setting depends on the kind of valve."""
    return setting_quantity(network.valves[index].kind) if quantity == "setting" else dimension_of(quantity)


def controlled_node(network: Network, valve: int) -> int | None:
    """Return the node whose pressure a PRV or a PSV holds, or None for any other valve."""
    link = network.valves[valve].link
    return {"PRV": int(network.ends[link]), "PSV": int(network.starts[link])}.get(network.valves[valve].kind)


def conversion_of(network: Network, quantity: str, index: int, unit: str, place: str) -> Conversion:
    """Return the conversion for one element, or refuse a unit that the quantity cannot have.

    `quantity` is as in `units.unit_of`, or "setting". `index` counts among the nodes for a pressure, the tanks for a
    level and the valves for a setting. `place` begins the message.
    """
    dimension = dimension_at(network, quantity, index)
    refusal = f"{place}: '{printable(unit, 20)}' is not a unit of"
    if dimension == "number":
        return Conversion(_size_of_number(network, quantity, index, unit, refusal))
    ground = _ground(network, quantity, index)
    absolute = size_of(unit, "absolute pressure") if dimension == "pressure" else None
    size = absolute or size_of(unit, dimension)
    if size is None:
        advice = f"Use one such as {listing(USUAL_UNITS[dimension], 9)}"
        if quantity == "level" and is_percent(unit):
            advice = "In a table of tags, give a unit of length, and the length of one percent as the 'factor'"
        raise InputError(f"{refusal} {quantity}. {advice}.")
    gravity = network.operation.tariff.specific_gravity
    if dimension == "pressure" and unit.lower() == network.units.pressure_name.lower():
        size = network.units.pressure  # This has EPANET's own rounding, and the file's specific gravity.
    elif dimension == "pressure" and not is_column_of_fluid(unit):
        size /= gravity
    if ground is not None and absolute:
        return Conversion(size, -_atmosphere(ground) / gravity)
    if ground is not None and is_above_datum(unit):
        return Conversion(size, -ground)
    return Conversion(size)


def _ground(network: Network, quantity: str, index: int) -> float | None:
    """Return the elevation from which the quantity counts, or None if it has none."""
    node = None
    if quantity == "pressure":
        node = index
    elif quantity == "level":
        node = network.tanks[index].node
    elif quantity == "setting":
        node = controlled_node(network, index)
    return None if node is None else float(network.elevations[node])


def _atmosphere(elevation: float) -> float:
    """Return the pressure of the standard atmosphere, in metres of water."""
    kilopascals = _SEA_LEVEL_KPA * (1 - _LAPSE_PER_METRE * min(elevation, _TROPOPAUSE)) ** _PRESSURE_EXPONENT
    return kilopascals * (size_of("kPa", "pressure") or 0.0)


def _size_of_number(network: Network, quantity: str, index: int, unit: str, refusal: str) -> float:
    size = size_of(unit, "number")
    if quantity == "status":  # A header may well say 'on/off'. A position of 100 % is open.
        return size or 1.0
    if quantity == "speed" and size is None:
        raise InputError(
            f"{refusal} pump speeds. They are relative to the rated one, or in %; the column 'factor' of a table of "
            "tags converts others."
        )
    if quantity != "setting":
        if size is None:
            raise InputError(f"{refusal} these values, which have none.")
        return size
    valve = network.valves[index]
    if (valve.kind == "PCV" and is_percent(unit)) or size == 1 or unit.lower() == "k":
        return 1.0
    name = f"{valve.kind} {printable(network.link_names[valve.link])}"
    if valve.kind == "PCV":
        raise InputError(f"{refusal} the setting of {name}, which is its opening in %.")
    raise InputError(
        f"{refusal} the setting of {name}, which is a loss coefficient and not a position. Convert it with the "
        "valve's curve, or make the valve a PCV in the file. If it is only ever shut or fully open, give it as a "
        "status."
    )
