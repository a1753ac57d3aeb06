"""EPANET's constants, in its own feet and cfs where marked, and the solver's settings as kernels read them."""

import math
from dataclasses import dataclass

from pignn_lightning.hydraulics.settings import CONVERGENCE, MARGINS, REGULARISATION, START, STATUS_CHECKS, STEPS
from pignn_lightning.network.units import FOOT


@dataclass(frozen=True)
class Formula:
    """A head-loss formula.

    Friction loss is r |q|^exponent with r = coefficient · length · C^roughness_power · D^diameter_power.

    For Hazen-Williams these are the paper's eqs. 4 and 5. Darcy-Weisbach multiplies r by a friction factor.
    """

    coefficient: float  # in feet and cfs
    exponent: float
    roughness_power: float
    diameter_power: float

    def si_coefficient(self, cfs: float) -> float:
        return self.coefficient * FOOT**-self.diameter_power / cfs**self.exponent


GRAVITY = 32.2  # ft/s²
FORMULAS = {
    "H-W": Formula(4.727, 1.852, -1.852, -4.871),
    "D-W": Formula(8 / (GRAVITY * math.pi**2), 2.0, 0.0, -5.0),
    "C-M": Formula((4 / (1.49 * math.pi)) ** 2 * 4**1.333, 2.0, 2.0, -5.333),
}
MINOR_LOSS = 0.02517  # head loss is this · K q² / D⁴, in feet and cfs
PUMP_HEAD_PER_HORSEPOWER = 8.814  # ft · cfs

# These are slopes of head loss, in ft per cfs. All but the last are EPANET's.
LEAST_SLOPE = 1e-7  # a power law is linear where it would be flatter
OPEN_VALVE_SLOPE = 1e-6
CLOSED_SLOPE = 1e8  # a closed link seeps, which gives the nodes behind it a head
HELD_OUTLET_SLOPE = 1e12  # an emitter or a demand at a bound must not seep, so it is stiffer still

# A link changes status only beyond these margins, which are EPANET's.
HEAD_MARGIN = 0.0005 * FOOT  # m
FLOW_MARGIN = 0.0001 * FOOT**3  # m³/s

ZERO_TANK_FLOW = 1e-6 * FOOT**3  # m³/s; a tank with no more inflow than this keeps its level

# The Darcy-Weisbach friction factor is laminar below one Reynolds number, and Swamee and Jain's above another.
LAMINAR = 2000.0
TURBULENT = 4000.0
LAMINAR_LIMIT = 64 / LAMINAR  # the friction factor at the end of the laminar range
# Swamee and Jain (1976) have f = 0.25 / log10²(relative roughness / 3.7 + 5.74 / Re^0.9).
SWAMEE_JAIN = 5.74
SWAMEE_JAIN_POWER = 0.9
SWAMEE_JAIN_DIVISOR = 3.7
LN10_SQUARED_QUARTER = math.log(10) ** 2 / 4

TINY_FLOW = 1e-30  # m³/s; it stands for zero in a power, so that the value and its gradient stay finite
PINNING_SLOPE = 1e30  # s/m²; it stands for infinity, since in a kernel a pinning valve's flow is an unknown of its own
LEAST_OPENING = 1e-6  # the least share of its flow coefficient that a PCV has, as in EPANET
START_FLOW = FOOT * math.pi / 4  # times the diameter², this is EPANET's first flow of one foot per second

#: A mode is one of these for each link and sample: following its law, held at a bound, or pinning a head.
FREE, AT_LOWER, AT_UPPER, PINNING = range(4)

# Numba cannot read a dataclass, so the settings that kernels use have a name here. `settings.py` explains each.
NEWTON_STEPS = CONVERGENCE.max_steps
CONTROL_ROUNDS = CONVERGENCE.max_control_rounds
RELIEF_ROUNDS = CONVERGENCE.max_relief_rounds
FLOW_FLOOR = CONVERGENCE.flow_floor
ROUNDING = CONVERGENCE.rounding
START_GAIN = START.pump_gain
START_PRESSURE = START.pressure
LEAST_SHARE = START.min_demand_share
MIN_START_SCALE = START.min_scale
MAX_START_SCALE = START.max_scale
UNSCALED_CHANGE = START.unscaled_change
EARLY_CHECK_INTERVAL = STATUS_CHECKS.early_interval
EARLY_CHECK_STEPS = STATUS_CHECKS.early_steps
LATE_CHECK_INTERVAL = STATUS_CHECKS.late_interval
SMALL_STEP = STATUS_CHECKS.small_step
SMALL_STEP_WHEN_SLOW = STATUS_CHECKS.small_step_when_slow
OUTLET_CHECK_STEPS = STATUS_CHECKS.outlet_steps
CYCLING_STEPS = STATUS_CHECKS.cycling_steps
DAMPING_INTERVAL = STATUS_CHECKS.damping_interval
MAX_FUTILE_TRIES = STATUS_CHECKS.max_futile_tries
PUMP_FALL = STEPS.max_pump_fall
FLOAT32_STEPS = STEPS.float32_steps
FLOAT32_MISFIT = STEPS.float32_misfit
FLOAT32_MAX_RESISTANCE = STEPS.float32_max_resistance
USUAL_STEPS = STEPS.usual_steps
SECANT_STEPS = STEPS.secant_steps
MAX_SECANT_RATIO = STEPS.max_secant_ratio
FEW_SAMPLES = STEPS.few_samples
GRACE_STEPS = STEPS.grace_steps
JUMP_WIDTH = REGULARISATION.jump_width
JUMP_MIDDLE = 1.5 * JUMP_WIDTH  # the reverse flow at the middle of a GPV's jump
CUT_WEIGHT = REGULARISATION.cut_weight
STARVED_HEAD = REGULARISATION.starved_head
VOLUME_MARGIN = MARGINS.volume
