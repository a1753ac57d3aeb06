"""The thresholds by which readings are aligned, checked for their units and cleaned.

None was fitted. Unless its comment says otherwise, each was chosen by judgement, and then checked on EPANET's results
for published networks, with and without rounding: sound readings must be kept, and faults put into them found.
"""

from dataclasses import dataclass

from pignn_lightning.network.units import DAY, HOUR


@dataclass(frozen=True)
class AlignmentSettings:
    """How series with different clocks come to share rows. A series is regular if it is logged at one interval."""

    #: A reading is moved by at most this many seconds to share a row.
    max_shift: float = 1800
    #: This limit, in seconds, holds instead for a sensor with too few readings to show its interval.
    max_spot_shift: float = 120.0
    #: The interval of an irregular series is taken to be this quantile of its steps.
    short_step_quantile: float = 0.1
    #: A regular series has at least this many readings.
    min_regular_readings: int = 10
    #: In a regular series, `min_regular_share` of the steps are within this share of the median step.
    step_tolerance: float = 0.25
    min_regular_share: float = 0.7
    #: Only a sensor with at least this share of the readings of the fullest sensor may set the rows.
    min_leader_share: float = 0.6
    #: A logger has a constant lag if the mean resultant length of its lags, taken as angles, is above this.
    min_lag_coherence: float = 0.7
    #: A regular input is unknown in a gap of more than this many intervals.
    max_bridged_intervals: float = 3
    #: An input whose interval is at most this many rows was logged as the readings were, so its nearest value is used.
    max_interval_in_rows: float = 1.5
    #: A step of more than this many intervals between rows is reported as a gap in the record.
    min_gap_intervals: float = 1.75
    #: A series of demands or heads that ends more than this many seconds before the readings gets a note.
    max_input_age: float = DAY


@dataclass(frozen=True)
class RangeSettings:
    """The gross range test: what no working sensor reads."""

    #: These bound a pressure, in m. A simulated network may have pressures far below zero.
    min_pressure: float = -300.0
    max_pressure: float = 1000.0
    #: A level may be this many metres below the bottom, or above `max_level_ratio` times the tank's highest level.
    level_margin: float = 1.0
    max_level_ratio: float = 1.5
    #: Telemetry writes these numbers in place of a reading. The second ones could be flows, and are kept as such.
    placeholders: tuple[float, ...] = (
        *(-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999),
        *(-32768, -32767, 99999, 999999),
    )
    placeholders_but_for_flows: tuple[float, ...] = (999.9, 9999, 9999.9, 32767, 65535)
    #: A number larger than this, in any unit, is a placeholder for a missing reading.
    max_written: float = 1e9
    #: A register may count further, up to this number.
    max_register: float = 1e15


@dataclass(frozen=True)
class FlatLineSettings:
    """The flat line test. A run is a stretch of equal readings, and its length counts rows in which others move."""

    #: A shorter run, in rows, is never a fault.
    min_length: int = 6
    #: A run is compared with the sensor's runs in this many seconds before it.
    history: float = 7 * DAY
    #: With fewer earlier runs than this, only a head can be stuck, and only after `min_duration_without_history`.
    min_earlier_runs: int = 3
    #: A working sensor would repeat itself so often with less than this probability.
    max_probability: float = 1e-7
    #: The run is more than this many times as long as any in the history.
    min_length_ratio: float = 3
    #: A sensor is coarsely rounded if it repeats a reading with more than this probability.
    coarse_repeat_probability: float = 0.25
    #: A sensor is noisy if more than this share of its last `reversal_window` changes reverse the one before.
    noisy_reversal_share: float = 0.3
    reversal_window: int = 48
    #: A run must last this many seconds, by the kind of sensor.
    min_duration_noisy: float = HOUR
    min_duration_smooth: float = DAY / 4
    min_duration_coarse: float = DAY / 2
    min_duration_without_history: float = 0.75 * DAY
    #: A meter may stand still within this many m³/s of zero, or within the second number of a valve's setting.
    zero_flow_tolerance: float = 1e-5
    set_flow_tolerance: float = 1e-4
    #: A logger may stand still within this many metres of a fixed head. It covers rounding to 0.1 m.
    fixed_head_tolerance: float = 0.06
    #: A level may stand still within this share of the tank's range from either limit, where an altitude valve shuts.
    #: It is wider than the margin in `tank_limits.py`, since such a valve is often set well short of the file's limit.
    level_band: float = 0.05


