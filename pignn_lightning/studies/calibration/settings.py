"""What a user may choose about a calibration, and after that the method's own numbers. All values are SI.

Each number ends with its origin. "Judgement" means that it was chosen by hand, with no search, while the method was
developed on simulated truths with seeds below 100. "Cost" means that it limits the time or
the memory, and "numerical" that it only has to be small or large enough.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real

from pignn_lightning.errors import InputError, printable
from pignn_lightning.network.units import DAY, HOUR

TINY = 1e-30  # It keeps a quotient or a logarithm finite where a value is zero, and is otherwise too small to count.

#: What a limit can apply to, and what its `element` may name.
LIMITED = {
    "roughness": "a pipe or a group",  # in the unit of the file's formula
    "demand": "a junction or a zone",  # a factor on the file's demand
    "pattern": "a zone",  # a factor on the file's demand in each hour of the day
    "offset": "a logger",  # m
    "loss": "a pipe or a throttle valve",  # a minor loss coefficient, with infinity for closed
    "level": "a tank",  # m above its bottom, at time zero
    "head": "a reservoir",  # m, as a mean over the fitted rows
    "setting": "a valve that regulates pressure",  # m, likewise
    "emitter": "a zone with emitters",  # a factor on the file's coefficients
}
EVERY = "*"


@dataclass(frozen=True)
class Limit:
    """Bounds on one kind of parameter. Equal bounds fix it there, and no bounds at all keep the file's value."""

    parameter: str
    element: str = EVERY
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if self.parameter not in LIMITED:
            raise InputError(f"'{printable(self.parameter)}' cannot be limited; the choices are {', '.join(LIMITED)}.")
        what = f"limit on the {self.parameter} of '{printable(self.element)}'"
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"The lower {what} is above the upper one.")
        if self.high == -math.inf or (self.low == math.inf and self.parameter != "loss"):
            raise InputError(f"The {what} leaves no finite value.")
        is_signed = self.parameter in ("offset", "head", "setting")
        if not is_signed and any(bound is not None and bound < 0 for bound in (self.low, self.high)):
            raise InputError(f"The {what} must not be negative.")
        if self.parameter in ("roughness", "demand", "pattern") and self.high == 0:
            raise InputError(f"The upper {what} must be positive.")

    @property
    def keeps_file(self) -> bool:
        return self.low is None and self.high is None


@dataclass(frozen=True)
class CalibrationSettings:
    """A spread is a prior standard deviation. One of None is estimated from the readings, and 0 fixes the parameter."""

    groups: Mapping[str, str] = field(default_factory=dict)  # by pipe; the rest go by tag, roughness and diameter
    zones: Mapping[str, str] = field(default_factory=dict)  # by junction; the rest go by meters, pumps and valves
    limits: tuple[Limit, ...] = ()  # a later one overrides an earlier one
    total_spread: float | None = None  # of the logarithm of the total demand, of a zone's, and of an hour's
    demand_spread: float | None = None  # of the logarithm of each junction's demand
    roughness_spread: float | None = None  # of the logarithm of roughness: of all pipes, of a group, and of one pipe
    offset_spread: float | None = None  # of each logger's offset, in m
    pressure_noise: float | None = None  # the standard deviation of a reading, in m; None estimates it
    throttles: int = 3  # the most valves and pipes that may be found throttled or closed
    folds: int = 5  # the loggers are left out in this many parts, with a new fit for each; 0 for none
    fit_until: int | None = None  # seconds from time zero; rows from then on only test the fit
    test_days: bool = True  # without `fit_until`, make one more fit that leaves out the last quarter of the days

    def __post_init__(self) -> None:
        for name in ("total_spread", "demand_spread", "roughness_spread", "offset_spread", "pressure_noise"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"The {name.replace('_', ' ')} must be a number, zero or more; got {value!r}.")
        if self.pressure_noise == 0:
            raise InputError("The pressure noise must be more than zero.")
        for name in ("throttles", "folds"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"The number of {name} must be a whole number, zero or more; got {value!r}.")
        if self.folds == 1:
            raise InputError("One fold would leave out every logger at once. Give 2 or more, or 0 for none.")


