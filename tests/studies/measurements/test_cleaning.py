"""Aligning and cleaning readings: faults that are put in come out, and what is true stays."""

import numpy as np
import pandas as pd
import pytest
from helpers.plant import PLANT, left_out
from helpers.support import epyt, read

from experiments.truth import true_run
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.studies.measurements.frames import record_of

TIMES = np.arange(0, 3 * 86400, 900)


@pytest.fixture
def network(tmp_path):
    return read(tmp_path, PLANT)


@pytest.fixture
def pressures():
    noise = np.random.default_rng(0).normal(0, 0.05, (len(TIMES), 3))
    values = [66, 67, 62] + np.sin(2 * np.pi * TIMES / 86400)[:, None] + noise
    return pd.DataFrame(values.round(2), TIMES, ["A", "B", "C"])


def test_loggers_with_their_own_clocks_share_rows(network, pressures):
    rng = np.random.default_rng(1)
    parts = []
    for (node, values), lag in zip(pressures.items(), (0, 448, -200), strict=True):
        times = TIMES + 900 + lag + (rng.integers(-20, 21, len(TIMES)) if lag else 0)
        parts.append(pd.DataFrame({"seconds": times, "node": node, "pressure": values}))
    found = record_of(network, measured_pressures=pd.concat(parts, ignore_index=True))
    np.testing.assert_array_equal(found.times, TIMES + 900)
    np.testing.assert_array_equal(found.readings, pressures)


def test_loggers_that_are_hours_apart_keep_their_times(network, pressures):
    sparse = pd.concat([pressures.A[::16], pressures.B[6::16]], axis=1).sort_index()
    np.testing.assert_array_equal(record_of(network, measured_pressures=sparse).times, sparse.index)


def test_readings_that_drop_out_stay_in_their_rows(network, pressures):
    pressures = pressures.mask(np.random.default_rng(2).random(pressures.shape) < 0.6).dropna(how="all")
    found = record_of(network, measured_pressures=pressures)
    np.testing.assert_array_equal(found.times, pressures.index)
    np.testing.assert_array_equal(found.readings, pressures)
    assert left_out(found) == {(node, "missing"): count for node, count in pressures.isna().sum().items()}


def test_a_status_that_is_logged_seconds_late_does_not_lag_a_row(network, pressures):
    states = (np.arange(len(TIMES)) // 7 % 2).astype(float)
    found = record_of(network, measured_pressures=pressures, statuses=pd.DataFrame({"PU": states}, TIMES + 10))
    np.testing.assert_array_equal(found.known["statuses"].values[:, 0], states)


def test_an_input_is_not_known_after_its_log_ends(network, pressures):
    found = record_of(network, measured_pressures=pressures, demands=pd.DataFrame({"B": 0.02}, TIMES[:96]))
    assert np.isnan(found.known["demands"].values[:, 0]).tolist() == [False] * 97 + [True] * (len(TIMES) - 97)


def test_faults_are_left_out(network, pressures):
    faulty = pressures.copy()
    faulty.iloc[100:130, 0] = faulty.iloc[100, 0]
    faulty.iloc[[50, 200, 201], 1] += [9, -30, -30]
    faulty.iloc[70, 2] = 5000
    found = record_of(network, measured_pressures=faulty)
    wanted = {("A", "stuck on one value"): 30, ("B", "a spike"): 3, ("C", "physically impossible"): 1}
    assert left_out(found) == wanted
    kept = (faulty == pressures).to_numpy(copy=True)
    kept[100:130, 0] = False
    np.testing.assert_array_equal(found.readings, pressures.where(kept))


def test_a_dead_logger_is_dropped_but_constant_truths_stay(network, pressures):
    found = record_of(
        network,
        measured_pressures=pressures.assign(C=61.3, D=27.0),  # D is the outlet of a valve whose setting is 3 m off
        measured_flows=pd.DataFrame({"PU": np.where(TIMES < 86400, 0.02 + pressures.A / 1e4, 0)}, TIMES),
        measured_levels=pd.DataFrame({"T": np.minimum(3 + TIMES / 40000, 6)}, TIMES),
    )
    assert [sensor.name for sensor in found.sensors] == ["A", "B", "D", "PU", "T"]
    assert left_out(found) == {("C", "stuck on one value"): len(TIMES)}


def test_what_others_bear_out_is_no_spike(network, pressures):
    pressures.iloc[40] -= [3, 12, 5]
    pressures.iloc[150, 1] -= 12
    pressures.iloc[220, 2] += 8
    found = record_of(
        network,
        measured_pressures=pressures,
        extra_demands=pd.DataFrame({"B": [0.03, 0]}, TIMES[150:152]),
        statuses=pd.DataFrame({"PU": [0, 1, 0]}, TIMES[[0, 220, 221]]),
    )
    assert found.left_out == ()


def test_later_readings_change_only_the_last_two_rows(network, pressures):
    pressures.iloc[[120, 198], 1] += 9
    pressures.iloc[140:170, 0] = 66.0
    whole = record_of(network, measured_pressures=pressures).readings
    for end in (123, 150, 180, 201):
        part = record_of(network, measured_pressures=pressures.iloc[:end]).readings
        np.testing.assert_array_equal(part[:-2], whole[: end - 2])


@pytest.mark.parametrize(("name", "step"), [("Net1", 300), ("Net1", 3600), ("Net3", 900)])
def test_epanets_own_results_have_no_faults(name, step):
    network = read_inp(epyt(name))
    truth = true_run(epyt(name), 2 * 86400, step)
    heads = pd.DataFrame(truth.heads, truth.times, network.node_names)
    found = record_of(
        network, measured_heads=heads, measured_flows=pd.DataFrame(truth.flows, truth.times, network.link_names)
    )
    assert (found.left_out, found.notes) == ((), ())
