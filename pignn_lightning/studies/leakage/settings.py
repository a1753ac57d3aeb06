"""Every number that affects what `leaks` finds.

"Judgement" marks a value that was set once from what is usual in water networks, and "tuned" one that was changed
after seeing results on the development half of the trial, a year of L-TOWN, its four field leaks or the Bristol week.
"""

import math
from dataclasses import dataclass, field

from pignn_lightning.network.operation import DAY

HOUR = 3600
YEAR = 365 * DAY


@dataclass(frozen=True)
class LeakEffort:
    """These sizes of approximations trade time and memory against precision. They were set by judgement of cost."""

    solver_tolerance: float = 1e-7
    iterations: int = 8  # of Gauss-Newton in one period
    converged_step: float = 0.3  # prior standard deviations; a smaller step needs no new linearisation
    longest_step: float = 2.0  # prior standard deviations
    learning_passes: int = 4  # over the normal part
    largest_ratio: float = 16.0  # by which one pass may change a variance
    learned_time: int = 21 * DAY  # the end of the normal part that is used
    placed_after: int = 168  # intervals after its alarm, when a leak is placed for the last time
    remembered: int = 560  # intervals that the filter can go back; it covers the oldest ramp and `placed_after`
    surveyed_periods: int = 12  # whose sensitivities choose the terms and the sites
    pipe_terms: int = 100
    demand_terms: int = 50
    largest_customers: int = 8  # which are always sites, so that each has a noise of its own
    sites: int = 150  # junctions that stand for all others in the tests
    valve_sites: int = 32  # links that stand for all others as the place of a valve
    likeness: float = 0.98  # the cosine between two signatures above which one stands for both
    step_tests: int = 10  # onsets of a step that are followed at once
    ramp_lives: tuple[int, ...] = (32, 64, 128, 256)  # intervals for which each test of a ramp runs
    compared_causes: int = 12  # the likeliest sites, and as many other causes, that are compared in full
    onsets_near_best: tuple[int, ...] = (-2, -1, 0, 1, 2, 3, 4)  # intervals from the bank's best onset of a step
    latest_onsets: int = 6  # intervals in which a step is always tried
    ramp_ages: tuple[float, ...] = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)  # as multiples of the age of the bank's best test
    secant_rounds: int = 3
    secant_tolerance: float = 0.1  # of a leak's size
    findings_at_once: int = 3
    review_gain: float = 4.0  # a leak is placed again when the readings tell so many times as much about it
    reviewed_time: int = 8 * DAY  # the age up to which that is done, since the filter must go back to its onset
    places_in_pipe: int = 9
    shifts: int = 6  # directions in which the filter may move a leak
    shift_junctions: int = 400
    simulated_records: int = 128  # without a leak, for the threshold
    simulated_time: int = 16 * DAY  # of each
    simulated_leaks: int = 48  # for each 90 % set, and at each site for the size that would have shown


@dataclass(frozen=True)
class LeakSettings:
    """This is the statistical model. A standard deviation without a unit is that of a logarithm, or about a share."""

    false_alarms: float = 2.0  # a year; the user's choice, from which the threshold follows
    interval: int = 3 * HOUR  # over which readings are averaged; judgement

    # The prior standard deviations of what the file gets wrong, which are also those of a jump; judgement.
    demand_std: float = 0.3  # of the total, a zone, a pattern, a time of day or a junction
    equipment_std: float = 0.08  # of a diameter, a pump's speed or a meter's gain
    head_std: float = 1.0  # m, of a logger, a reservoir, a tank or a pressure valve

    # First guesses of the noise, which the normal part then revises; judgement unless it says otherwise.
    demand_noise: float = 0.1  # in one period
    demand_drift: float = 0.03  # in a day; tuned
    equipment_drift: float = 0.002  # of any other prior standard deviation, in a day, and a source's in one period
    longest_gap: int = 7 * DAY  # a longer gap in the record adds no more process noise; tuned
    least_noise: float = 0.1  # of its first guess, below which no measurement noise falls
    least_drift: float = 0.5  # of its first guess, below which no process noise falls; none exceeds 1 / this²
    prior_periods: float = (
        8.0  # after so many degrees of freedom, a cause's own readings count as much as those of its kind
    )
    noise_uncertainty: float = 0.5  # of the process noise, from one simulated record to the next

    # How often each kind of event happens in a year; judgement.
    event_rate: float = 12.0  # new leaks; also changes of each known leak or of the demand, draws, and brief faults
    fault_rate: float = 1.0  # jumps or drifts of each sensor and source; also moved valves, and repairs of older leaks

    leak_std: float = 0.1  # of the usual demand: the prior size of a leak or a draw; judgement
    draw_time: int = 16 * HOUR  # the mean life of a customer's draw; a brief one's is an interval; tuned
    growth_time: int = 30 * DAY  # in which a growing leak or a drift reaches its prior size; judgement
    growth_drift: float = 0.2  # of a leak's growth, in a day; judgement
    leak_error: float = 0.01  # of a leak's effect on a reading, and of its flow in a day; judgement
    least_pressure: float = 5.0  # m; under this a customer lacks water, and the orifice law is not used; judgement

    least_temperature: float = 1.5  # multiplies the measured one, for errors that are not simulated; tuned
    decisive_odds: float = 9.0  # by which an explanation must beat all others together; judgement
    patience: int = 2 * DAY  # after which even odds will do; judgement
    lost_variance: float = 9.0  # of the innovations, which should be 1, at which the filter is lost; judgement
    repaired_share: float = 0.25  # of its largest flow, under which a leak has stopped; judgement

    effort: LeakEffort = field(default_factory=LeakEffort)

    @property
    def least_age(self) -> float:
        """Return the time in s after which a sudden leak, which half of all are, decisively beats a brief draw."""
        return self.interval * math.log(2 * self.decisive_odds)