@dataclass(frozen=True)
class PriorSpreads:
    """The prior of the parameters. A spread is of a logarithm unless it has a unit."""

    total: float = 0.2  # of all demands together; judgement
    zone: float = 0.1  # of a zone's demand; judgement
    junction: float = 0.2  # of one junction's demand; judgement
    hourly: float = 0.05  # of the demand in one hour of the day; judgement
    hourly_without_pattern: float = 0.4  # the same if the file's pattern fits badly; judgement
    most_hourly: float = 1.0  # the most that the readings may raise `hourly` to; judgement
    most_factor: float = 2.0  # the readings may raise any other spread to this multiple of its default; judgement
    local_factor: float = (
        4.0  # the same for single pipes and junctions if errors are local; chosen on bwfl's fitted days
    )
    #: By head-loss formula, the spread of roughness. Derived: each changes a head loss by about 30 %.
    roughness: Mapping[str, float] = field(default_factory=lambda: {"H-W": 0.15, "C-M": 0.15, "D-W": 1.0})
    offset: float = 0.2  # m, of a surveyed logger's offset, which is rarely 0.5 m; as in the simulated truths
    offset_tails: float = 4  # degrees of freedom of the offsets' Student's t; judgement
    level: float = 0.02  # m, of a tank's level at time zero, which the file states; judgement
    level_tails: float = 1  # degrees of freedom of those levels' Student's t; judgement
    spreads_in_tank: float = 3  # a level that the file does not state has the tank's range over this; judgement
    level_change_in_spreads: float = 3  # spreads by which a first level must move to be written to the file; judgement
    shift: float = 3.0  # m, of a set point or a source's head that the file has wrong; judgement
    measured_shift: float = 0.5  # m, of one that a logger has measured wrong; judgement
    schedule: float = 1.0  # m, of its value in one hour of the day, if it follows a schedule; judgement
    most_schedule: float = 10.0  # m, the most that the readings may raise `schedule` to; judgement
    emitter: float = 1.0  # of the factor on a zone's emitters, if the file has them wrong; judgement
    gauge_offset: float = 1.0  # m, of the datum of a tank's gauge, if that is wrong; judgement
    wrong_gauge: float = 0.02  # the probability that it is wrong; judgement
    wrong_setting: float = 0.2  # the probability that a set point is wrong; judgement
    wrong_head: float = 0.05  # the probability that a source's head is wrong; judgement
    wrong_measurement: float = 0.5  # the probability that a measured head or set point is wrong; judgement
    scheduled: float = 0.02  # the probability that either follows a schedule that the file lacks; judgement
    wrong_emitters: float = 0.5  # the probability that a zone's emitters are wrong; judgement
    usual_loss: float = 1000.0  # the median loss coefficient of a throttle; judgement
    loss: float = 3.0  # of that coefficient, which is then anything from 10 to 100,000; judgement
    weight_in_terms: float = 2.0  # a default spread counts as this many observed terms in empirical Bayes; judgement


@dataclass(frozen=True)
class ValueRanges:
    """The bounds of the parameters, unless the user's limits say otherwise."""

    #: By formula, with Darcy-Weisbach in m. Judgement: from a badly tuberculated main to new plastic.
    roughness: Mapping[str, tuple[float, float]] = field(
        default_factory=lambda: {"H-W": (40.0, 160.0), "C-M": (0.008, 0.035), "D-W": (1e-6, 0.03)}
    )
    roughness_share: float = 0.25  # the most Darcy-Weisbach roughness, as a share of the diameter; judgement
    room: float = 1.05  # the factor by which a file's value near or beyond a bound can still move outwards; judgement
    demand: tuple[float, float] = (0.1, 10.0)  # a factor on a junction's demand; judgement
    pattern: tuple[float, float] = (0.02, 10.0)  # a factor on an hour's demand; judgement
    emitter: tuple[float, float] = (1e-4, 20.0)  # a factor on a zone's emitters; judgement
    least_loss: float = 1e-3  # the loss coefficient given to a valve with none, so that it has a derivative; numerical
    linear_bend: float = 0.01  # m; the width of the softplus that keeps an offset or a level in its range; judgement
    log_bend: float = 0.04  # the same width for a logarithm; judgement
    inside_bound: float = 0.25  # of that width, by which a value at a bound starts inside it; numerical
    least_bend: float = 1e-9  # the width for a value that is fixed; numerical
    least_friction: float = 0.005  # the Darcy friction factor of the smoothest pipe; derived from Moody's chart
    most_bend: float = 0.125  # the greatest such width, as a share of the range; judgement


