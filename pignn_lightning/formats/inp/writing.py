"""The user's own .inp file with the fitted values in it, and no other byte changed."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError, listing
from pignn_lightning.formats.inp.changes import Changes
from pignn_lightning.formats.inp.editing import edited, read_copy
from pignn_lightning.formats.inp.lines import InpLine, word_spans, worded
from pignn_lightning.formats.inp.project import decoded
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action

_DIGITS = 7  # A fitted value is written with this many significant digits.
_ROUNDING = 2e-6  # Writing those digits may change a value by this share.
_FACTORS_PER_LINE = 6
#: The position of each value among the words of its line.
_LENGTH, _DIAMETER, _ROUGHNESS, _MINOR_LOSS, _STATUS = range(3, 8)
_SETTING = 5
_LEVEL = 2
#: By section: the positions of a valve's ID and of the setting that the line gives it.
_SETTING_WORDS = {b"[VALVES": (0, _SETTING), b"[STATUS": (0, 1), b"[CONTROLS": (1, 2), b"[RULES": (2, 5)}
_DEMAND_MODEL_OPTIONS = re.compile(rb"DEMAND MODEL|MINIMUM|REQUIRED|PRESSURE EXP", re.IGNORECASE)


def write_calibrated(network: Network, source: Path, encoding: str | None, changes: Changes, target: Path) -> None:
    """Copy `source`, the file of `network`. The copy must read back as that network with the changes."""
    target.write_bytes(edited(source, encoding, lambda texts, found: _Editor(network, changes, texts, found).edit()))
    failure = f"The fitted values could not be written into a copy of {source.name}"
    written = read_copy(network, target, encoding, failure)
    differing = _differences(_before_controls(written), _before_controls(changes.applied_to(network)))
    if differing:
        raise InputError(f"{failure}: its {listing(differing)} read back differently.")


def _before_controls(network: Network) -> Network:
    """Return the network before its controls act, since a new level or roughness may set off other controls at time
    zero.
    """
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
    if not same(*([each.head for each in network.reservoirs] for network in (written, wanted))):
        found.append("reservoirs' heads")
    if [each.pattern for each in written.reservoirs] != [each.pattern for each in wanted.reservoirs]:
        found.append("reservoirs' patterns")
    if not same(*([value for _, value in sorted(network.emitters.items())] for network in (written, wanted))):
        found.append("emitters")
    if not same(_control_values(written), _control_values(wanted)):
        found.append("controls")
    if not same(_rule_settings(written), _rule_settings(wanted)):
        found.append("rules")
    if not same(*([network.pressure_driven, *astuple(network.pressure_demand)] for network in (written, wanted))):
        found.append("options of demand")
    return found


def _control_values(network: Network) -> list[float]:
    controls = [(each.value, each.action) for each in network.operation.controls]
    return [number for value, action in controls for number in (value, action.link, action.status, action.setting or 0)]


def _rule_settings(network: Network) -> list[float]:
    return [action.setting or 0 for rule in network.operation.rules for action in (*rule.then, *rule.otherwise)]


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
        self.states = changes.first_states(network)
        endings = (re.search(rb"\r\n|\r|\n", text) for text in texts)
        self.newline = next((match[0] for match in endings if match), b"\n")

    def edit(self) -> None:
        changes = self.changes
        units = self.network.units
        in_status = self._statuses()
        for name, line in self._section(b"[PIPES"):
            self._pipe(name, line, None if name in in_status else self._new_status(name))
        for name, line in self._section(b"[VALVES"):
            self._valve(name, line)
        levels = dict(zip(self.network.tank_names, self.network.tank_levels, strict=True))
        for name, line in self._section(b"[TANKS"):
            if name in changes.tank_levels and changes.tank_levels[name] != levels[name]:
                self._put(line, {_LEVEL: f"{changes.tank_levels[name] / units.length:.10g}".encode()})
        self._demands()
        self._reservoirs()
        self._shift_settings()
        for name, line in self._section(b"[EMITTERS"):
            if name in changes.emitter_factors and len(line.words) > 1:
                self._put(line, {1: _number(float(line.words[1]) * changes.emitter_factors[name])})
        for _, line in self._section(b"[CONTROLS"):
            is_replaced = len(line.words) > 1 and decoded(line.words[1], self.encoding) in changes.schedules
            if is_replaced:
                self.texts[line.number - 1] = b";" + self.texts[line.number - 1]
        added = {
            b"[STATUS": self._status_lines(in_status),
            b"[PATTERNS": self._pattern_lines(),
            b"[CONTROLS": self._control_lines(),
            b"[OPTIONS": self._demand_model_lines(),
        }
        for heading in sorted(added, key=lambda each: not self._lines_of(each)):  # new sections come last
            self._append(heading, added[heading])

    def _lines_of(self, heading: bytes) -> list[InpLine]:
        return [line for line in self.lines if line.section.startswith(heading)]

    def _section(self, heading: bytes) -> list[tuple[str, InpLine]]:
        """Return a section's lines of data, each with its first word."""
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

    def _pipe(self, name: str, line: InpLine, status: bytes | None) -> None:
        """Edit a pipe's line, which may leave out its last values, or have a status with no minor loss before it."""
        network = self.network
        link = self.links[name]
        count = len(line.words)
        unit = network.units.roughness(network.headloss)
        words = {}
        roughness = self.changes.roughness.get(name, network.roughness[link])
        loss = self.changes.minor_losses.get(name, network.minor_losses[link])
        if roughness != network.roughness[link]:
            words[_ROUGHNESS] = _number(roughness / unit)
        if loss != network.minor_losses[link]:
            words[_MINOR_LOSS] = _number(loss)
        if status:
            words[_STATUS] = status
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
        if name in self.states and self.states[name].setting is not None:
            words[_SETTING] = self._state(self.states[name])
        if name in self.changes.minor_losses:
            words[_MINOR_LOSS] = _number(self.changes.minor_losses[name])
            if len(line.words) <= _SETTING:
                words.setdefault(_SETTING, b"0")
        self._put(line, words)

    def _new_status(self, name: str) -> bytes | None:
        if name in self.states:
            return self._state(self.states[name])
        return _number(self.changes.valve_settings[name]) if name in self.changes.valve_settings else None

    def _state(self, action: Action) -> bytes:
        """Return the word by which [STATUS] and a control state this action."""
        if action.setting is None:
            return {CLOSED: b"Closed", OPEN: b"Open"}[action.status]
        kinds = [valve.kind for valve in self.network.valves if valve.link == action.link]
        return _number(action.setting / (self.network.units.setting(kinds[0]) if kinds else 1.0))

    def _link_lines(self) -> Iterator[tuple[bytes, str, bytes]]:
        """Return, for each link, its section's heading, its ID, and that ID as the file spells it."""
        for heading in (b"[PIPES", b"[VALVES", b"[PUMPS"):
            for name, line in self._section(heading):
                text = self.texts[line.number - 1]
                yield heading, name, text[slice(*word_spans(text)[0])]

    def _control_lines(self) -> list[bytes]:
        controls = self.changes.new_controls()
        spelt = {self.links[name]: word for _, name, word in self._link_lines()} if controls else {}
        lines = []
        for control in controls:
            minutes, seconds = divmod(int(control.value), 60)
            clock = f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}".removesuffix(":00").encode()
            lines.append(
                b" LINK %b %b AT CLOCKTIME %b" % (spelt[control.action.link], self._state(control.action), clock)
            )
        return lines

    def _shift_settings(self) -> None:
        """Shift a valve's setting in every line that gives it one. A valve that starts open or shut keeps its own."""
        statuses = _before_controls(self.network).statuses
        for heading, (place, position) in _SETTING_WORDS.items():
            for _, line in self._section(heading) if self.changes.setting_shifts else []:
                name = decoded(line.words[place], self.encoding) if len(line.words) > position else ""
                if name not in self.changes.setting_shifts or line.words[position][:1].isalpha():
                    continue
                if heading == b"[RULES" and not line.words[3].upper().startswith(b"SETT"):
                    continue
                if heading in (b"[VALVES", b"[STATUS") and statuses[self.links[name]] != ACTIVE:
                    continue
                shift = self.changes.setting_shifts[name] / self.network.units.pressure
                self._put(line, {position: _number(max(float(line.words[position]) + shift, 0.0))})

    def _demand_model_lines(self) -> list[bytes]:
        """Return the options of a new demand model. The older are commented out, as EPANET checks each pressure against
        those before it.
        """
        if self.changes.demand_model is None:
            return []
        for _, line in self._section(b"[OPTIONS"):
            if _DEMAND_MODEL_OPTIONS.match(b" ".join(line.words)):
                self.texts[line.number - 1] = b";" + self.texts[line.number - 1]
        is_pressure_driven, law = self.changes.demand_model
        unit = self.network.units.pressure
        return [
            b" Demand Model " + (b"PDA" if is_pressure_driven else b"DDA"),
            b" Minimum Pressure " + _number(law.minimum / unit),
            b" Required Pressure " + _number(law.required / unit),
            b" Pressure Exponent " + _number(law.exponent),
        ]

    def _reservoirs(self) -> None:
        for name, line in self._section(b"[RESERVOIRS"):
            if name in self.changes.reservoirs:
                head, pattern = self.changes.reservoirs[name]
                words = {1: _number(head / self.network.units.length)}
                if pattern or len(line.words) > 2:
                    words[2] = (pattern or "").encode()
                self._put(line, words)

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
        """Return the lines to add to [STATUS].

        Only that section can set a pump, fix a valve open or closed, or override its own line for a range of IDs.
        """
        ranged = any(len(line.words) > 2 for _, line in self._section(b"[STATUS"))
        added = []
        for heading, name, word in self._link_lines():
            status = self._new_status(name)
            if status is None:
                continue
            is_in_own_line = heading == b"[PIPES" or (heading == b"[VALVES" and not status.isalpha())
            if ranged or not (is_in_own_line or name in named):
                added.append(b" " + word + b" " + status)
        return added

    def _demands(self) -> None:
        options = [line.words for word, line in self._section(b"[OPTIONS") if word.upper().startswith("PATT")]
        default = decoded(options[-1][1], self.encoding) if options and len(options[-1]) > 1 else "1"
        for heading, position in ((b"[JUNCTIONS", 2), (b"[DEMANDS", 1)):
            replaced = set[str]()
            for name, line in self._section(heading):
                if name in self.changes.demands:
                    self._replace_demand(name, line, position, is_first=name not in replaced)
                    replaced.add(name)
                    continue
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

    def _replace_demand(self, name: str, line: InpLine, position: int, is_first: bool) -> None:
        """Write a junction's new demand. Its first line in a section gets the whole, and any further one gets none."""
        base, pattern = self.changes.demands[name]
        words = {position: _number(base / self.network.units.flow * is_first)}
        if pattern and is_first:
            words[position + 1] = pattern.encode()
        self._put(line, dict.fromkeys(range(len(line.words), position), b"0") | words)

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
