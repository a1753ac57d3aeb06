"""The numbers that affect an estimate. Those of the prior are in `prior`, and those of hidden faults in `faults`.

A cost is twice the negative logarithm of the posterior, so it is on the scale of χ². "By judgement" means that a value
was chosen while the method was worked out on simulated records, with other seeds than those of the docs, and that it
was not tuned systematically.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class EstimationSettings:
    # The bounds of the unknowns.

    #: In m. A level stays this far within its limits. It is derived: EPANET shuts a tank within 0.15 mm of a limit.
    level_inset: float = 1e-3
    #: The largest logarithm of any one factor. It only keeps the solver from overflowing.
    max_log_factor: float = 10.0

    # The Gauss-Newton search. All are by judgement, unless they say otherwise.

    #: The search starts from the best of so many total demands, evenly spaced over so many prior standard deviations
    #: to each side.
    starting_totals: int = 9
    starting_reach: float = 6.0
    max_steps: int = 60
    #: The squared length of a step, in standard deviations of the answer, that is not worth taking.
    step_tolerance: float = 1e-3
    #: A search has stalled once a step lowers the cost by less than this.
    min_cost_decrease: float = 1e-4
    #: A stalled search has converged if the squared length of its next step is under this, or if sound readings would
    #: cost as much with more than this probability.
    stalled_step_tolerance: float = 1.0
    stalled_p_value: float = 1e-6
    #: The most that one step may add to the logarithm of a factor.
    max_log_step: float = 1.5
    max_halvings: int = 10
    #: The second-order corrections that are tried before a step is halved.
    max_corrections: int = 2
    #: A trial point is corrected if it gains less than this share of the predicted decrease in cost.
    correction_gain_ratio: float = 0.99
    #: A step is halved if it gains less than this share. It is the usual bound of trust-region methods (Nocedal and
    #: Wright 2006, algorithm 4.1).
    halving_gain_ratio: float = 0.25
    #: The cost of a state that the solver cannot find. It only has to outweigh that of any state that it can.
    unsolved_cost: float = 1e6

    # The test for bad data.

    #: The largest normalised residual of a reading that is kept. A sound one exceeds it about once in 150,000.
    residual_limit: float = 4.5
    #: Readings are tested as if the total demand had this many times its spread, so that an unusual day is no fault.
    #: It is by judgement, as are the next four.
    total_inflation: float = 3.0
    #: The first steps, during which a reading that was set aside may come back.
    retesting_steps: int = 8
    #: A reading that was set aside with a smaller normalised residual gets a full fit, since the test is only linear.
    readmission_limit: float = 30.0
    readmission_steps: int = 15
    #: That fit is given up once it is predicted to add the square of this to the cost. It is twice `residual_limit`.
    readmission_give_up: float = 9.0

    # The search of the discrete states. All are by judgement.

    #: What a switch adds to the cost: as much as an unknown that is three standard deviations from the file's value.
    switch_cost: float = 9.0
    #: A fit is poor if sound readings would cost as much with less than this probability.
    poor_fit_p_value: float = 0.05
    #: A switch is fitted in full if its linearised cost is at most this much above the present one.
    switch_cost_margin: float = 10.0
    #: A switch with a penalty is dropped if it changes the readings by less than this, as a sum of squares in units
    #: of their noise. It could then hardly gain its penalty.
    min_switch_effect: float = 1.0
    #: A switch that moves a rejected reading by this share of its misfit is fitted in full, whatever is predicted.
    min_rejected_share: float = 0.5
    #: In m. A level must be this far past a control's mark to call for its action. It is five times a gauge's noise.
    control_margin: float = 0.1
    #: The switches that get a linearisation of their own in each round.
    linearised_switches: int = 6
    #: The switches that are fitted in full in each round. A round makes at most one switch in each row.
    fitted_switches: int = 3
    max_switch_rounds: int = 6

    # The standard deviations.

    #: The random draws that give them in a large network. It is derived: the relative standard error is
    #: at most 1/√(2 · 1,024), or 2.2 %, so that an error of 10 % is 4.5 standard errors.
    deviation_draws: int = 1024
    #: They are exact up to this many uncertain inputs for each draw. It is measured on BWSN_Network_2, where a
    #: draw takes about as long as that many inputs do.
    exact_inputs_per_draw: int = 12
    #: The seed of every random draw, so that the same readings always give the same answer.
    seed: int = 0

    # The proposal of more loggers.

    proposed_loggers: int = 5
    #: The rows, drawn from the record, at which the network is linearised. It is by judgement.
    placement_rows: int = 4
    #: The random draws that stand for the covariance of a large network. It is derived: they give one standard
    #: deviation to 1/√(2 · 640), which is under 3 %.
    placement_draws: int = 640
    #: A sensor counts as working if it gave this share of the sound readings of the best one. It is by judgement.
    working_share: float = 0.5

    # The findings about a whole record. All are by judgement.

    #: The readings tell nothing of a head if they leave it this share of its standard deviation, or more.
    uninformed_share: float = 0.9
    #: In m. A head with no greater standard deviation needs no reading.
    certain_deviation: float = 1e-3
    #: The file cannot explain the readings if they cost this many times their number, and sound readings would cost
    #: as much with less than this probability.
    max_cost_per_reading: float = 2.0
    misfit_p_value: float = 1e-4
    #: Nor can it if more than the first share of the sensors each have more than the second share set aside.
    contradicted_sensor_share: float = 0.25
    contradicted_reading_share: float = 0.1
    #: A meter faces backwards if, turned round, it would mostly be within this share of its estimate.
    reversed_meter_tolerance: float = 0.5


DEFAULT_SETTINGS = EstimationSettings()