@dataclass(frozen=True)
class SpikeSettings:
    """The spike test. A deviation is a reading's distance from the running median."""

    #: The running median spans this many readings, so that up to two in a row can be a spike.
    window: int = 5
    #: A sensor with fewer readings is not tested.
    min_readings: int = 12
    #: The scales are taken from blocks of a day, and of at least this many readings.
    min_block: int = 24
    #: A sensor's usual change is this quantile of its changes in the block before.
    change_quantile: float = 0.8
    #: A spike deviates by more than this many usual changes.
    spike_ratio: float = 6.0
    #: A spike also deviates by more than a floor. These are the floors of heads and of levels, in m.
    head_floor: float = 2.0
    level_floor: float = 0.5
    #: A meter's floor is this share of the `flow_quantile` of its flows, and at least `min_flow_floor` m³/s.
    flow_floor_share: float = 0.5
    flow_quantile: float = 0.9
    min_flow_floor: float = 1e-3
    #: A spike lies outside the range of this many earlier blocks, by more than `range_margin` floors.
    history_blocks: int = 3
    range_margin: float = 0.5
    #: The window must span at most this many of the sensor's usual steps, so that a gap is not taken for a spike.
    max_window_steps: float = 8
    #: Another sensor confirms an event if it deviates by this many usual changes, and by `confirming_floor` floors.
    confirming_ratio: float = 2.5
    confirming_floor: float = 0.05
    #: In a row with more readings than this, two other sensors must confirm an event. Otherwise one is enough.
    many_sensors: int = 10
    #: A switched link is stopped if its flow is under this share of its running flow.
    stopped_share: float = 0.05
    #: A short run of such a link may carry this many times its highest flow so far, or any flow if that was under
    #: `no_flow` m³/s.
    max_start_ratio: float = 2
    no_flow: float = 1e-5
    #: A known input explains a spike if it deviates by this share for the total demand, by this many metres for a
    #: reservoir's head, or by this share for any other.
    demand_share: float = 0.25
    reservoir_change: float = 1.0
    input_share: float = 0.05


@dataclass(frozen=True)
class DisconnectionSettings:
    """The test for a logger that is off its hydrant, and so reads the air's pressure."""

    #: Such a logger reads within this many metres of zero, which allows for an offset of 1 % of a range of 20 bar.
    zero_band: float = 2.0
    #: Its readings have a standard deviation of less than this many metres.
    max_scatter: float = 0.3
    #: There are at least this many of them in a row. Fewer are left to the spike test.
    min_readings: int = 3
    #: While it is connected, it reads more than this many metres.
    min_pressure: float = 5.0
    #: The network itself lost its pressure if another logger fell by this share of the same fall.
    confirming_share: float = 0.5
    #: A reading beside the run was taken while the hydrant was being shut if it is under this share of the next one.
    transition_share: float = 0.8


@dataclass(frozen=True)
class DirectionSettings:
    """How flows without a sign take the direction that the file gives them."""

    #: The direction must be the same at these multiples of the file's demands.
    loads: tuple[float, ...] = (1.0, 0.85, 1.15)
    #: In a link that reverses, the file's flow must also be at least this share of the reading.
    min_flow_share: float = 0.5
    #: This is the solver's tolerance for those states.
    tolerance: float = 1e-6


@dataclass(frozen=True)
class RegisterSettings:
    """How the register of a meter, which counts volume, is recognised and turned into flows."""

    #: A register was reset, or rolled over, if it falls to less than this share of its value.
    reset_share: float = 0.5
    #: A flow of more than this many times the meter's high flow is a jump of the register, as when it is replaced.
    max_flow_ratio: float = 25.0
    #: Resets aside, at least this share of a register's changes go one way.
    min_rising_share: float = 0.75
    #: Flows look like a register if they never fall in this many steps, but for resets in `max_reset_share` of them.
    min_steps: int = 5
    max_reset_share: float = 0.2
    #: They are taken for one if they rise so for this many seconds, from under `start_share` of their highest value.
    min_duration: float = 0.75 * DAY
    start_share: float = 0.1


