"""State estimation: the most likely state of a whole network from a few readings, and how far to trust it.

The method is maximum a posteriori estimation, which is weighted least squares with the file as a Gaussian prior
(Tarantola 2005, "Inverse Problem Theory", chapter 3). Each row of a record is estimated by itself, in these steps:

1. `prior` makes the demands, the roughness and the tanks' levels uncertain about the file's values.
2. `gauss_newton` finds their most likely values, by Gauss-Newton steps with a line search.
3. `bad_data` sets wrong readings aside at each step, by the largest normalised residual test (Abur and Gómez Expósito
   2004, "Power System State Estimation", chapter 5).
4. `discrete_states` tries the other state of each pump, and of each tank that may be full or empty, as
   `switch_options` lists them.
5. `deviations` gives the standard deviations, from the model linearised at the answer (Laplace's approximation).
6. If hidden faults are allowed for, `fault_posterior` weighs every leak and closed pipe by Bayes' rule, and
   `model_averaging` turns the mixture into one answer.

`posterior` runs those steps on arrays, `record_estimator` runs them through a record, and `estimate` is the public
function. `tally` sums the rows up, `placement` proposes more loggers, and `workload` bounds the memory. The numbers
that affect an answer are in `settings`, apart from those of the priors, which are in `prior` and `faults`.
What a kind of sensor reads, and how noisy it is, stands in `studies/measurements/sensing.py`.
"""
