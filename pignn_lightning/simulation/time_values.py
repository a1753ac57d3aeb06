"""Times given as the time types of Python, NumPy and pandas, which a cast to a number would misread."""

import warnings
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from pignn_lightning.errors import InputError

#: These are pandas' names for the types of an index that holds dates or times of day.
_DATED = ("datetime64", "datetime", "date", "period", "time")
_TIMED = ("timedelta64", "timedelta")


def in_seconds(place: str, value: Any) -> Any:
    """Replace each timedelta by its seconds, in lists and arrays too. Dates are refused, and all else is kept."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, list | tuple):
        return [in_seconds(place, each) for each in value]
    if hasattr(value, "to_numpy"):
        value = np.asarray(value) if np.ndim(value) else value
    kind = value.dtype.kind if isinstance(value, np.ndarray | np.generic) else ""
    if isinstance(value, date | time) or kind == "M":
        raise _dates_error(place)
    if kind == "m":
        if np.datetime_data(value.dtype)[0] in ("Y", "M"):
            raise InputError(f"{place} is in months or years, which have no fixed length. Give it in days.")
        return value / np.timedelta64(1, "s")
    return in_seconds(place, value.tolist()) if kind == "O" else value


def by_time_if_indexed(place: str, value: Any) -> Any:
    """Turn a pandas series or frame that is indexed by timedeltas into a mapping from them.

    All else is left as it is.
    """
    if not hasattr(value, "iloc"):
        return value
    if value.ndim == 2 and value.columns.inferred_type in _TIMED:
        value = value.T
    index = value.index
    if index.inferred_type in _TIMED:
        if not index.is_unique:
            raise InputError(f"{place} has two values for the time {index[index.duplicated()][0]}.")
        return {moment: value.iloc[row] for row, moment in enumerate(index)}
    if value.axes[-1].inferred_type in _DATED:
        warnings.warn(
            f"The dates of {place} are ignored, and its values are read as successive pattern periods. For each value "
            "to act at its own time, subtract the start of the run from the dates.",
            stacklevel=2,
        )
    elif index.inferred_type in _DATED:
        warnings.warn(
            f"Each row of {place} is read as a scenario, and its date is ignored. If the rows are times, subtract the "
            "start of the run from the index.",
            stacklevel=2,
        )
    return value


def warn_of_numbered_index(place: str, value: Any) -> None:
    """Warn if a pandas series is about to be read by period, though its index may be seconds."""
    if not hasattr(value, "iloc") or value.ndim != 1 or value.index.dtype.kind not in "iuf":
        return
    if not np.array_equal(value.index, np.arange(len(value))):
        warnings.warn(
            f"The index of {place} is ignored, and its values are read as successive pattern periods. If the index is "
            "seconds from the start, pass its .to_dict(); if not, pass its .to_numpy().",
            stacklevel=2,
        )


def _dates_error(place: str) -> InputError:
    return InputError(
        f"{place} cannot be given by date or time of day, since a run has no calendar. Give seconds or timedeltas from "
        "its start, for example by subtracting the date and time at which it starts."
    )
