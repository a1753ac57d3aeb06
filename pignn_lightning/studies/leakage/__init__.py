"""Finding leaks in a record of measurements.

The method is an extended Kalman filter with the generalised likelihood ratio (GLR) test of Willsky and Jones (1976),
"A generalized likelihood ratio approach to the detection and estimation of jumps in linear systems". Its steps are:

1. Average the readings over periods of a few hours (`periods`, `gauges`).
2. Follow what the file gets wrong (`model_errors`) with the filter (`kalman`). The normal part of the record calibrates
   it and gives the measurement noise (`normal_part`, `noise`).
3. Test the innovations for a step or a ramp that the filter does not know of (`glr`).
4. Choose among the hypotheses that could explain it (`time_profiles`, `hypotheses`), and run the filter again from the
   onset with the winner in its state (`detection`, `history`, `alarms`).
5. Give each pipe its probability of holding the leak (`signatures`, `localisation`).

`search` is the entry point, and `findings` makes its tables.
"""
