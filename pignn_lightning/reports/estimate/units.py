"""The units of the columns that `pignn estimate` writes and shows."""

from pignn_lightning.network.units import Units


def unit_of(units: Units, quantity: str) -> tuple[float, str]:
    """Return the size and the name of the unit of a sensor's readings."""
    if quantity in ("pressure", "flow"):
        return getattr(units, quantity), units.names()[quantity]
    return units.length, units.length_name


def column_units(units: Units) -> dict[str, tuple[float, str]]:
    """Return the units of the columns in the tables of junctions, of loggers and of faults."""
    deviations = "head_sd", "head_sd_without_readings", "head_sd_before", "head_sd_after"
    others = {"mean_pressure": unit_of(units, "pressure"), "leak_flow": unit_of(units, "flow")}
    return {**others, **dict.fromkeys(deviations, unit_of(units, "head"))}
