"""Going through a record as if it were arriving, and raising alarms.

After the normal part, the Kalman filter follows the demands, the loggers' offsets and the known leaks, and a bank of
generalised likelihood ratio tests (Willsky and Jones, 1976) looks in its innovations for anything new. The best
hypothesis is accepted, and the filter goes back to take it in from its onset.
"""

from collections.abc import Callable
from itertools import count

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.alarms import Alarm, Change
from pignn_lightning.studies.leakage.history import FilterHistory
from pignn_lightning.studies.leakage.hypotheses import ChangeHypothesis, best_hypothesis
from pignn_lightning.studies.leakage.kalman import KalmanFilter, Outflow
from pignn_lightning.studies.leakage.localisation import Pair, Place
from pignn_lightning.studies.leakage.signatures import place_again
from pignn_lightning.studies.measurements.record import Floats

THRESHOLD = 18.0  # the evidence that an alarm needs, which is that of six standard deviations
_PERSISTENCE = 0.12  # of the evidence, which must have been there an interval earlier
_UNREST, _UNREST_DAYS = 0.5, 2.0  # each finding raises the threshold by this share, for about so long
_MAX_QUIET_RISE = 4.0  # the evidence has risen by less than this in a day if nothing new is arriving
_SURE, _TRACE = 2.0, 0.08  # a repair may seem to leave so many standard deviations, and this share of the flow
_EXPLAINED = 0.9  # of the threshold, which the best explanation must reach
_MOST_IN_VAIN = 3  # after so many, it is the model that is wrong
_MOST_AT_ONCE = 3  # findings in one period
_REVIEW_GROWTH, _REVIEW_DAYS = 4.0, 4.0  # a place is judged again when the last days tell so many times as much
_FEW, _WORTH_PASSING = 48, 12.0  # more periods than these are passed again only for a gain of this size