@dataclass(frozen=True)
class Grouping:
    """Which pipes and junctions share a parameter, and which rows share an equation."""

    #: In m, the edges of the bands of diameter. Derived: they lie between the usual sizes of pipe.
    diameter_bands: tuple[float, ...] = (0.09, 0.125, 0.175, 0.225, 0.275, 0.35, 0.475, 0.675, 0.95)
    most_roughnesses: int = 10  # a file with more distinct values is grouped by their quantiles; judgement
    roughness_quantiles: tuple[float, ...] = (0.2, 0.4, 0.6, 0.8)  # at which those groups end; judgement
    most_zones: int = 12  # smaller zones are merged into one; cost
    most_equations: int = 1700  # in all bins together; cost
    bins_in_day: tuple[int, ...] = (24, 12, 8, 4, 2, 1)  # the divisions of the day that are tried in turn; judgement
    hourly_allowance: int = 2  # bins of whole hours may have this many times `most_equations`; judgement
    least_bins: int = 24  # however many sensors there are; derived: one for each hour of the day


@dataclass(frozen=True)
class NoiseDefaults:
    """The noise of the equations before the residuals are seen, and the limits of its estimates."""

    zone: float = 0.02  # the standard deviation of the logarithm of a zone's demand in one hour; judgement
    junction: float = 0.05  # the same for one junction; judgement
    most_zone: float = 0.5  # the most that `zone` may be estimated at; judgement
    most_known_zone: float = 0.1  # the same if the demands are known; chosen after seeing Exning's fitted day
    most_junction: float = 0.25  # the most that `junction` may be estimated at; chosen likewise
    boundary: float = 0.1  # m, the chance variation of a head or set point that varies at all; judgement
    varying_boundary: float = 0.3  # m; a boundary with more chance variation always has a schedule; judgement
    most_boundary: float = 3.0  # m, the most that `boundary` may be estimated at; judgement
    tank: float = 0.005  # m in an hour: the process noise of a tank's level; judgement
    most_gauged_tank: float = 0.2  # m in an hour: the most that `tank` may be estimated at, with a gauge; judgement
    most_ungauged_tank: float = 0.02  # m in an hour: the same without a gauge; judgement
    least_share: float = 0.05  # of its default, the least noise of a sensor whose accuracy is not given; judgement
    weight: float = 2.0  # a default counts as this many residuals; judgement
    pooling: float = 2.0  # loggers share one noise, up to this multiple of the median's; chosen on Exning's fitted day
    longest_lag: int = 48  # blocks, of the autocorrelation; judgement
    blocks_per_lag: int = 6  # a record has at least this many blocks for each lag that is used; judgement
    least_freedom: float = 0.02  # the least share of the equations that is taken to be left for the noise; judgement
    outlier_block: float = 4.0  # times the median χ² of a block, beyond which it is weighted down; judgement
    outlier_row: float = 3.0  # times the median error of a row, beyond which a switch is taken to be wrong; judgement
    most_tank_inflation: float = 4.0  # the factor on the variance of a tank's balance in an outlier; judgement


@dataclass(frozen=True)
class IterationLimits:
    """When the Gauss-Newton iterations and their line search stop."""

    tolerance: float = 1e-8  # of the solver; numerical
    unsolved_error: float = 1e3  # times the noise: the error that a row with no solution counts as; numerical
    warm_up_steps: int = 10  # the most steps before the spreads are first estimated; cost
    warm_up_noise_fall: float = 0.3  # the warm-up ends once the log variance of the noise falls by less; judgement
    warm_up_gain: float = 0.3  # and once a step gains less than this share of χ²; judgement
    steps: int = 8  # with updates of the variances; cost
    last_steps: int = 8  # without them; cost
    noise_updates: int = 3  # after each step; cost
    least_gain: float = 1.0  # in χ²; derived: a smaller gain moves no value by its standard deviation
    least_relative_gain: float = 0.005  # as a share of χ²; judgement
    final_relative_gain: float = 0.02  # the same for a fit that is compared with no other; cost
    fold_relative_gain: float = 0.15  # the same for a fit that only predicts left-out loggers; cost
    last_relative_gain: float = 0.1  # a fit that ran out of steps has converged if it gained a smaller share; judgement
    level_change: float = 0.1  # m; no level of a converged fit moves further; judgement
    spread_change: float = 0.3  # no logarithm of a standard deviation of a converged fit moves further; judgement
    refuted_level: float = 4.0  # standard deviations, beyond which a first level's prior is widened at once; judgement
    abandon_margin: float = 20  # in χ²; a trial fit that is this far from the cost to beat is given up; judgement
    halvings: int = 7  # of the line search; cost
    corrections: int = 3  # second-order corrections of each trial step; cost
    correction_gain: float = 0.05  # the least share of a step's gain for which corrections go on; judgement
    line_tolerance: float = 0.1  # in χ²; the line search takes a smaller difference for none; judgement


