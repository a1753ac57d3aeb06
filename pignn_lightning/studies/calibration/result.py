"""What a calibration returns."""

from dataclasses import dataclass, field

import pandas as pd

from pignn_lightning.formats.inp.changes import Changes
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.record import Floats, Indices


@dataclass(frozen=True)
class Details:
    """What the command needs beside the tables. Arrays are [rows, sensors], in the order of the record."""

    changes: Changes  # These turn the user's network into the calibrated one.
    before: Floats  # The file gives these readings under the known inputs. They are NaN in a row with no solution.
    before_alone: Floats  # The file gives these readings alone, with no inputs.
    modelled: Floats  # The calibrated network gives these under the known inputs.
    after: Floats  # It gives these with the inputs that the readings show too, and without offsets.
    alone: Floats  # It gives these alone.
    left_out: Floats  # These are as `after`, from a fit that did not see that logger, and NaN where there was none.
    unseen: Floats  # These are as `after`, from a fit that did not see that row, and NaN where there was none.
    unseen_alone: Floats  # These are as `alone`, from the fit that gave `unseen`.
    unseen_offsets: Floats  # [sensors]: the offsets of the fit that gave `unseen`
    fitted_rows: Indices
    groups: dict[str, str]  # by pipe
    zones: dict[str, str]  # by junction
    iterations: int


@dataclass(frozen=True, eq=False)
class Calibration:
    """A calibrated network, and how far to trust it. Values are in SI units.

    docs/engineering/calibrate.md defines each column.

    Attributes:
        network: the calibrated `Network`.
        parameters: a row for each fitted value, with its 90 % interval and whether the readings determine it.
        sensors: a row for each sensor, with its offset, its errors, whether it disagrees with the rest, and
            whether the network alone misses it.
        errors: the error of the loggers' heads in each test, and the shares within the usual tolerances. The rows
            that end in "alone" are those of the network by itself, with no known input and no offset.
        suspects: the valves and pipes that may be throttled, closed or open against the file, the likeliest first.
        modelled: what the calibrated network says that each sensor reads under the known inputs, without its offset.
        converged: whether the fit converged, and every row of the calibrated network was solved.
        notes: sentences that say what was assumed or left out.
    """

    network: Network
    parameters: pd.DataFrame
    sensors: pd.DataFrame
    errors: pd.DataFrame
    suspects: pd.DataFrame
    modelled: pd.DataFrame
    converged: bool
    notes: tuple[str, ...]
    _details: Details = field(repr=False)
