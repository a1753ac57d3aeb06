"""The user's own .inp file with the fitted values in it, and no other byte changed."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError, listing
from pignn_lightning.formats.inp.changes import Changes
from pignn_lightning.formats.inp.editing import edited, read_copy
from pignn_lightning.formats.inp.lines import InpLine, word_spans, worded
from pignn_lightning.formats.inp.project import decoded
from pignn_lightning.network.network import Network

_DIGITS = 7  # significant digits of a fitted value
_ROUNDING = 2e-6  # the share by which writing those digits may change it
_FACTORS_PER_LINE = 6
#: The position of each value among the words of its line.
_LENGTH, _DIAMETER, _ROUGHNESS, _MINOR_LOSS, _STATUS = range(3, 8)
_SETTING, _LEVEL = 5, 2


def write_calibrated(network: Network, source: Path, encoding: str | None, changes: Changes, target: Path) -> None:
    """Copy `source`, the file of `network`. The copy must read back as that network with the changes."""
    target.write_bytes(edited(source, encoding, lambda texts, found: _Editor(network, changes, texts, found).edit()))
    failure = f"The fitted values could not be written into a copy of {source.name}"
    written = read_copy(network, target, encoding, failure)
    differing = _differences(_before_controls(written), _before_controls(changes.applied_to(network)))
    if differing:
        raise InputError(f"{failure}: its {listing(differing)} read back differently.")


def _before_controls(network: Network) -> Network:
    """The network before its controls act, since a new level or roughness may set off other controls at time zero."""
    return network.after(network.operation.undo)


def _differences(written: Network, wanted: Network) -> list[str]:
    def same(one: Sequence[float], other: Sequence[float]) -> bool:
        return len(one) == len(other) and np.allclose(one, other, rtol=_ROUNDING, atol=1e-12)

    arrays = "elevations lengths diameters roughness minor_losses statuses valve_settings tank_levels".split()  # noqa: SIM905
    found = [name.replace("_", " ") for name in arrays if not same(getattr(written, name), getattr(wanted, name))]
    ours, theirs = ([each for each in network.categories if each.base] for network in (written, wanted))
    placed = [(each.junction, each.pattern) for each in ours] == [(each.junction, each.pattern) for each in theirs]
    if not placed or not same([each.base for each in ours], [each.base for each in theirs]):
        found.append("demands")
    if not all(same(written.patterns.get(name, ()), factors) for name, factors in wanted.patterns.items()):
        found.append("patterns")
    return found


def _number(value: float) -> bytes:
    return f"{value:.{_DIGITS}g}".encode()


class _Editor:
    def __init__(self, network: Network, changes: Changes, texts: list[bytes], encoding: str) -> None:
        self.network = network
        self.changes = changes
        self.texts = texts
        self.encoding = encoding
        self.lines = list(worded(texts))
        self.links = {name: i for i, name in enumerate(network.link_names)}
        endings = (re.search(rb"\r\n|\r|\n", text) for text in texts)
        self.newline = next((match[0] for match in endings if match), b"\n")

    def edit(self) -> None:
        changes = self.changes
        units = self.network.units
        in_status = self._statuses()
        closed = set(changes.closed) - in_status
        for name, line in self._section(b"[PIPES"):
            self._pipe(name, line, name in closed)
        for name, line in self._section(b"[VALVES"):
            self._valve(name, line)
        levels = dict(zip(self.network.tank_names, self.network.tank_levels, strict=True))
        for name, line in self._section(b"[TANKS"):
            if name in changes.tank_levels and changes.tank_levels[name] != levels[name]:
                self._put(line, {_LEVEL: f"{changes.tank_levels[name] / units.length:.10g}".encode()})
        self._demands()
        added = {b"[STATUS": self._status_lines(in_status), b"[PATTERNS": self._pattern_lines()}
        for heading in sorted(added, key=lambda each: not self._lines_of(each)):  # new sections come last
            self._append(heading, added[heading])

    def _lines_of(self, heading: bytes) -> list[InpLine]:
        return [line for line in self.lines if line.section.startswith(heading)]

    def _section(self, heading: bytes) -> list[tuple[str, InpLine]]:
        """A section's lines of data, each with its first word."""
        lines = (line for line in self._lines_of(heading) if line.words[0][:1] != b"[")
        return [(decoded(line.words[0], self.encoding), line) for line in lines]

    def _put(self, line: InpLine, words: Mapping[int, bytes]) -> None:
        """Replace words by their positions. Those past the last are added, and must follow it without a gap."""
        text = self.texts[line.number - 1]
        spans = word_spans(text)
        for position in sorted(words, reverse=True):
            start, end = spans[position] if position < len(spans) else (spans[-1][1],) * 2
            text = text[:start] + (b" " if start == end else b"") + words[position] + text[end:]
        self.texts[line.number - 1] = text

    def _pipe(self, name: str, line: InpLine, closed: bool) -> None:
        """A line may leave out its last values, and may have a status with no minor loss before it."""
        network = self.network
        link = self.links[name]
        count = len(line.words)
        unit = 1e-3 * network.units.length if network.headloss == "D-W" else 1.0
        words = {}
        roughness = self.changes.roughness.get(name, network.roughness[link])
        loss = self.changes.minor_losses.get(name, network.minor_losses[link])
        if roughness != network.roughness[link]:
            words[_ROUGHNESS] = _number(roughness / unit)
        if loss != network.minor_losses[link]:
            words[_MINOR_LOSS] = _number(loss)
        if closed:
            words[_STATUS] = b"Closed"
        if count == _STATUS and line.words[-1][:1].isalpha():
            status = words.pop(_STATUS, line.words[-1])
            words[_MINOR_LOSS] = words[_MINOR_LOSS] + b" " + status if _MINOR_LOSS in words else status
        own = {
            _LENGTH: network.lengths[link] / network.units.length,
            _DIAMETER: network.diameters[link] / network.units.diameter,
            _ROUGHNESS: network.roughness[link] / unit,
            _MINOR_LOSS: network.minor_losses[link],
        }
        self._put(line, {p: _number(own[p]) for p in range(count, max(words, default=0))} | words)

    def _valve(self, name: str, line: InpLine) -> None:
        words = {}
        if name in self.changes.valve_settings:
            words[_SETTING] = _number(self.changes.valve_settings[name])
        if name in self.changes.minor_losses:
            words[_MINOR_LOSS] = _number(self.changes.minor_losses[name])
            if len(line.words) <= _SETTING:
                words.setdefault(_SETTING, b"0")
        self._put(line, words)

    def _new_status(self, name: str) -> bytes | None:
        if name in self.changes.closed:
            return b"Closed"
        return _number(self.changes.valve_settings[name]) if name in self.changes.valve_settings else None

    def _statuses(self) -> set[str]:
        """Edit the lines of [STATUS], which override a link's own line. Returns the links that have one."""
        named = set()
        for name, line in self._section(b"[STATUS"):
            status = self._new_status(name)
            if status and len(line.words) == 2:
                self._put(line, {1: status})
                named.add(name)
        return named

    def _status_lines(self, named: set[str]) -> list[bytes]:
        """Only [STATUS] can close a valve, or override one of its own lines that covers a range of IDs."""
        ranged = any(len(line.words) > 2 for _, line in self._section(b"[STATUS"))
        added = []
        for heading in (b"[PIPES", b"[VALVES"):
            for name, line in self._section(heading):
                closes_valve = heading == b"[VALVES" and name in self.changes.closed and name not in named
                status = self._new_status(name)
                if status and (ranged or closes_valve):
                    start, end = word_spans(self.texts[line.number - 1])[0]
                    added.append(b" " + self.texts[line.number - 1][start:end] + b" " + status)
        return added

    def _demands(self) -> None:
        options = [line.words for word, line in self._section(b"[OPTIONS") if word.upper().startswith("PATT")]
        default = decoded(options[-1][1], self.encoding) if options and len(options[-1]) > 1 else "1"
        for heading, position in ((b"[JUNCTIONS", 2), (b"[DEMANDS", 1)):
            for name, line in self._section(heading):
                factor = self.changes.demand_factors.get(name, 1.0)
                patterns = self.changes.demand_patterns.get(name, {})
                if (factor == 1 and not patterns) or len(line.words) <= position or not float(line.words[position]):
                    continue
                words = {} if factor == 1 else {position: _number(float(line.words[position]) * factor)}
                own = decoded(line.words[position + 1], self.encoding) if line.words[position + 1 :] else default
                new = patterns.get(own if own in self.network.patterns else None)
                if new:
                    words[position + 1] = new.encode()
                self._put(line, words)

    def _pattern_lines(self) -> list[bytes]:
        return [
            b" ".join([b"", name.encode(), *map(_number, factors[first : first + _FACTORS_PER_LINE])])
            for name, factors in self.changes.patterns.items()
            for first in range(0, len(factors), _FACTORS_PER_LINE)
        ]

    def _append(self, heading: bytes, added: list[bytes]) -> None:
        """Add lines after the last line of the section, or else in a new section after the last one."""
        if not added:
            return
        before = self._lines_of(heading)
        links = [line for line in self.lines if line.section.startswith((b"[PIPES", b"[VALVES", b"[PUMPS"))]
        if not before or (heading == b"[STATUS" and before[-1].number < links[-1].number):
            before = [line for line in self.lines if not line.section.startswith(b"[END")]
            added = [b"", heading + b"]", *added]
        text = self.texts[before[-1].number - 1]
        ended = text if text.endswith((b"\n", b"\r")) else text + self.newline
        self.texts[before[-1].number - 1] = ended + b"".join(line + self.newline for line in added)