@dataclass(frozen=True)
class Multistart:
    """The starts that are tried when the record leaves switches unknown."""

    #: In spreads: how much more resistance all pipes have, and how much more all customers draw. Judgement.
    starts: tuple[tuple[float, float], ...] = ((1.0, 0.0), (2.0, 0.0), (3.0, 0.0), (-1.0, 0.0), (1.0, 1.0), (1.0, -1.0))
    rows: int = 48  # of the first day, by which the starts are ranked; cost
    attempts: int = 3  # the most starts that are fitted; cost
    short_record: int = 3 * DAY  # s; a longer record is fitted from one start only; cost
    poor_fit: float = 5.0  # times the default noise; residuals above this call for another start; judgement


@dataclass(frozen=True)
class SwitchCosts:
    """The costs by which Viterbi's algorithm decodes the switches' states."""

    transition: float = 10.0  # in χ², of adding a moment at which a switch acts; judgement
    reversal: float = 1.0  # in χ² an hour, so that a switch that the readings do not show stays as it is; judgement
    against_control: float = 30.0  # in χ² an hour, of a state that contradicts a level control; judgement
    demand_deviation: float = 0.15  # of the logarithm of a zone's demand, in rows whose switches are wrong; judgement
    level_deviation: float = 0.5  # m, of a tank's level in those rows; judgement
    rise_deviation: float = 0.01  # m, of a tank's rise from one row to the next; judgement
    deviation_per_median: float = 1.5  # derived: a Gaussian's standard deviation over its median absolute value
    nearly_full: float = 0.25  # of a tank's range; with less room than this it may be decoded as full; judgement


@dataclass(frozen=True)
class TankLevels:
    """How the tanks' levels are integrated, and when a gauge near a limit is overruled."""

    near_limit: float = 0.01  # m; a fitted level this near to full or empty is taken to be so; judgement
    longest_step: int = 3 * HOUR  # s, over which a tank's inflow is taken to hold; judgement
    forgetting_time: int = 12 * HOUR  # s; a level's deviation grows by the tank's range in a gap this long; judgement
    diffuse_variance: float = 100.0  # m², of a correction to a level before its block is seen; numerical
    passes: int = 4  # of the fixed-point iteration in a block in which a tank fills or empties; cost
    same_level: float = 0.05  # m; the tolerance of that iteration; judgement
    relaxation: float = 0.2  # the share of the way to the linear solution that an ungauged level moves; judgement
    least_effect: float = 5.0  # times a sensor's noise: the least that shutting a tank must change; judgement
    overruling: float = 1.0  # the logarithm of how much better other sensors must fit to overrule a gauge; judgement
    still: float = 4  # times its noise: the most that the gauge of a still tank moves in an hour; judgement
    harmless_move: float = 2  # times its noise: a still gauge this near a limit is always moved to it; judgement
    poor_log_error: float = 1.0  # the mean log(1 + error / noise) for a second fit; judgement, as noise gives 0.55
    refill: float = 0.001  # m, put into an empty tank that may be its customers' only source; numerical
    least_area: float = 1e-6  # m², of a tank's surface; numerical
    diffuse_margin: float = 1e-12  # the share of `diffuse_variance` that keeps a level's variance positive; numerical


@dataclass(frozen=True)
class FaultSelection:
    """The greedy search for faulty links. A score is twice the logarithm of the odds of a fault."""

    pipe_faults: float = 0.1  # the number of faulty pipes that a network is expected to have; judgement
    valve_faults: float = 0.3  # the same for valves; judgement
    open_faults: float = 0.3  # the same for links that are open though the file has them closed; judgement
    least_links: int = 10  # those numbers are shared among at least this many links; judgement
    least_linear_gain: float = 0.1  # in χ², by the derivatives, for a link to be tried; cost
    closures: int = 60  # links that are closed in the solver in each round; cost
    refits: int = 5  # links that get a fit of their own in each round; cost
    least_refits: int = 2  # the same if those all score below `least_refitted_score`; cost
    most_refits: int = 8  # the same once one of them is likelier than no fault; chosen on Exning
    full_size: float = 2.5e6  # blocks × sensors × links; a larger problem tries fewer links in proportion; cost
    least_closures: int = 15  # however large it is; cost
    refit_steps: int = 4  # the most steps of such a fit; cost
    least_refitted_score: float = -14.0  # no link with a lower linear score gets a fit of its own; judgement
    least_applied_score: float = -6.0  # below this linear score, those fits only put the suspects in order; judgement


