"""Going through a record as if it were arriving, and raising alarms.

When the GLR bank's odds of any change pass the threshold, the hypotheses are compared. One that beats all others
decisively is accepted, and the filter goes back to take it in from its onset. If it is a new leak, that is an alarm.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.history import FilterHistory
from pignn_lightning.studies.leakage.hypotheses import ChangeHypothesis, compare
from pignn_lightning.studies.leakage.kalman import Jump, KalmanFilter, Outflow
from pignn_lightning.studies.leakage.localisation import Place, locate
from pignn_lightning.studies.leakage.monte_carlo import least_shown, threshold_for
from pignn_lightning.studies.leakage.normal_part import NormalBehaviour
from pignn_lightning.studies.leakage.periods import Period
from pignn_lightning.studies.measurements.record import Floats, Indices


@dataclass(eq=False)
class Alarm:
    """This is a leak that was found, or a fall. Periods are given by their numbers."""

    outflow: Outflow
    found: ChangeHypothesis
    raised: int
    first_place: Place
    place: Place
    repaired: int | None = None
    reviewed: float = 0.0  # the sum of its squared flows when it was last placed
    is_final: bool = False  # whether `place` is the one to report

    def course(self) -> tuple[Indices, Floats]:
        """Return the periods in which the filter had it, and its flows, which are positive whatever its sign."""
        flows = self.outflow.flows
        return np.array(list(flows)), self.outflow.sign * np.array(list(flows.values()))


@dataclass(frozen=True, eq=False)
class Change:
    """This is an accepted hypothesis that is no new leak."""

    found: ChangeHypothesis
    jump: Jump | None = None  # of a fault
    alarm: Alarm | None = None  # of a known leak


class LeakDetector:
    def __init__(self, normal: NormalBehaviour, periods: Sequence[Period], false_alarms: float) -> None:
        self.errors = normal.noise.errors
        self.settings = settings = self.errors.settings
        self.kalman = KalmanFilter(self.errors, normal.noise)
        self.history = FilterHistory(self.kalman, normal.estimate, normal.causes, periods)
        #: In log odds. No change at all is a rival too, so it must at least be beaten decisively.
        simulated = threshold_for(normal.peaks, settings.effort.simulated_time, false_alarms)
        self.threshold = max(simulated, math.log(settings.decisive_odds))
        self.alarms = list[Alarm]()
        self.changes = list[Change]()
        #: For each period as it arrived, the evidence for a new leak. It is 1 or more if an alarm was raised.
        self.evidence = np.zeros(len(periods))
        self.undecided_since: int | None = None  # the time from which a change has waited for its explanation

    def run(self, progress: Callable[[], object]) -> None:
        history = self.history
        for period in history.periods:
            history.advance()
            if period.known_at is not None and history.now in history.updates:
                self._decide()
                self._tend_leaks()
            self._finish_old()
            progress()
        for alarm in self._open():
            stopped = self._stopped_since(alarm)
            if stopped is not None and history.ticks[stopped] < history.ticks[-1]:
                alarm.repaired = stopped
            self._finish(alarm)

    def detectable(self) -> tuple[Floats, int]:
        """Return the least leak [junctions] that would have shown, and the latest time at which it may have begun.

        That is a day before the end, or halfway through a search of under two days.
        """
        history = self.history
        solved = np.array(history.since(0), dtype=np.int64)
        ages = np.cumsum([history.periods[number].duration for number in solved[::-1]])[::-1]
        numbers = solved[ages <= min(DAY, ages.max(initial=0) / 2) + self.settings.interval / 2]
        if not len(numbers) or ages[-len(numbers)] <= self.settings.least_age:
            return np.full(self.errors.network.junction_count, np.inf), -1
        return least_shown(history, numbers.tolist(), self.threshold), history.periods[numbers[0]].first

    def suspect(self) -> Alarm | None:
        """Return a leak that passes the threshold at the record's end and is not ruled out. It ends the search.

        The usual prior all but forbids a burst of much of the demand, so one as wide as the whole demand is tried too.
        It is tried whatever the bank's odds, since the bank's linear signatures do not fit such a burst.
        """
        if not self.history.updates:
            return None
        leak = self._leak_at_end(1.0) if self._is_waiting() else None
        if leak is None and self.history.now in self.history.updates:
            leak = self._leak_at_end(1 / self.settings.leak_std)
        if leak is None:
            return None
        alarm = self._add_outflow(leak)
        self._finish(alarm)
        return alarm

    def is_unsettled(self) -> bool:
        """Say whether the last day has a change that no accepted hypothesis explains."""
        if not self.history.updates:
            return False
        return self._is_waiting() or bool((self.history.last_day_misfits() > self.settings.lost_variance).any())

    def _is_waiting(self) -> bool:
        glr = self.history.glr
        return bool(glr.strongest(glr.log_odds(0.0)) >= self.threshold)

    def _leak_at_end(self, widening: float) -> ChangeHypothesis | None:
        """A prior that is so many times as wide counts only for the sizes to which it gives the higher density."""
        history = self.history
        odds = history.glr.log_odds(0.0, widening)
        comparison = compare(history, [alarm.outflow for alarm in self._open()], odds[0], widening)
        leak = comparison.leak
        ruled_out = comparison.margin(leak, but="running") < -math.log(self.settings.decisive_odds)
        too_small = leak.size < self.errors.leak_std * math.sqrt(2 * math.log(widening))
        if leak.log_odds < self.threshold or ruled_out or too_small or not comparison.explains:
            return None
        return leak

    def _open(self) -> list[Alarm]:
        return [alarm for alarm in self.alarms if alarm.outflow.closed is None]

    def _decide(self) -> None:
        """Accept what is decisive. The evidence is the lesser of a leak's odds against no change and against rivals."""
        history = self.history
        settings = self.settings
        time = history.times[history.now]
        for _ in range(settings.effort.findings_at_once):
            odds = history.glr.log_odds(settings.least_age)
            if history.glr.strongest(odds) < self.threshold:
                self._note(history.glr.leak_log_odds(odds)[0], alarm=False)
                self.undecided_since = None
                return
            if self.undecided_since is None:
                self.undecided_since = time
            needed = math.log(settings.decisive_odds) * max(1 - (time - self.undecided_since) / settings.patience, 0)
            known = self._open()
            comparison = compare(history, [alarm.outflow for alarm in known], odds[0])
            best = comparison.hypotheses[0]
            decisive = best.log_odds >= self.threshold and comparison.margin(best) >= needed
            is_outflow = best.kind in ("leak", "fall")
            is_ripe = best.kind == "blip" or (best.kind != "running" and best.age >= settings.least_age)
            accepted = decisive and is_ripe and (comparison.explains or not is_outflow)
            leak = comparison.leak
            against_rivals = self.threshold + comparison.margin(leak) - needed
            self._note(min(leak.log_odds, against_rivals), alarm=accepted and best is leak)
            if not accepted:
                return
            self._accept(best, known)
            self.undecided_since = None

    def _note(self, log_odds: float, alarm: bool) -> None:
        """Keep the period's highest evidence. A filter that is lost has none, however high its odds."""
        evidence = log_odds / self.threshold
        if alarm or evidence < 1:
            self.evidence[self.history.now] = max(self.evidence[self.history.now], evidence, alarm)

    def _accept(self, found: ChangeHypothesis, known: Sequence[Alarm]) -> None:
        history = self.history
        around = history.around(found.onset)
        if found.kind in ("leak", "fall", "known"):
            self._withdraw_since(around[0])
        if found.kind in ("leak", "fall"):
            self.alarms.append(self._add_outflow(found))
            return
        if found.kind == "blip":
            self.kalman.ignored.update(range(found.onset, found.end))
            self.changes.append(Change(found))
        elif found.kind == "known":
            self._revise(known[found.cause], found)
            return
        else:
            jump = self._fault(found)
            self.kalman.jumps.append(jump)
            self.changes.append(Change(found, jump))
        history.pass_again(around[0])

    def _revise(self, alarm: Alarm, found: ChangeHypothesis) -> None:
        """Change a known leak. A change from before its onset, or from about then, means that it was misjudged."""
        history = self.history
        outflow = alarm.outflow
        first = history.around(found.onset)[0]
        self.changes.append(Change(found, alarm=alarm))
        began_sooner = first < outflow.born and found.size * outflow.sign > 0 and not found.is_ramp
        if began_sooner and self._is_free(outflow.part.start, first, outflow):
            alarm.found = found
            outflow.born = first
            outflow.onset_interval = history.periods[found.onset].interval
            outflow.flows.clear()
        self._change_outflow(outflow, found)
        history.pass_again(first)
        if self._is_young(alarm):
            self._move(outflow)

    def _is_free(self, start: int, born: int, but: Outflow | None = None) -> bool:
        """Say whether no leak has the part of the state at `start` from this period on."""
        others = [each for each in self.kalman.outflows if each.part.start == start and each is not but]
        return all(each.closed is not None and each.closed < born for each in others)

    def _is_young(self, alarm: Alarm) -> bool:
        times = self.history.times
        return times[self.history.now] - times[alarm.outflow.born] < self.settings.effort.reviewed_time

    def _withdraw_since(self, first: int) -> None:
        """A fault since an outflow changed may have been that change in disguise, so it must prove itself again."""
        withdrawn = [each for each in self.changes if each.jump is not None and each.found.onset >= first]
        self.changes = [each for each in self.changes if each not in withdrawn]
        self.kalman.jumps = [jump for jump in self.kalman.jumps if jump not in [each.jump for each in withdrawn]]

    def _fault(self, found: ChangeHypothesis) -> Jump:
        """A drift becomes a random walk that goes as far in the time of a growth."""
        history = self.history
        causes = history.causes
        direction = causes.directions[:, found.cause - causes.sites]
        if not found.is_ramp:
            return Jump(direction, found.size, found.onset, dict.fromkeys(history.around(found.onset), found.size**2))
        end = np.searchsorted(history.times, history.times[history.now] + self.settings.growth_time)
        daily = found.size**2 * causes.growth_days
        variances = {number: daily * history.periods[number].elapsed / DAY for number in range(found.onset, end)}
        return Jump(direction, 0.0, found.onset, variances)

    def _change_outflow(self, outflow: Outflow, found: ChangeHypothesis) -> None:
        """Tell the filter of a step or a bend in a leak's flow. It finds the exact size and period by itself."""
        direction = np.zeros(outflow.part.start + 1 + found.is_ramp)
        direction[-1] = 1
        periods = [number for number in self.history.around(found.onset) if outflow.runs(number)] or [outflow.born]
        self.kalman.jumps.append(Jump(direction, found.size, found.onset, dict.fromkeys(periods, found.size**2)))

    def _add_outflow(self, found: ChangeHypothesis) -> Alarm:
        """Put a leak into the filter at its site, and then place it among all pipes."""
        history = self.history
        errors = self.errors
        born = history.around(found.onset)[0]
        shifts = np.zeros((errors.network.junction_count, self.settings.effort.shifts))
        width = 2 + shifts.shape[1]
        start = next(start for start in count(len(errors), width) if self._is_free(start, born))
        weights = np.zeros(len(shifts))
        weights[errors.sites.members[found.cause]] = 1
        sign = 1 if found.kind == "leak" else -1
        interval = history.periods[found.onset].interval
        outflow = Outflow(slice(start, start + width), born, interval, sign, weights, shifts, weights)
        self.kalman.outflows.append(outflow)
        self._change_outflow(outflow, found)
        history.pass_again(born)
        place = self._move(outflow)
        alarm = Alarm(outflow, found, history.now, place, place)
        alarm.reviewed = float(np.square(alarm.course()[1]).sum())
        return alarm

    def _move(self, outflow: Outflow) -> Place:
        place = locate(self.history, outflow, tempered=False)
        outflow.weights = place.weights
        outflow.shifts = place.shifts
        outflow.spread = place.spread
        self.history.pass_again(outflow.born)
        return place

    def _finish(self, alarm: Alarm) -> None:
        if not alarm.is_final:
            alarm.place = locate(self.history, alarm.outflow, tempered=alarm.outflow.sign > 0)
            alarm.is_final = True

    def _stopped_since(self, alarm: Alarm) -> int | None:
        """Return the period since which a leak's flow has been a small part of what it once was, if it has."""
        numbers, flows = alarm.course()
        largest = np.minimum(flows[1:], flows[:-1]).max(initial=0.0)
        high = np.flatnonzero(flows >= self.settings.repaired_share * largest)
        return int(numbers[high[-1] + 1]) if len(high) and high[-1] + 1 < len(numbers) else None

    def _tend_leaks(self) -> None:
        """Close the leaks that stopped a day ago, and place the young ones again as the readings tell more."""
        history = self.history
        effort = self.settings.effort
        time = history.times[history.now]
        for alarm in self._open():
            stopped = self._stopped_since(alarm)
            strength = float(np.square(alarm.course()[1]).sum())
            is_due = self.undecided_since is None and strength > effort.review_gain * alarm.reviewed
            if stopped is not None and time - history.times[stopped] >= DAY:
                self._finish(alarm)
                alarm.repaired = stopped
                alarm.outflow.closed = history.now + 1
            elif is_due and self._is_young(alarm):
                self._move(alarm.outflow)
                alarm.reviewed = strength

    def _finish_old(self) -> None:
        """Place leaks for the last time while their onsets are remembered, even if this period has no solution."""
        ticks = self.history.ticks
        for alarm in self._open():
            if ticks[self.history.now] - ticks[alarm.raised] >= self.settings.effort.placed_after:
                self._finish(alarm)
