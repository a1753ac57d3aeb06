"""The flags by which telemetry says whether a reading is good."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.layout import clean, header_words, is_number

_QUALITY_HEADERS = {"quality", "qual", "qc", "qf", "valid", "validity", "good"}
#: Under these headers, a true or non-zero cell marks a fault.
_FAULT_HEADERS = {"flag", "flags", "error", "fault", "bad", "invalid", "questionable", "suspect", "substituted"}
_GOOD = re.compile(r"good|ok|valid|normal|pass|approved|online|g$|-?$")
_BAD = re.compile(
    r"bad|invalid|fault|fail|err|missing|suspect|uncertain|questionable|doubtful|poor|stale|offline|not |no ?data|"
    r"comm|timeout|i/o|out of|(over|under) ?range|estimat|substitut|interpolat|reject|[bsu]$"
)
_TRUTHS = {"true": True, "yes": True, "y": True, "false": False, "no": False, "n": False}

# OPC DA sets both of the two highest bits of a byte for a good value. OPC UA sets neither of the two highest of 32.
_DA_GOOD = 0xC0
_UA_UNCERTAIN = 0x4000_0000


class Flags(NamedTuple):
    bad: NDArray[np.bool_]  # This marks the rows whose reading is not good.
    bad_flags: list[str]
    unknown_flags: list[str]  # Readings with these flags are kept.


def is_quality(header: str, cells: list[str]) -> bool:
    """Tell whether a column holds flags, by the last word of its header. 'Status' also needs words such as 'Good'."""
    words = header_words(header)
    last = [word for word in words if word != "code"][-1:]
    if not (_QUALITY_HEADERS | _FAULT_HEADERS).isdisjoint(last):
        return True
    worded = any(len(cell) > 1 and (_GOOD.match(cell.lower()) or _BAD.match(cell.lower())) for cell in cells)
    return last in (["status"], ["state"]) and worded


def read_flags(cells: pl.Series, header: str, place: str) -> Flags:
    """Judge a whole column at once, since what a number means depends on the other numbers in it."""
    counts = dict(cells.value_counts().sort(cells.name).rows())
    marks_faults = not _FAULT_HEADERS.isdisjoint(header_words(header)[-1:])
    codes = {flag: _code(clean(flag)) for flag in counts}
    tally = dict[int, int]()
    for flag, code in codes.items():
        if code is not None:
            tally[code] = tally.get(code, 0) + counts[flag]
    good_codes = _good_codes(tally, marks_faults, f"{place}, column '{printable(header, 31)}'")
    bad = []
    unknown = []
    for flag, code in codes.items():
        word = clean(flag).lower()
        if code is not None:
            is_bad = code not in good_codes
        elif word in _TRUTHS:
            is_bad = _TRUTHS[word] == marks_faults
        else:
            is_bad = bool(_BAD.match(word))
            if not is_bad and not _GOOD.match(word):
                unknown.append(flag)
        if is_bad:
            bad.append(flag)
    return Flags(cells.is_in(bad).to_numpy(), bad, unknown)


def _code(flag: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", flag, re.IGNORECASE):
        return int(flag, 16)
    number = float(flag.replace(",", ".")) if flag.isascii() and is_number(flag) else np.nan
    return int(number) % 2**32 if np.isfinite(number) else None


def _good_codes(tally: dict[int, int], marks_faults: bool, place: str) -> set[int]:
    """Choose the codes of good readings, from how often each code occurs."""
    if any(code >= _UA_UNCERTAIN for code in tally):
        return {code for code in tally if code < _UA_UNCERTAIN}
    if good := {code for code in tally if code & _DA_GOOD == _DA_GOOD}:
        return good
    if marks_faults and 0 in tally:
        return {0}
    if len(tally) <= 1:
        return set(tally)
    commonest = max(tally, key=lambda code: (tally[code], code))
    if commonest and 2 * tally[commonest] >= sum(tally.values()):
        return {commonest}
    raise InputError(
        f"{place}: it is not clear which of the codes {listing(map(str, sorted(tally)))} mean a good reading. Write "
        "'good' and 'bad' instead, or head the column 'flag' if 0 means good."
    )
