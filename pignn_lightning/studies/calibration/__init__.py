"""Fitting a network's roughness, demands and hidden throttles to a record of measurements."""
