"""The flags by which telemetry says whether a reading is good."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.layout import clean, header_words, is_number

_JOINED_HEADERS = {"statuscode", "qualitycode", "opcquality", "dataquality"}  # One letter case hides their two words.
_QUALITY_HEADERS = {"quality", "qual", "qc", "qf", "valid", "validity", "good"} | _JOINED_HEADERS
#: Under these headers, a true or non-zero cell marks a fault.
_FAULT_HEADERS = {"flag", "flags", "error", "fault", "bad", "invalid", "questionable", "suspect", "substituted"}
#: Under these headers a number is a code, whose meaning varies. Under the others, 1 means yes and 0 means no.
_CODE_HEADERS = {"quality", "qual", "qc", "qf", "q", "flag", "flags", "code", "status", "state"} | _JOINED_HEADERS
FLAG_WORDS = _QUALITY_HEADERS | _FAULT_HEADERS | {"q"}
_GOOD = re.compile(r"good|ok|valid|normal|pass|approved|online|g$|-?$")
_BAD = re.compile(
    r"bad|invalid|fault|fail|err|missing|suspect|uncertain|questionable|doubtful|poor|stale|offline|not |no ?data|"
    r"comm|timeout|i/o|out of|(over|under) ?range|estimat|substitut|interpolat|reject|unreliab|nok|[bsu]$"
)
_TRUTHS = {"true": True, "yes": True, "y": True, "false": False, "no": False, "n": False}

# OPC DA sets both of the two highest bits of a byte for a good value. OPC UA sets neither of the two highest of 32.
_DA_GOOD = 0xC0
_UA_UNCERTAIN = 0x4000_0000


class Flags(NamedTuple):
    bad: NDArray[np.bool_]  # This marks the rows whose reading is not good.
    bad_flags: list[str]
    unknown_flags: list[str]  # Readings with these flags are kept.
    is_measured: bool = False  # A column with fractions, such as the water's quality, holds no flags after all.


def is_quality(header: str, cells: list[str]) -> bool:
    """Tell whether a column holds flags, by the last word of its header. 'Status' also needs words such as 'Good'."""
    last = [word for word in header_words(header) if word != "code"][-1:]
    if not (_QUALITY_HEADERS | _FAULT_HEADERS).isdisjoint(last):
        return True
    if header_words(header)[-2:] == ["status", "code"]:  # This is OPC UA's name.
        return True
    worded = any(len(cell) > 1 and (_GOOD.match(cell.lower()) or _BAD.match(cell.lower())) for cell in cells)
    return last in (["status"], ["state"], ["q"]) and worded


def says_bad(flag: str) -> bool:
    """Tell whether a flag is a word for a reading that is not good."""
    return bool(_BAD.match(flag.lower()))


def read_flags(columns: list[pl.Series], headers: list[str], place: str) -> list[Flags]:
    """Judge a table's columns of flags together, since what a number means depends on the others that occur."""
    counts = [dict(cells.value_counts().sort(cells.name).rows()) for cells in columns]
    counts = [{} if any(map(_is_fraction, of_column)) else of_column for of_column in counts]
    kinds = [_marks_faults(header) for header in headers]
    numbered = [header_words(header)[-1] in _CODE_HEADERS for header in headers]
    tallies = {kind: Counter[int]() for kind in kinds}
    for kind, is_numbered, of_column in zip(kinds, numbered, counts, strict=True):
        for flag, count in of_column.items():
            code = _code(clean(flag))
            if is_numbered and code is not None:
                tallies[kind][code] += count
    found = []
    for cells, header, kind, is_numbered, of_column in zip(columns, headers, kinds, numbered, counts, strict=True):
        if not of_column:
            found.append(Flags(np.zeros(len(cells), dtype=bool), [], [], is_measured=True))
            continue
        good_codes: set[int] | None = {0} if kind else {1}
        if is_numbered:
            good_codes = _good_codes(tallies[kind], kind, f"{place}, column '{printable(header, 31)}'")
        verdicts = {flag: _is_good(clean(flag), good_codes, kind) for flag in of_column}
        bad = [flag for flag, good in verdicts.items() if good is False]
        unknown = [flag for flag, good in verdicts.items() if good is None]
        found.append(Flags(cells.is_in(bad).to_numpy(), bad, unknown))
    return found


def _is_fraction(cell: str) -> bool:
    return cell.isascii() and is_number(cell) and not float(cell.replace(",", ".")).is_integer()


def _marks_faults(header: str) -> bool:
    words = [word for word in header_words(header) if word != "code"]
    return not _FAULT_HEADERS.isdisjoint(words[-1:]) and _QUALITY_HEADERS.isdisjoint(words)


def _is_good(flag: str, good_codes: set[int] | None, marks_faults: bool) -> bool | None:
    """Tell whether a flag marks a good reading, or return None if that is not known."""
    word = flag.lower()
    if (code := _code(flag)) is not None:
        return None if good_codes is None else code in good_codes
    if word in _TRUTHS:
        return _TRUTHS[word] != marks_faults
    if says_bad(word):
        return False
    return True if _GOOD.match(word) else None


def _code(flag: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", flag, re.IGNORECASE):
        return int(flag, 16)
    if re.fullmatch(r"\d{1,3}(\D\d{3}){2,}", flag):  # A spreadsheet has grouped the digits of a long code.
        flag = re.sub(r"\D", "", flag)
    number = float(flag.replace(",", ".")) if flag.isascii() and is_number(flag) else np.nan
    return int(number) % 2**32 if np.isfinite(number) else None


def _good_codes(tally: dict[int, int], marks_faults: bool, place: str) -> set[int] | None:
    """Choose the codes of good readings, from how often each code occurs. Return None if 0 is the only code."""
    if list(tally) == [0] and not marks_faults:  # It is good in OPC UA, and bad in OPC DA.
        return None
    if any(code >= _UA_UNCERTAIN for code in tally):
        return {code for code in tally if code < _UA_UNCERTAIN}
    if good := {code for code in tally if code & _DA_GOOD == _DA_GOOD}:
        return good
    half = sum(tally.values()) / 2
    if marks_faults and tally.get(0, 0) >= half:
        return {0}
    if len(tally) <= 1:
        return set(tally)
    commonest = max(tally, key=lambda code: (tally[code], code))
    if commonest and tally[commonest] >= half and not (marks_faults and 0 in tally):
        return {commonest}
    raise InputError(
        f"{place}: it is not clear which of the codes {listing(map(str, sorted(tally)))} mean a good reading. Write "
        "'good' and 'bad' instead, or head the column 'error' if 0 means good, and 'valid' if it means bad."
    )
