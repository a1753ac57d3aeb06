"""The units of the columns that `pignn estimate` writes and shows."""

from pignn_lightning.formats.tables.units import Unit, unit_of
from pignn_lightning.network.units import Units


def column_units(units: Units) -> dict[str, Unit]:
    """Return the units of the columns in the tables of junctions, of loggers and of faults."""
    deviations = "head_sd", "head_sd_without_readings", "head_sd_before", "head_sd_after"
    others = {"mean_pressure": unit_of(units, "pressure"), "leak_flow": unit_of(units, "flow")}
    return {**others, **dict.fromkeys(deviations, unit_of(units, "head"))}
