"""Networks through time: tanks, controls, rules and energy, for many scenarios at once.

The method is EPANET's extended-period simulation (Rossman, 2000): a series of steady states, between which the tanks'
volumes advance by Euler's method. `simulator.py` is the entry point, and `kernels/time_loop.py` repeats these steps:

1. Read the patterns, schedules and outages (`kernels/inputs.py`).
2. Apply the controls on time and level (`kernels/controls.py`).
3. Solve the steady state, and solve it again while a control on pressure acts.
4. Record the results (`kernels/recording.py`), from which `energy.py` meters the pumps.
5. Advance the tanks to the next event (`kernels/tanks.py`), testing the rules on the way (`kernels/rules.py`).

Gradients come from the discrete adjoint of those steps (`gradients.py`, `kernels/backwards.py`). The tolerances and
limits are those of `hydraulics/settings.py`.
"""
