"""Readings that EPANET gives for a hidden truth, for the tests of calibration."""

import numpy as np
import pandas as pd
from helpers.support import epyt

ONCE = {"folds": 0, "test_days": False}
NET1 = epyt("Net1")
LOGGERS = ["11", "13", "21", "23", "31", "32"]
DAY = 86400


def pressures(network, truth, noise=0.05, seed=0):
    nodes = [network.node_names.index(name) for name in LOGGERS]
    values = (truth.heads - network.elevations)[:, nodes]
    values += np.random.default_rng(seed).normal(0, noise, values.shape)
    return pd.DataFrame(values, pd.to_timedelta(truth.times, unit="s"), LOGGERS)


def rows_of(result, parameter):
    return result.parameters[result.parameters.parameter == parameter].set_index("element")