@dataclass(frozen=True)
class UnitCheckSettings:
    """When readings are taken to be in another unit. An error is the median distance from the best-fitting state."""

    #: The file is solved at these multiples of its mean demand. The first `likely_loads` of them are the likely ones.
    loads: tuple[float, ...] = (1.0, 0.5, 1.5, 0.1, 0.75, 1.25, 1.75, 2.0, 2.5, 3.0)
    likely_loads: int = 3
    #: It is also solved at these pairs of a load and a share by which the tanks are full. Every pump runs if that
    #: share is over a half, and a full tank shuts its inlet.
    extremes: tuple[tuple[float, float], ...] = (
        *((0.5, 0.95), (1.5, 0.05)),
        *((0.5, 1.0), (0.75, 1.0), (1.0, 1.0), (1.25, 1.0), (1.5, 1.0)),
    )
    #: This is the solver's tolerance for those states.
    tolerance: float = 1e-6
    #: The heads between two loads are interpolated at this many points.
    blends: int = 11
    #: With fewer loggers than this, only a gross error counts.
    min_loggers: int = 3
    #: Readings with a smaller error, in m, are accepted. The second number holds where only a gross error counts.
    min_error: float = 3
    min_gross_error: float = 8
    #: Another unit must cut the error by this factor: usually, for a gross error, and for readings that are more than
    #: `too_high` metres above every state, which no friction explains.
    min_gain: float = 4
    min_gross_gain: float = 8
    min_too_high_gain: float = 3
    too_high: float = 5
    #: It must also cut the errors of `min_improved_share` of the loggers by this factor.
    min_logger_gain: float = 1.5
    min_improved_share: float = 0.8
    #: Converted readings must come within this share of their own size, so that a head near zero fits no unit.
    max_relative_error: float = 0.5
    #: Before readings are refused, the file is also run through time, for at most this many seconds.
    max_run: float = 7 * DAY
    #: Heads can be told from pressures if the ground is this many metres from the datum, and surely above the second.
    min_ground: float = 8
    sure_ground: float = 25
    #: Two units whose sizes differ by at most this ratio may be confused by a poor file. It covers psi and metres.
    poor_file_ratio: float = 2
    #: One logger among several is refused only for a unit that differs by at least this ratio, as bar does from metres.
    min_single_ratio: float = 5
    #: A throttled main lowers every head alike. The drops then vary by less than this share of what a wrong unit would
    #: cause, plus `throttle_margin` metres.
    throttle_share: float = 0.5
    throttle_margin: float = 0.5
    #: Flows that differ from the model's by more than this ratio are in another unit.
    max_flow_ratio: float = 25.0
    #: A single meter may be this many times lower still, since its main may be shut.
    single_meter_allowance: float = 10
    #: Flows between these ratios to the model's mean get no note. Flows in m³/h that are read as L/s have 3.6.
    usual_flow_ratios: tuple[float, float] = (0.5, 3.0)
    #: Flows within these ratios of the model's, when taken as m³/s, are said to be in SI units.
    si_flow_ratios: tuple[float, float] = (0.2, 5)
    #: A meter's low and high flows are these quantiles of its readings.
    flow_quantiles: tuple[float, float] = (0.1, 0.9)
    #: If at most one reading in this many is absurd, the meter is at fault and not the unit.
    readings_per_outlier: int = 5
    #: The model says what to expect of a meter that carries this share of the total demand, if all such meters
    #: together carry the second share.
    min_meter_share: float = 0.02
    min_metered_share: float = 0.1
    #: A hydrant gives between these flows, in m³/s. Less is accepted if it is `min_hydrant_share` of the total demand.
    hydrant_flows: tuple[float, float] = (1e-4, 2.0)
    min_hydrant_share: float = 1e-3
    #: The model's flow has one direction if no state reverses it by more than this share of its peak.
    max_model_reversal: float = 1e-3
    #: A meter is reversed if it shows this share of that peak against the model, and less than this share of its own
    #: flow with it.
    reversal_share: float = 0.1


ALIGNMENT = AlignmentSettings()
RANGES = RangeSettings()
FLAT_LINES = FlatLineSettings()
SPIKES = SpikeSettings()
DISCONNECTION = DisconnectionSettings()
REGISTERS = RegisterSettings()
DIRECTIONS = DirectionSettings()
UNIT_CHECK = UnitCheckSettings()
