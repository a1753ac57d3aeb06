"""Constants of EPANET's hydraulics, in its own feet and cfs where marked, and of our solvers."""

import math
from dataclasses import dataclass

from pignn_lightning.network.units import FOOT


@dataclass(frozen=True)
class Formula:
    """Friction loss is r |q|^exponent with r = coefficient · length · C^roughness_power · D^diameter_power.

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

# Slopes of head loss, in ft per cfs
LEAST_SLOPE = 1e-7  # a power law is linear where it would be flatter
OPEN_VALVE_SLOPE = 1e-6
CLOSED_SLOPE = 1e8  # a closed link seeps, which gives the nodes behind it a head
HELD_OUTLET_SLOPE = 1e12  # the same for an emitter or a demand at a bound, which must not seep

# A link changes status only beyond these margins
HEAD_MARGIN = 0.0005 * FOOT  # m
FLOW_MARGIN = 0.0001 * FOOT**3  # m³/s

STILL = 1e-6 * FOOT**3  # m³/s; a tank with no more inflow than this keeps its level

# Darcy-Weisbach
LAMINAR, TURBULENT = 2000.0, 4000.0  # Reynolds numbers
LAMINAR_LIMIT = 64 / LAMINAR  # the friction factor there
SWAMEE_JAIN = 5.74
LN10_SQUARED_QUARTER = math.log(10) ** 2 / 4

TINY_FLOW = 1e-30  # m³/s; keeps powers of a zero flow, and their gradients, finite
FLOW_FLOOR = 1e-6  # m³/s; added to the total flow that a residual is relative to
ROUNDING = 1e-15  # the share of a head that a residual puts down to floating point
JUMP_WIDTH = 1e-9  # m³/s; a GPV's loss at zero flow changes sign between once and twice this much reverse flow
LEAST_OPENING = 1e-6  # of a PCV's flow coefficient

#: A mode is one of these for each link and sample: following its law, held at a bound, or pinning a head.
FREE, AT_LOWER, AT_UPPER, PINNING = 0, 1, 2, 3

# Where Newton's method starts
START_FLOW = FOOT * math.pi / 4  # times the diameter²: one foot per second in a pipe or valve
START_GAIN = 50.0  # m, for a constant-power pump
START_PRESSURE = 30.0  # m, for an emitter or a leak
LEAST_SHARE = 0.25  # of its demand, for a junction that stops getting all of it

PUMP_FALL = 0.75  # the most of its flow that a constant-power pump may lose in one step
NEWTON_STEPS = 200
PATIENCE = 50  # steps after which a sample is taken to be cycling
CONTROL_ROUNDS = 10  # of solving, and switching by the controls on pressure

# Finding cut-off zones: held links get this conductance and the others 1, so a zone's leftover demand shows in its head
CUT_WEIGHT, STARVED_HEAD = 1e-24, 1e11
RELIEF_ROUNDS = 4  # of solving the rest of a network without what seeps into such zones
