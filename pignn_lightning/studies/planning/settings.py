"""The numbers that the planning studies use, with their units and origins.

"By judgement" marks a value that was chosen by hand, with no systematic tuning.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class LoadCaseSettings:
    """Settings for solving the variants of a load case, in any study."""

    #: The solver's relative residual. By judgement, as heads are then far more exact than any limit is stated.
    tolerance: float = 1e-6
    #: Links times samples in one batch, which bounds the memory at some tens of MB. By judgement.
    batch_values: int = 600_000
    #: A batch has a multiple of this many samples. Derived: it is a block of lanes for each of two threads.
    batch_multiple: int = 32


@dataclass(frozen=True)
class FireFlowSettings:
    """Settings of the search for fire flows. All are by judgement unless another origin is given."""

    #: The relative precision of a fire flow.
    precision: float = 1e-3
    #: In m³/s. Flows that differ by less are not told apart, which matters only near zero.
    flow_resolution: float = 1e-9
    #: In m³/s. A junction that can give this much counts as unlimited.
    max_flow: float = 100.0
    #: The solver's relative residual in a trial, at which heads are exact to well under a millimetre.
    trial_tolerance: float = 1e-4
    #: Pressure falls about linearly with the flow to this power. Published: it is the Hazen-Williams exponent.
    flow_exponent: float = 1.852
    #: In m/s. The first trial has this velocity in the widest link at the hydrant.
    first_velocity: float = 4.0
    #: In m. The diameter of that link is first clipped to this range.
    first_diameters: tuple[float, float] = (0.05, 0.5)
    #: The largest factor by which a secant step raises the flow.
    max_secant_growth: float = 8.0
    #: The factor by which the flow grows if the secant step is refused and no trial has failed yet.
    bracket_growth: float = 4.0
    #: After a control has switched, the first trial is at least this many times the flow at which it did.
    growth_after_switch: float = 2.0
    #: The number of trials after which every other step is a bisection, which guarantees progress.
    secant_trials: int = 8
    #: The largest number of trials for one hydrant.
    max_trials: int = 60
    #: A junction that cannot get its demand draws this share of what it does get, which leaves its head determined.
    starved_demand_share: float = 0.999


@dataclass(frozen=True)
class CriticalitySettings:
    """Settings of the ranking of closures."""

    #: A loss under this share of the total demand is shown as zero. Derived: it is the solver's tolerance.
    loss_resolution: float = 1e-6
    #: Shares of the demand that agree to this many decimals tie in the ranking. By judgement.
    ranking_decimals: int = 9


@dataclass(frozen=True)
class SizingSettings:
    """Settings for judging a design against its limits. All are by judgement."""

    #: The solver's relative residual when a design is judged.
    tolerance: float = 1e-7
    #: The solver's relative residual when only the gradient is wanted.
    gradient_tolerance: float = 1e-5
    #: In m. A limit must hold by this much in a steady state, so that another solver finds it held too.
    safety_margin: float = 1e-4
    #: In m. The margin through time is wider, since the errors of tank levels add up.
    safety_margin_through_time: float = 2e-3
    #: In m. A velocity of twice its limit counts as this shortfall of pressure.
    velocity_weight: float = 20.0
    #: In m. A state that has no solution counts as this shortfall at every limit.
    unsolved_shortfall: float = 1e3
    #: A diameter of the file that exceeds a size of the catalogue by less than this share is taken for that size.
    size_tolerance: float = 1e-6
    #: Designs times steps times links in one batch through time, which bounds the memory.
    run_values: int = 10_000_000


@dataclass(frozen=True)
class RelaxationSettings:
    """Settings of the descent on continuous diameters. `DesignSettings` gives their origin."""

    #: The largest and the smallest number of random starts.
    max_starts: int = 32
    min_starts: int = 2
    #: The number of Adam's steps.
    steps: int = 300
    #: The degree of the polynomial that gives the logarithm of the price from that of the diameter.
    price_degree: int = 3
    #: Adam's first learning rate, in the logarithm of a diameter, and the factor by which it has fallen at the end.
    learning_rate: float = 0.08
    learning_rate_decay: float = 0.04
    #: One minus Adam's β₁ and β₂, and its ε.
    mean_rate: float = 0.1
    square_rate: float = 0.05
    epsilon: float = 1e-12
    #: The first penalty parameter, in 1/m², and the factor by which it has grown at the end.
    penalty: float = 1e-5
    penalty_growth: float = 100.0
    #: In m. Margins beyond this count only by their logarithm, so that a wild start does not swamp the gradient.
    margin_scale: float = 5.0
    #: The share of the way by which each step moves the Lagrange multipliers to their new estimates.
    multiplier_rate: float = 0.2
    #: In 1/m. It is added to each multiplier when the starts are ranked by their cost and shortfall.
    ranking_penalty: float = 1e-3
    #: The number of steps between roundings up, which give a short search a design to show.
    rounding_interval: int = 50
    #: The logarithm of a diameter may exceed that of a size by this much and still be rounded to it.
    rounding_tolerance: float = 1e-9


@dataclass(frozen=True)
class ProgramSettings:
    """Settings of the integer programs on moves of one size. `DesignSettings` gives their origin."""

    #: The largest number of programs in a row, and the seconds that each may take.
    count: int = 8
    seconds: float = 10.0
    #: The relative gap in cost at which a program counts as solved. A smaller gain does not count as progress.
    gap: float = 5e-4
    #: In m. A limit with a wider margin is left out of the program.
    active_margin: float = 5.0
    #: In m. A smaller effect of a move on a margin is taken as zero, which keeps the matrix sparse.
    min_effect: float = 1e-3
    #: Moves times limits. Beyond this, only a random part of the moves is tried, which bounds the memory.
    max_effects: int = 20_000_000
    #: The present design's cost is scaled to this, which suits the tolerances of HiGHS.
    cost_scale: float = 1e4
    #: The trust region. A program may make this share of the last one's number of moves, or `min_moves` if more.
    move_shrinkage: float = 0.6
    min_moves: int = 4


@dataclass(frozen=True)
class AnnealingSettings:
    """Settings of the simulated annealing. `DesignSettings` gives their origin."""

    #: The number of moves that each member of the population is offered.
    steps: int = 1000
    #: The first temperature is this share of one pipe's cost, times a random factor from 1 to `temperature_range`.
    temperature: float = 0.1
    temperature_range: float = 8.0
    #: The factor by which the temperature has fallen at the end.
    cooling: float = 0.03
    #: The first penalty for each metre of shortfall, as a share of a design's cost.
    penalty: float = 0.01
    #: At each step the penalty rises by the first factor if over `infeasible_share` of the members miss a limit, and
    #: otherwise it falls by the second.
    penalty_rise: float = 1.02
    penalty_fall: float = 0.98
    infeasible_share: float = 0.5


@dataclass(frozen=True)
class DesignSettings:
    """Settings of the search for a least-cost design.

    These and the settings of its three stages were chosen by hand, with no systematic tuning. Hanoi, Pescara, Modena
    and Balerma were the benchmarks at hand, so the costs reached on those four are not held-out results.
    """

    #: The length of a search, unless the caller gives another.
    default_seconds: float = 60.0
    #: If there are no more designs than this, all are tried.
    max_enumerated: int = 50_000
    #: Members times links times load cases in a population, which sets its size.
    population_values: int = 20_000
    #: The number of designs that run through time side by side.
    run_batch: int = 32
    #: The designs that run beside a candidate have pipes that are up to the square of this many sizes larger.
    enlargement: float = 1.5
    #: Pipes times steps times links, below which trying every move through time takes only seconds.
    max_cheap_effort: int = 20_000_000
    #: In seconds. The search is this short if even the largest pipes miss a limit.
    infeasible_seconds: float = 2.0
    #: If the cost or the shortfall falls by the share `large_gain` within the last `late_share` of the time, a note
    #: says that more time may help.
    large_gain: float = 0.01
    late_share: float = 0.25


LOAD_CASES = LoadCaseSettings()
FIRE_FLOW = FireFlowSettings()
CRITICALITY = CriticalitySettings()
SIZING = SizingSettings()
RELAXATION = RelaxationSettings()
PROGRAMS = ProgramSettings()
ANNEALING = AnnealingSettings()
DESIGN = DesignSettings()
