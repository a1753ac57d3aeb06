"""The tools that are built on the exact solver: planning, calibration, state estimation and the search for leaks."""
