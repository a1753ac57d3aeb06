"""How many rows are worked on at once, and the memory that an estimate needs.

The largest array is the Jacobian of the readings, so only a few rows or hypotheses hold one at a time.
"""

from bisect import bisect

from pignn_lightning.hydraulics.kernels.lanes import WIDTH
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.settings import EstimationSettings
from pignn_lightning.studies.measurements.memory import require_memory
from pignn_lightning.studies.measurements.record import Record
from pignn_lightning.wording import counted

_BYTES = 8  # A number takes so many.
_JACOBIAN_VALUES = 3_000_000  # A block has about so many rows times sensors times unknowns.
_OTHER_ARRAYS = 8  # With fewer sensors than this, a row's other arrays take more memory than its Jacobian.
#: The most copies that are held at once of a Jacobian, of the readings' covariance, of the covariance's root in the
#: proposal of loggers beside those of its rows, of the record's readings, and of the results that Python returns.
_JACOBIANS = 7
_COVARIANCES = 10
_SPARE_ROOTS = 3
_READINGS = 5
_RESULTS = 2


def rows_at_once(unknowns: int, sensors: int) -> int:
    """Return how many rows may hold their Jacobians at once. If that is many, they fill the solver's lanes."""
    rows = max(1, _JACOBIAN_VALUES // (unknowns * max(sensors, _OTHER_ARRAYS)))
    return rows - rows % WIDTH if rows > WIDTH else rows


def unknown_count(network: Network) -> int:
    """Return the number of a row's unknowns: the total demand, and each demand, roughness and level."""
    return 1 + network.junction_count + len(network.link_names) + len(network.tanks)


def check_memory(network: Network, record: Record, settings: EstimationSettings, keeps_results: bool) -> None:
    """Refuse a record that cannot be estimated in the free memory. `keeps_results` is false if they are streamed."""
    unknowns = unknown_count(network)
    sensors = len(record.sensors)
    columns = 3 * len(network.node_names) + 4 * len(network.link_names) + 2 * network.junction_count

    def needed(rows: int, sensors: int) -> int:
        root = network.junction_count * min(settings.placement_draws, unknowns + sensors)
        for_loggers = (settings.placement_rows + _SPARE_ROOTS) * root
        block = min(rows, rows_at_once(unknowns, sensors))
        for_search = block * sensors * (_JACOBIANS * unknowns + _COVARIANCES * sensors)
        for_rows = rows * (_READINGS * sensors + _RESULTS * columns * keeps_results)
        return _BYTES * (for_loggers + for_search + for_rows)

    def remedy(free: float) -> str:
        rows = bisect(range(1, len(record)), free, key=lambda count: needed(count, sensors))
        if rows:
            streams = " `pignn estimate` also needs less, as it writes each row as it goes." if keeps_results else ""
            return f"Give at most {counted(rows, 'row')} at a time, since each is estimated by itself.{streams}"
        fewer = bisect(range(1, sensors), free, key=lambda count: needed(1, count))
        if fewer:
            return f"Give the readings of at most {counted(fewer, 'sensor')}, one row at a time."
        return "No setting makes this network fit, so free some memory, or use a larger machine."

    job = f"Estimating {counted(len(record), 'row')} of {counted(sensors, 'sensor')} on {network.name}"
    require_memory(job, needed(len(record), sensors), remedy)
