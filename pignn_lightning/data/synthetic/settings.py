"""The distribution of synthetic networks. Every number was chosen by judgement, and none was tuned.

A `Range` is drawn from evenly, unless its comment says "log". `Choices` are equally likely, so a value that is listed
twice is twice as likely. The shipped weights were trained on this distribution, and a seed's network depends on it all.
"""

from dataclasses import dataclass

Range = tuple[float, float]
Choices = tuple[float, ...]
Curve = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class StreetSettings:
    """These shape the graph. Distances are in blocks, which are the spacing of a grid of junctions."""

    junctions: tuple[int, int] = (15, 300)  # The number of junctions is drawn from this range; log.
    sources: tuple[int, ...] = (1, 1, 1, 2, 3, 4)  # choices of the number of reservoirs
    junctions_per_source: int = 2000  # A network has one more reservoir for each so many junctions.
    source_offset: float = 0.4  # A reservoir stands this many blocks from the junction that it feeds.
    block: Range = (30, 800)  # the size of a block in m; log
    aspect: Range = (1, 3)  # the grid's columns over its rows
    grid_chance: float = 0.35  # the chance that the streets are regular
    grid_jitter: float = 0.03  # blocks; the standard deviation of a junction's place in regular streets
    jitter: float = 0.5  # blocks; the standard deviation of a junction's place in irregular streets
    grid_cost: Range = (1, 1.2)  # a factor on an edge's length where the spanning tree of regular streets is chosen
    cost: Range = (1, 2)  # the factor that replaces `grid_cost` in irregular streets
    spare_edges: float = 0.95  # So many of the shortest edges outside the tree, for each junction, may close loops.
    loop_shares: Choices = (0, 0.05, 0.2, 0.4, 0.6, 1)  # the share of the spare edges that are pipes
    loop_chances: tuple[float, ...] = (0.02, 0.15, 0.28, 0.28, 0.17, 0.1)  # the chance of each of `loop_shares`
    parallel_pipes: float = 0.01  # A network with loops has this many parallel pipes for each junction, on average.


@dataclass(frozen=True)
class PipeSettings:
    """These give the pipes and the demands. A spread is the standard deviation of a logarithm."""

    least_length: float = 1.0  # m; it is added to every length, and is that of a connecting piece
    length_spread: Range = (0, 0.8)
    connecting_shares: Choices = (0, 0.03)  # the share of the pipes that are short connecting pieces
    demand: Range = (3e-5, 3e-2)  # m³/s; log; a network's median demand
    demand_spread: Range = (0, 1.5)
    idle_shares: Choices = (0, 0.05, 0.3, 0.7)  # the share of the junctions that have no demand
    inflow_shares: Choices = (0, 0, 0, 0.02)  # the share of the junctions whose demand is negative
    least_design_flow: Range = (1e-3, 1e-1)  # log; the share of the total demand that any pipe is sized for
    sizing_power: Range = (0, 0.5)  # A pipe's diameter is proportional to this power of its flow.
    diameter_spread: Range = (0, 0.55)
    catalogue_chance: float = 0.5  # the chance that diameters are rounded to a series of sizes
    catalogue_ratio: float = 1.3  # the ratio of one size of that series to the next
    odd_shares: Choices = (0, 0, 0.1)  # the share of the pipes outside the tree that are far too narrow or too wide
    odd_factors: Choices = (0.2, 4)  # the factor on the diameter of such a pipe
    loss: Range = (0.3, 80)  # m; log; the head lost on the worst path
    head: float = 100.0  # m, at the highest reservoir
    head_differences: Choices = (0, 0.2, 1)  # the most by which another reservoir is lower, as a share of the loss
    pressure: Range = (15, 45)  # m, at a junction that has lost the whole loss
    formulas: tuple[str, ...] = ("H-W", "D-W", "C-M")
    formula_chances: tuple[float, ...] = (0.75, 0.18, 0.07)
    roughness: tuple[Range, ...] = ((70, 150), (1e-6, 1e-3), (0.009, 0.016))  # for each formula: C, m, and Manning's n
    closed_shares: Choices = (0, 0, 0, 0.1)  # the share of the pipes outside the tree that are closed
    largest_minor_losses: Choices = (0, 0, 0, 5)  # coefficients, which have no unit
    minor_loss_chance: float = 0.3  # the chance that a pipe has a minor loss
    reversed_chance: float = 0.5  # the chance that a pipe is drawn against its flow


@dataclass(frozen=True)
class ElementSettings:
    """These give pumps, tanks, valves and outlets. The loss is the head lost on the network's worst path."""

    emitter_chance: float = 0.2  # the chance that a network has emitters
    junctions_per_emitter: int = 15
    emitter_exponents: Choices = (0.5, 0.5, 1.0)
    emitter_flow: Range = (0.2, 2)  # an emitter's flow at `emitter_pressure`, in mean demands
    emitter_pressure: float = 30  # m
    pressure_driven_chance: float = 0.15
    minimum_pressure: Range = (0, 10)  # m
    required_pressure: Range = (20, 50)  # m
    pressure_exponent: float = 0.5  # EPANET's default
    pump_chance: float = 0.45  # the chance that a reservoir lies behind a pump
    pump_or_tank_chance: float = 0.85  # the chance that a reservoir lies behind a pump, or is a tank
    least_lift: float = 10  # m; it replaces a smaller loss where a pump's lift is drawn
    lift: Range = (0.7, 3)  # a pump's lift, as a multiple of the loss
    least_pump_flow: float = 0.2  # a pump's least flow, as a share of the total demand
    pump_flow: Range = (0.8, 1.5)  # the design flow over the flow that the pump carries
    shutoff_head: Range = (1.15, 1.5)  # the head at zero flow of a curve with three points, in design heads
    runout_head: Range = (0.1, 0.4)  # in design heads, at twice the design flow
    long_curve: Curve = ((0, 1.3), (0.6, 1.17), (1, 1), (1.5, 0.65), (2, 0.2))  # in design flows and heads
    speeds: Choices = (1, 1, 0.9, 1.1)
    tank_levels: Choices = (1, 3, 3, 3, 3, 6)  # m, so a tank is now and then empty or full
    tank_limits: tuple[float, float] = (1.0, 6.0)  # m
    tank_diameter: float = 15.0  # m
    most_valves: int = 4
    valve_kinds: tuple[str, ...] = ("PRV", "PRV", "PRV", "CV", "CV", "PSV", "FCV", "TCV", "PBV", "GPV")  # choices
    main_prv_chance: float = 0.5  # the chance that a main may take a PRV, if there are several sources
    loop_prv_chance: float = 0.1  # the chance that a pipe outside the tree may take a PRV
    #: A valve's place is drawn in proportion to each pipe's flow plus this share of the largest flow.
    least_odds: float = 1e-3
    least_pressure: float = 15  # m; a pressure valve leaves at least this at the highest junction
    fcv_flow: Range = (0.2, 3)  # an FCV's setting over its pipe's own flow
    tcv_coefficient: Range = (1, 100)
    pbv_loss: Range = (0.005, 0.05)  # a PBV's setting, as a share of the loss
    gpv_curve: Curve = ((0.0, 0.0), (1, 0.03), (3, 0.2))  # in the pipe's own flows, and in losses


STREETS = StreetSettings()
PIPES = PipeSettings()
ELEMENTS = ElementSettings()
