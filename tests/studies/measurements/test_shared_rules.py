"""The small rules on which every study must agree."""

from dataclasses import replace

import numpy as np
import pytest

from pignn_lightning import InputError, Network
from pignn_lightning.network.pump_speeds import speeds_when_opened
from pignn_lightning.studies.measurements.covariance import cholesky_factor, whitening_matrix
from pignn_lightning.studies.measurements.tank_limits import may_be_empty, may_be_full, surely_open_range


def test_only_a_stopped_pump_that_is_opened_gets_full_speed():
    speeds = np.array([[0.0, 0.0, 0.8, np.nan]])
    np.testing.assert_array_equal(speeds_when_opened(speeds, [True, False, True, True]), [[1.0, 0.0, 0.8, np.nan]])
    np.testing.assert_array_equal(speeds_when_opened(speeds), [[1.0, 1.0, 0.8, np.nan]])
    assert speeds[0, 0] == 0


def test_a_gauge_near_a_limit_leaves_it_open_whether_the_tank_has_shut():
    network = Network.from_inp("Net1")
    deep = replace(network, tanks=(replace(network.tanks[0], minimum=1.0, maximum=5.0, level=3.0),))
    levels = np.array([[1.05], [1.15], [4.85], [4.95], [np.nan]])
    assert may_be_empty(deep, levels)[:, 0].tolist() == [True, False, False, False, False]
    assert may_be_full(deep, levels)[:, 0].tolist() == [False, False, False, True, False]
    shallow = replace(network, tanks=(replace(network.tanks[0], minimum=1.0, maximum=1.2, level=1.1),))
    np.testing.assert_allclose(surely_open_range(shallow), [[1.05], [1.15]])


def test_only_a_covariance_that_will_not_factorise_gets_a_jitter():
    sound = np.array([[4.0, 2.0], [2.0, 10.0]])
    singular = np.array([[1.0, 1024.0], [1024.0, 1024.0**2]])
    factors = cholesky_factor(np.array([sound, singular]))
    np.testing.assert_array_equal(factors[0], [[2.0, 0.0], [1.0, 3.0]])
    np.testing.assert_allclose(factors[1] @ factors[1].T, singular, rtol=1e-11)
    assert factors[1, 1, 1] > 0
    for whitening in (whitening_matrix(sound), whitening_matrix(sound[None])[0]):
        np.testing.assert_allclose(whitening @ sound @ whitening.T, np.eye(2), atol=1e-15)
    with pytest.raises(InputError, match="diverged"):
        cholesky_factor(np.array([[1.0, 2.0], [2.0, 1.0]]))
