"""Handing a user's file to EPANET's parser, and explaining what it rejects."""

import functools
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.inp import toolkit
from pignn_lightning.formats.inp.lines import SPACE, InpLine, link_tags, prepared
from pignn_lightning.formats.text import detect_encoding, open_limited

MAX_BYTES = 256 * 2**20

_SECTION = re.compile(rb"^\s*\[(JUNCTIONS|RESERVOIRS|TANKS|PIPES)\]", re.IGNORECASE | re.MULTILINE)
_ERROR = re.compile(r"^\s*(?:Input )?Error (\d+): (.*)$")


@dataclass(frozen=True)
class Project:
    """An open toolkit project. `encoding` is that of the bytes that EPANET saw."""

    handle: toolkit.Handle
    encoding: str
    lines: list[InpLine]
    notes: tuple[str, ...]
    link_tags: dict[bytes, bytes]

    def section(self, name: bytes) -> list[list[bytes]]:
        """Return the words of each line, for the little that the toolkit does not give back."""
        return [line.words for line in self.lines if line.section.startswith(name) and line.words[0][:1] != b"["]

    def text(self, name: bytes) -> str:
        return decoded(name, self.encoding)


def decoded(name: bytes, encoding: str) -> str:
    try:
        return name.replace(SPACE, b" ").decode(encoding)
    except UnicodeDecodeError:
        return name.replace(SPACE, b" ").decode("latin-1")


@contextmanager
def open_project(path: Path, encoding: str | None = None, fastest: bool = False) -> Iterator[Project]:
    """Parse a copy of the file in a private folder, so that its name and encoding never reach EPANET."""
    content, encoding = _eight_bit_content(path, encoding)
    if not _SECTION.search(content):
        raise InputError(f"{path} is not an EPANET input file: it has no [JUNCTIONS] or [PIPES] section.")
    lines, notes = prepared(content, path)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "network.inp")
        report = Path(folder, "network.rpt")
        copy.write_bytes(b"".join(b" ".join(line.words) + b"\n" for line in lines))
        handle = toolkit.createproject(fastest)
        failure = None
        try:
            try:
                toolkit.open_file(handle, copy, report)
                _correct_powers(handle, fastest)
                toolkit.openH(handle)  # This checks curves, tank levels and connections.
            except toolkit.ToolkitError as error:
                failure = str(error)
            else:
                yield Project(handle, encoding, lines, notes, link_tags(content))
                toolkit.closeH(handle)
        finally:
            toolkit.close(handle)
            toolkit.deleteproject(handle)
        if failure is not None:
            raise InputError(_explain(path, report.read_bytes() + f"\n{failure}".encode(), lines, encoding))


@functools.cache
def power_error(fastest: bool = False) -> float:
    """Return what this EPANET makes of a constant power of 1 kW: release 2.3.5 converts it twice."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pump.inp")
        handle = toolkit.createproject(fastest)
        path.write_text("[JUNCTIONS]\nA 0\n[RESERVOIRS]\nR 0\n[PUMPS]\nU R A POWER 1\n[OPTIONS]\nUNITS LPS\n")
        toolkit.open_file(handle, path, path.with_suffix(".rpt"))
        power = toolkit.getlinkvalue(handle, 1, toolkit.PUMP_POWER)
        toolkit.close(handle)
        toolkit.deleteproject(handle)
    return power


def _correct_powers(handle: toolkit.Handle, fastest: bool) -> None:
    if toolkit.getflowunits(handle) < toolkit.LPS:  # Only metric files give powers in kW.
        return
    for link in range(1, toolkit.getcount(handle, toolkit.LINKCOUNT) + 1):
        if toolkit.getlinktype(handle, link) != toolkit.PUMP:
            continue
        if power := toolkit.getlinkvalue(handle, link, toolkit.PUMP_POWER):
            toolkit.setlinkvalue(handle, link, toolkit.PUMP_POWER, power / power_error(fastest))


def _eight_bit_content(path: Path, requested: str | None) -> tuple[bytes, str]:
    """Return the file's bytes and their encoding.

    Code pages pass unchanged, since EPANET limits IDs in bytes; Unicode forms become UTF-8.
    """
    with open_limited(path, MAX_BYTES) as file:
        encoding = detect_encoding(file, requested)
        content = file.read()
    if encoding.startswith("utf"):
        try:
            content = content.decode(encoding).lstrip("\ufeff").encode()
            encoding = "utf-8"
        except UnicodeError:
            raise InputError(f"{path} is not valid {encoding} text; it may be cut short.") from None
    return re.sub(rb"\r+\n|\r", b"\n", content).rstrip(b"\x1a\0") + b"\n", encoding


def _explain(path: Path, report: bytes, lines: list[InpLine], encoding: str) -> str:
    """Turn the first error in EPANET's report into a message with the line's number."""
    said = [*report.splitlines(), b""]
    matches = [_ERROR.match(decoded(line, encoding)) for line in said]
    errors = [(match, said[i + 1]) for i, match in enumerate(matches) if match]
    if not errors:
        return f"{path}: EPANET cannot read this file."
    match = errors[0][0]
    words = errors[0][1].split()
    quoted = decoded(errors[0][1], encoding)
    cause = printable(" ".join(match[2].split()).rstrip(":"), 200)
    section = re.search(r"\[\w+\]", cause)
    number = _line_number(lines, words, section[0], repeat=match[1] == "215") if section else None
    if number is None:
        return f"{path}: {cause} (EPANET error {match[1]})."
    message = f"{path}, line {number}: {cause} (EPANET error {match[1]}): {printable(' '.join(quoted.split()))}"
    if re.search(r"\d,\d", quoted.partition(";")[0]):
        message += ". Decimals need a point, not a comma, and numbers take no thousands separator."
    elif "\u00a0" in quoted:
        message += ". The line has a no-break space; use a plain one."
    return message


def _line_number(lines: list[InpLine], words: list[bytes], section: str, repeat: bool) -> int | None:
    """Find the quoted line in its section. For a duplicate, the second copy is the one at fault."""
    start = section.upper()[:-1].encode()
    found = [line.number for line in lines if line.words == words and line.section.startswith(start)]
    return found[1 if repeat and len(found) > 1 else 0] if found else None