class LeakDetector:
    def __init__(self, kalman: KalmanFilter) -> None:
        self.kalman = kalman
        self.history = FilterHistory(kalman)
        self.alarms = list[Alarm]()
        self.changes = list[Change]()
        self.evidence = np.zeros(len(kalman.periods))  # as it stood when each period arrived
        self.findings = list[int]()  # their times
        self.in_vain = 0  # new leaks that left most of their evidence standing, since there was last too little
        self.lost = list[int]()  # the periods in which no more were tried

    def run(self, progress: Callable[[], object]) -> None:
        history = self.history
        for period in history.periods:
            history.advance()
            if not period.normal:
                self.evidence[history.now] = history.glr.strongest()[0]
                if period.known_at is not None:
                    self._judge()
            progress()
        for alarm in self._open():
            self._review(alarm, last=True)
            low = self._stopped(alarm)
            if low is not None and history.ticks[low] < history.ticks[-1]:
                alarm.repaired = low

    def undecided(self) -> ChangeHypothesis | None:
        """What would best explain the evidence that is left, if there were no waiting for more."""
        _, hint, columns = self.history.glr.strongest()
        return best_hypothesis(self.history, self._open(), hint, columns, waiting=False)

    def _open(self) -> list[Alarm]:
        return [alarm for alarm in self.alarms if alarm.outflow.closed is None]

    def _stopped(self, alarm: Alarm) -> int | None:
        """The period since which a leak has not run. If it stood for two leaks, the smaller may be left."""
        if (low := alarm.low_since()) is None:
            return None
        left = alarm.outflow.sign * self.history.flow(alarm.outflow)
        margin = _SURE * self.history.flow_std(alarm.outflow) + _TRACE * alarm.course()[1].max()
        return low if left < margin else None

    def _threshold(self) -> float:
        ages = (self.history.times[self.history.now] - np.array(self.findings)) / DAY
        return THRESHOLD * (1 + _UNREST * float(np.exp(-ages / _UNREST_DAYS).sum()))

    def _judge(self) -> None:
        history = self.history
        now = self.history.now
        earlier = self.evidence[np.searchsorted(history.ticks, history.ticks[now]) - 1]
        for _ in range(_MOST_AT_ONCE):
            strength, hint, columns = history.glr.strongest()
            if strength < THRESHOLD:
                self.in_vain = 0
            if strength < self._threshold() or earlier < min(_PERSISTENCE * strength, THRESHOLD):
                break
            if self.in_vain >= _MOST_IN_VAIN:
                self.lost.append(now)
                break
            hypothesis = best_hypothesis(history, self._open(), hint, columns)
            if hypothesis is None or hypothesis.merit < _EXPLAINED * THRESHOLD:
                break
            self._accept(hypothesis)
            if isinstance(hypothesis.cause, Place) and history.glr.strongest()[0] > strength / 2:
                self.in_vain += 1
        # While something new may be arriving, a review would put it down to a known leak.
        lately = self.evidence[np.searchsorted(history.times, history.times[now] - DAY) : now + 1]
        calm = history.glr.strongest()[0] < min(lately.min() + _MAX_QUIET_RISE, THRESHOLD)
        for alarm in self._open():
            low = self._stopped(alarm)
            if low is not None and history.times[now] - history.times[low] >= DAY:
                self._review(alarm, last=True)
                alarm.repaired = low
                alarm.outflow.closed = now + 1
            elif calm and self._strength(alarm) > _REVIEW_GROWTH * alarm.reviewed:
                self._review(alarm)

    def _accept(self, found: ChangeHypothesis) -> None:
        history = self.history
        kalman = self.kalman
        cause = found.cause
        around = history.around(found.onset)
        sudden = found.shape == "step"
        self.findings.append(history.times[history.now])
        if found.shape == "blip":
            kalman.ignored.update(found.periods)
            self.changes.append(Change("blip", found.onset))
        elif isinstance(cause, Place):
            sign = 1 if found.size > 0 else -1
            outflow = Outflow(self._free_slot(around[0]), around[0], sign, cause.weights, cause.shifts)
            self._change(outflow, found)
            self._raise(Alarm(outflow, history.now, found.onset, sudden, cause, cause))
        elif isinstance(cause, Alarm):
            self._change(cause.outflow, found)
            if sudden and found.size > max(0.3 * history.flow(cause.outflow), 0) and cause.raised < around[0]:
                number = next(number for number, alarm in enumerate(self.alarms) if alarm is cause)
                self.changes.append(Change("widening", found.onset, number))
        else:
            for number in around if sudden else ():
                kalman.jumps.setdefault(number, {})[cause] = 2 * abs(found.size)
            if not sudden or any(each.subject == cause and each.kind == "jump" for each in self.changes):
                first, daily = kalman.drifts.get(cause, (found.onset, 0.0))
                kalman.drifts[cause] = min(first, found.onset), max(daily, 3 * abs(found.size))
            self.changes.append(Change("jump" if sudden else "drift", found.onset, cause))
        history.pass_again(around[0])
        if isinstance(cause, Alarm) and sudden:  # a repair tells much of the place
            self._review(cause)

    def _change(self, outflow: Outflow, found: ChangeHypothesis) -> None:
        """Tell the filter of a step or a bend in a leak's flow. It finds the exact size and period by itself."""
        changes = outflow.changes
        part = 0 if found.shape == "step" else 1
        for number in self.history.around(found.onset):
            changes.setdefault(number, np.zeros(4))[2 + part] += abs(found.size)
        changes[found.onset][part] += found.size

    def _raise(self, alarm: Alarm) -> None:
        self.kalman.outflows.append(alarm.outflow)
        self.alarms.append(alarm)

    def _free_slot(self, born: int) -> int:
        taken = {each.slot for each in self.kalman.outflows if each.closed is None or each.closed >= born}
        return next(slot for slot in count() if slot not in taken)

    def _strength(self, alarm: Alarm) -> float:
        """Roughly, how much the last few days tell of a leak's place."""
        (numbers, flows) = alarm.course()
        times = self.history.times
        return float(flows**2 @ np.exp((times[numbers] - times[self.history.now]) / (_REVIEW_DAYS * DAY)))

    def _review(self, alarm: Alarm, last: bool = False) -> None:
        """Judge a leak's place afresh. It may prove to be two leaks."""
        history = self.history
        outflow = alarm.outflow
        just_placed = alarm.raised == history.now and not alarm.sudden
        alarm.reviewed = self._strength(alarm)
        if outflow.born < history.earliest or just_placed or not history.since(outflow.born):
            return
        alarm.place, pair = place_again(history, alarm)
        if last:
            return
        if outflow.sign > 0 and pair.evidence > 2 * self._threshold():  # two places were sought
            self._split(alarm, pair)
        elif history.now - outflow.born > _FEW and abs(alarm.place.gain) < _WORTH_PASSING:
            return
        outflow.weights = alarm.place.weights
        outflow.shifts = alarm.place.shifts
        history.pass_again(outflow.born)

    def _split(self, alarm: Alarm, pair: Pair) -> None:
        """The part that is more like the leak as it was first placed keeps its alarm."""
        history = self.history
        outflow = alarm.outflow
        first, *parts = (history.unknowns.signatures @ each.weights for each in (alarm.first_place, *pair.places))
        new, old = np.argsort([first @ part / np.linalg.norm(part) for part in parts])
        place = pair.places[new]
        changes = outflow.changes
        whole = max(outflow.flows.values(), key=abs)

        def scaled(flow: float) -> dict[int, Floats]:
            return {number: change * (flow / whole, flow / whole, 1, 1) for number, change in changes.items()}

        slot = self._free_slot(outflow.born)
        other = Outflow(slot, outflow.born, 1, place.weights, place.shifts, scaled(pair.flows[new]))
        self._raise(Alarm(other, history.now, alarm.onset, alarm.sudden, place, place))
        outflow.changes = scaled(pair.flows[old])
        alarm.place = pair.places[old]
        alarm.reviewed = 0.0
        self.findings.append(history.times[history.now])
