"""The unit that each quantity has in tables and reports, and units as people write them in headers."""

import re
from typing import NamedTuple

from pignn_lightning.network.units import DAY, FLOW_UNITS, FOOT, HOUR, PSI, Units

_SUFFIX = re.compile(r"(.*?)\s*[(\[（]([^()\[\]]*(?:\((?:a|abs|g)\))?)[)\]）]")
_SPELLINGS = {
    "CFS": "ft3/s",
    "GPM": "gal/min usgpm usgal/min",
    "MGD": "mgal/d",
    "AFD": "acre-ft/d",
    "LPS": "l/s l/sec ls-1 litres/s liters/s",
    "LPM": "l/min",
    "MLD": "ml/d ml/day",
    "CMH": "m3/h m3/hr m3/hour m3h",
    "CMD": "m3/d m3/day",
    "CMS": "m3/s m3/sec",
}
#: These units count from the datum of the map, so a value in one of them is a head.
_ABOVE_DATUM = {"maod mod masl mamsl mahd mnap mngf": 1.0, "ftmsl ftasl ftamsl": FOOT}
_METRES = {"m metre metres meter meters mh2o mwc mwg mca mws mhead": 1.0, "ft feet foot fth2o": FOOT} | _ABOVE_DATUM
_KILOPASCAL = round(PSI / 6.895, 5)  # EPANET has 6.895 kPa in a psi.
#: These are units of force on an area, in metres of water. The head that they stand for depends on the fluid's weight.
_FORCES = {"psi": PSI, "kgf/cm2 kg/cm2": 10.0, "kpa": _KILOPASCAL, "mpa": 1000 * _KILOPASCAL}
_FORCES |= {"bar": 100 * _KILOPASCAL, "mbar hpa": _KILOPASCAL / 10, "atm": 101.325 * _KILOPASCAL}
_FORCES |= {"kn/m2": _KILOPASCAL, "pa n/m2": _KILOPASCAL / 1000}
_GALLON = 60 * FLOW_UNITS["GPM"][0]


def _table(sizes: dict[str, float]) -> dict[str, float]:
    return {word: size for words, size in sizes.items() for word in words.split()}


_VOLUMES = _table(
    {
        "m3 kl cum": 1.0,
        "l litre litres liter liters": 1e-3,
        "ml": 1e3,
        "gal gallons usgal": _GALLON,
        "kgal": 1e3 * _GALLON,
        "mgal mg": 1e6 * _GALLON,
        "ft3 cf": FOOT**3,
        "ccf": 100 * FOOT**3,
    }
)
_DURATIONS = _table(
    {
        "s sec secs second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": HOUR,
        "d day days": DAY,
    }
)
#: Any volume over any duration is a flow. 'ml' and 'mg' are left out, since they may then mean millilitres or a mass.
_RATES = {
    form.format(volume, duration): size / seconds
    for volume, size in _VOLUMES.items()
    for duration, seconds in _DURATIONS.items()
    for form in ("{}/{}", "{}{}-1")
    if volume not in ("ml", "mg")
}
_RATES |= {"cumec": 1.0, "cumecs": 1.0, "gph": _GALLON / HOUR, "gpd": _GALLON / DAY}

#: For each dimension, this has the size of each unit in SI.
SIZES = {
    "flow": _RATES
    | _table({f"{name.lower()} {_SPELLINGS.get(name, '')}": size for name, (size, _) in FLOW_UNITS.items()}),
    "length": _table(
        _METRES | {"mm": 1e-3, "cm": 1e-2, "km": 1e3, 'in inch inches "': FOOT / 12, "mft millift": FOOT / 1e3}
    ),
    "pressure": _table(_METRES | _FORCES) | {f"{name}g": size for name, size in _table(_FORCES).items()},
    "absolute pressure": {
        f"{name}{suffix}": size for name, size in _table(_FORCES).items() for suffix in ("a", "abs", "absolute")
    },
    "volume": _VOLUMES,
    "time": _DURATIONS,
    "number": _table({"- 1 x c n": 1.0, "%": 0.01}),
}


