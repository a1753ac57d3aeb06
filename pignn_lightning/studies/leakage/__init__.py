"""Finding leaks in a record of measurements.

The method is an extended Kalman filter with the generalised likelihood ratio (GLR) test of Willsky and Jones (1976),
"A generalized likelihood ratio approach to the detection and estimation of jumps in linear systems". Its steps are:

1. Average the readings over periods of a few hours (`periods`, `gauges`).
2. Follow what the file gets wrong (`model_errors`, `signatures`) with the filter (`kalman`, `updates`). The normal
   part calibrates it, and gives its measurement noise and its process noise (`normal_part`, `noise`).
3. Set the threshold for a rate of false alarms, on simulated records without a leak (`monte_carlo`).
4. Test the innovations for a step or a ramp that the filter does not know of (`glr`).
5. Let the explanations compete by their posterior odds (`causes`, `hypotheses`), and run the filter again from the
   onset with the winner in its state (`detection`, `history`).
6. Give each pipe its probability of holding the leak, tempered on simulated leaks (`localisation`).

`search` is the entry point, `findings` makes its tables, `verdicts` says what they are worth, and `settings` has the
numbers.
"""
