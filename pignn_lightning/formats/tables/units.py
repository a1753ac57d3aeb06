"""Units as people write them in headers."""

import re

from pignn_lightning.network.units import FLOW_UNITS, FOOT, PSI

_SUFFIX = re.compile(r"(.*?)\s*[(\[（]([^()\[\]]*)[)\]）]")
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
_METRES = {"m metre metres meter meters mh2o mwc mca mws maod masl": 1.0, "ft feet foot fth2o": FOOT}


def _table(sizes: dict[str, float]) -> dict[str, float]:
    return {word: size for words, size in sizes.items() for word in words.split()}


#: For each dimension, the size of each unit in SI.
SIZES = {
    "flow": _table({f"{name.lower()} {_SPELLINGS.get(name, '')}": size for name, (size, _) in FLOW_UNITS.items()})
    | {"l/h": 1e-3 / 3600, "m3/min": 1 / 60},
    "length": _table(
        _METRES | {"mm": 1e-3, "cm": 1e-2, "km": 1e3, 'in inch inches "': FOOT / 12, "mft millift": FOOT / 1e3}
    ),
    "pressure": _table(
        _METRES | {"psi psig": PSI, "kpa": 0.10202, "bar barg": 10.202, "mbar": 0.010202, "mpa": 102.02}
    ),
    "time": _table(
        {
            "s sec secs second seconds": 1.0,
            "min mins minute minutes": 60.0,
            "h hr hrs hour hours": 3600.0,
            "d day days": 86400.0,
        }
    ),
    "number": _table({"- 1 x c n": 1.0, "%": 0.01}),
}


def split_unit(header: str) -> tuple[str, str | None]:
    """'A (L/s)' gives 'A' and 'L/s'."""
    match = _SUFFIX.fullmatch(header)
    return (match[1], match[2].strip()) if match else (header, None)


def size_of(unit: str, dimension: str) -> float | None:
    return SIZES[dimension].get(re.sub(r"[\s^.]", "", unit.lower()).replace("³", "3"))


def is_unit(text: str) -> bool:
    return any(size_of(text, dimension) for dimension in SIZES if dimension != "number")