#: This has the dimension of each quantity that is not itself a key of `SIZES`.
_DIMENSIONS = dict.fromkeys(("head", "level", "elevation", "reservoir head", "diameter"), "length")
_DIMENSIONS |= dict.fromkeys(("demand", "extra demand"), "flow") | dict.fromkeys(("status", "speed"), "number")


class Unit(NamedTuple):
    """A value in this unit, multiplied by `size`, is in SI units."""

    size: float
    name: str


def unit_of(units: Units, quantity: str) -> Unit:
    """Return the unit in which a quantity is read and written. Every table and report follows this rule.

    The quantity is a pressure, head, level, elevation, length, diameter, flow, demand, velocity, volume or number, or
    a key of `measurements.quantities.KINDS`. For a valve's setting, pass `network.units.setting_quantity(kind)`.
    """
    names = units.names()
    by_dimension = {
        "pressure": Unit(units.pressure, units.pressure_name),
        "length": Unit(units.length, units.length_name),
        "diameter": Unit(units.diameter, names["diameter"]),
        "flow": Unit(units.flow, names["flow"]),
        "velocity": Unit(units.length, f"{units.length_name}/s"),
        "volume": Unit(units.length**3, f"{units.length_name}3"),
        "number": Unit(1.0, ""),
    }
    return by_dimension[quantity if quantity in by_dimension else dimension_of(quantity)]


def roughness_unit(units: Units, headloss: str) -> Unit:
    """Return the unit of a pipe's roughness, which is a length only under the Darcy-Weisbach formula."""
    if headloss != "D-W":
        return unit_of(units, "number")
    if units.customary:
        return Unit(units.roughness(headloss), "0.001 ft")
    return unit_of(units, "diameter")  # This is a file's mm, or m in pure SI units.


def dimension_of(quantity: str) -> str:
    """Return the key of `SIZES` under which the quantity's units are listed."""
    return _DIMENSIONS.get(quantity, quantity)


def split_unit(header: str) -> tuple[str, str | None]:
    """Split a header such as 'A (L/s)' into 'A' and 'L/s'."""
    match = _SUFFIX.fullmatch(header)
    return (match[1], match[2].strip()) if match else (header, None)


def units_of_headers(headers: list[str]) -> dict[int, str]:
    """Map the position of each header that ends in a bracket to what the bracket holds."""
    units = (split_unit(header)[1] for header in headers)
    return {position: unit for position, unit in enumerate(units) if unit}


def _plain(unit: str) -> str:
    """Spell a unit as the keys of `SIZES` do, so that 'bar (a)' gives 'bara' and '% open' gives '%'."""
    plain = re.sub(r"[\s^.()]", "", unit.lower()).replace("³", "3").replace("²", "2").replace("₂", "2")
    return "%" if re.fullmatch(r"(%|percent|pct)(open|speed)?", plain) else plain


def size_of(unit: str, dimension: str) -> float | None:
    return SIZES[dimension].get(_plain(unit))


def is_unit(text: str) -> bool:
    return any(size_of(text, dimension) for dimension in SIZES if dimension != "number")


def is_percent(unit: str) -> bool:
    return _plain(unit) == "%"


def is_above_datum(unit: str) -> bool:
    """Tell whether a unit such as mAOD counts from the datum of the map."""
    return _plain(unit) in _table(_ABOVE_DATUM)


def is_column_of_fluid(unit: str) -> bool:
    """Tell whether a unit of pressure is a height, such as m or ft, and not a force on an area."""
    return _plain(unit) in _table(_METRES)


def ratio_of(unit: str, other: str) -> float | None:
    """Return how many of `other` make one `unit`, or None if no factor converts between them."""
    if is_above_datum(unit) != is_above_datum(other):
        return None
    for dimension in SIZES:
        size = size_of(unit, dimension)
        other_size = size_of(other, dimension)
        if size and other_size:
            return size / other_size
    return None