@dataclass(frozen=True)
class RandomSearch:
    """The search for values whose plain run switches when the real network did."""

    level_samples: int = 24  # moments whose levels give the principal components; cost
    directions: int = 6  # principal components that are searched; cost
    rounds: int = 4  # of drawing; cost
    least_variance: float = 1e-8  # m²; a smaller principal component is rounding; numerical
    largest_error: float = 1e4  # times the noise; a run's larger errors count as this; numerical
    draws: int = 32  # in each round; cost
    elite: int = 5  # the best points, about which the next round draws; judgement
    first_width: float = 2.5  # posterior standard deviations; judgement
    kept_width: float = 0.5  # the share of its width that a round hands on to the next; judgement
    elite_width: float = 0.3  # the share of the elite's standard deviation that is added to that; judgement
    step_scales: tuple[float, ...] = (0.4, 1.0)  # each draw's width is multiplied by one of these; judgement
    restarts: int = 2  # of the whole fit from the best run; cost
    latest_start: int = 30 * DAY  # s; a record that starts later is not searched, since runs start at zero; cost
    close_enough: float = 1.1  # a run follows the readings if its cost is within this factor of the fit's; judgement
    tolerance: float = 1e-5  # of the solver in the runs; numerical


@dataclass(frozen=True)
class TypicalDay:
    """How measured inputs are found, and how they are written into the file."""

    varying_loss: float = 0.5  # m; a valve whose loggers stray further from any constant setting is measured; judgement
    regulating_share: float = 0.9  # of the rows, in which such a PRV must regulate in the file; judgement
    shut_loss: float = 1e7  # the loss coefficient that stands for a measured valve that is shut; numerical
    reference_slope: float = 0.9  # the least rise of a reference logger for each m of its boundary; judgement
    control_step: int = 900  # s between the controls of one link, at the least; judgement
    steady_head: float = 0.1  # m; a measured set point that varies less is a constant; derived: a logger's noise
    head_step: float = 0.05  # m; a smaller change of a set point gets no control; derived: half a logger's noise
    relative_step: float = 0.02  # the same for any other setting, as a share; derived: a meter's noise
    shape_decimals: int = 3  # of the factors of known demands, so that like junctions share a pattern; judgement
    digits: int = 6  # significant digits of any other value in the file; numerical


@dataclass(frozen=True)
class Reporting:
    """The cross-validation, and the thresholds at which the tables and notes point something out."""

    fitted_share: float = 0.75  # of the days or samples, in the fit that the rest tests; judgement
    least_samples: int = 8  # for some to be kept unseen; judgement
    fold_days: int = 2  # the fits that leave loggers out use no more of the record; cost
    determined: float = 0.5  # a value is determined if less than this share of its own variance is left; judgement
    near_bound: float = 0.01  # a value within this share of a bound is at its limit; judgement
    odd_offset: float = 4.0  # spreads, beyond which a logger disagrees; judgement
    odd_scatter: float = 4.0  # times the median logger's noise, beyond which a sensor disagrees; judgement
    shared_offset: float = 2.0  # spreads, by which most loggers must be out on one side to share an offset; judgement
    least_sharing: int = 4  # loggers, for an offset to be called shared; judgement
    missed_share: float = 0.1  # of its flow, by which a meter's typical day may be missed; judgement
    missed_noise: float = 2.0  # times its noise, by which it may be missed in any case; judgement
    small_meter: float = 0.1  # of the largest meter's flow; a smaller meter is judged as one of that size; judgement
    run_error: float = 2  # a note tells if a run's squared error exceeds the fit's by this factor; judgement
    least_probability: float = 0.01  # of a suspect that is listed; judgement
    least_suspects: int = 4  # are listed once one is applied; judgement
    most_suspects: int = 10  # are listed in all; judgement
    interval: float = 1.645  # standard deviations on each side; derived: a Gaussian's 90 % interval
    #: In m. Published: the tolerances for pressures of the Water Research Centre's code for network analysis (1989).
    tolerances: tuple[float, ...] = (0.5, 0.75, 2.0)


PRIOR = PriorSpreads()
RANGES = ValueRanges()
GROUPING = Grouping()
NOISE = NoiseDefaults()
ITERATION = IterationLimits()
MULTISTART = Multistart()
SWITCHING = SwitchCosts()
TANKS = TankLevels()
FAULTS = FaultSelection()
SEARCH = RandomSearch()
TYPICAL = TypicalDay()
REPORTING = Reporting()
