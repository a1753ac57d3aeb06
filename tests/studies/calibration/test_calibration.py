"""`calibrate`, against truths that EPANET simulates."""

import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers.calibration_records import DAY, LOGGERS, NET1, ONCE, pressures, rows_of
from helpers.support import CLEAN, LOOP, overstrained, read, write

from experiments import calibration, common
from experiments.truth import true_run
from pignn_lightning import InputError, Network, calibrate, simulate
from pignn_lightning.formats.inp.engine import converged_answer

HYDRANTS = pd.DataFrame({"B": [0, 0.015, 0], "C": [0, 0, 0.015]})


def hydrant_tests(folder, text):
    """The loop's pressures by EPANET: as it is, and with 15 L/s more at B and at C."""
    texts = text, text.replace("B 9 22", "B 9 37"), text.replace("C 15 8", "C 15 23")
    rows = [converged_answer(write(folder, each, "truth.inp")).pressures[:3] for each in texts]
    return {"measured_pressures": pd.DataFrame(rows, columns=list("ABC")), "extra_demands": HYDRANTS}


@pytest.fixture(scope="module")
def aged():
    """Net1 has US units, and a pump that a tank switches. Only pressures are read, and one logger is 4 m out."""
    network = Network.from_inp(NET1)
    roughness = network.roughness * np.exp(np.random.default_rng(1).normal(-0.25, 0.08, len(network.roughness)))
    truth = true_run(NET1, 2 * DAY, 3600, roughness=roughness, demand_factors=np.full(9, 1.15))
    readings = pressures(network, truth)
    readings["23"] += 4
    return network, roughness, truth, calibrate(network, measured_pressures=readings, folds=2)


def test_a_run_of_the_calibrated_network_follows_the_truth(aged):
    network, _, truth, result = aged
    before, after = (simulate(each, duration=2 * DAY).heads[0].numpy() for each in (network, result.network))
    assert result.converged
    assert np.abs(after - truth.heads).mean() < np.abs(before - truth.heads).mean() / 5
    nodes = [network.node_names.index(name) for name in LOGGERS]
    assert result.modelled.to_numpy() == pytest.approx((after - network.elevations)[:, nodes], abs=1e-3)
    assert not result.suspects.applied.any()


def test_intervals_hold_the_truth(aged):
    network, roughness, _, result = aged
    pipes = rows_of(result, "roughness")
    zone = rows_of(result, "zone demand").loc["all"]
    assert pd.Series(roughness, network.link_names)[pipes.index].between(pipes.low, pipes.high).mean() >= 0.75
    assert zone.determined and zone.value == pytest.approx(1.15, rel=0.03) and zone.high - zone.low < 0.1


def test_a_logger_with_a_wrong_elevation_is_named(aged):
    sensors = aged[-1].sensors.set_index("sensor")
    assert sensors.reason[sensors.disagrees].to_dict() == {"23": "offset"}
    assert sensors.offset["23"] == pytest.approx(4, abs=0.4)


def test_unseen_days_and_left_out_loggers_are_not_fitted(aged):
    errors = aged[-1].errors
    sensors = aged[-1].sensors.set_index("sensor")
    assert errors.readings["unseen days"] == 25 * len(LOGGERS)
    assert errors.rmse["unseen days"] < errors.rmse["unseen days, before"] / 2
    assert sensors.rmse_left_out["23"] > 3  # a fit that never saw it cannot know its offset


def test_rows_after_the_end_of_the_fit_change_nothing(aged):
    network, _, truth, _ = aged
    readings = pressures(network, truth).iloc[:16]
    spoilt = readings.add(np.where(np.arange(16) < 12, 0, 1.0), axis=0)
    first, second = (
        calibrate(network, measured_pressures=each, fit_until=12 * 3600, **ONCE) for each in (readings, spoilt)
    )
    pd.testing.assert_frame_equal(first.parameters, second.parameters)
    assert second.errors.rmse["unseen days"] > 0.5 > first.errors.rmse["unseen days"]


def test_a_closed_pipe_is_found_beside_a_tank_and_a_pump():
    network = Network.from_inp(NET1)
    truth = true_run(NET1, DAY, 3600, roughness=0.9 * network.roughness, closed=[network.link_names.index("111")])
    result = calibrate(network, measured_pressures=pressures(network, truth), **ONCE)
    assert result.suspects.link[result.suspects.applied].tolist() == ["111"]


def test_a_tank_that_starts_elsewhere_gets_its_level(tmp_path):
    network = Network.from_inp(NET1)
    lower = write(tmp_path, re.sub(r"(850\s+)120", r"\g<1>112", NET1.read_text()))
    result = calibrate(network, measured_pressures=pressures(network, true_run(lower, DAY, 3600)), **ONCE)
    assert result.network.tank_levels == pytest.approx([112 * 0.3048], abs=0.25)


def test_a_file_without_a_pattern_gets_one_from_the_inflow(tmp_path):
    factors = 1 + 0.5 * np.sin(np.arange(24) * np.pi / 12)
    real = write(tmp_path, f"{LOOP}[PATTERNS]\n1 {' '.join(map(str, factors))}\n")
    truth = true_run(real, DAY - 3600, 3600)
    network = Network.from_inp(CLEAN)
    flows = pd.DataFrame({"P1": truth.flows[:, 0]}, pd.to_timedelta(truth.times, unit="s"))
    result = calibrate(network, measured_flows=flows, **ONCE)
    assert result.network.demands_at(truth.times).sum(axis=1) == pytest.approx(0.044 * factors, rel=0.03)


@pytest.mark.parametrize(("formula", "file", "real"), [("H-W", 130, 85), ("D-W", 0.1, 3), ("C-M", 0.011, 0.017)])
def test_each_formula_finds_its_roughness(tmp_path, formula, file, real):
    def loop(roughness):
        return re.sub(r"\d+ 0 Open", f"{roughness} 0 Open", LOOP).replace("H-W", formula)

    network = read(tmp_path, loop(file))
    tables = hydrant_tests(tmp_path, loop(real))
    groups = dict.fromkeys(network.link_names, "iron")
    result = calibrate(network, **tables, groups=groups, limits=[("demand", "*")], pressure_noise=0.01, **ONCE)
    iron = rows_of(result, "group roughness").loc["iron"]
    unit = 1e-3 if formula == "D-W" else 1
    assert iron.low < real * unit < iron.high and not iron.low < file * unit < iron.high
    assert result.errors.rmse["after"] < 0.05


def test_a_pipe_that_no_reading_depends_on_is_not_determined(tmp_path):
    text = LOOP.replace("[RESERVOIRS]", "D 10 1\n[RESERVOIRS]").replace(
        "[OPTIONS]", "P5 C D 300 100 100 0 Open\n[OPTIONS]"
    )
    result = calibrate(read(tmp_path, text), **hydrant_tests(tmp_path, text), limits=[("demand", "*")], offset_spread=0)
    assert rows_of(result, "roughness").determined[["P1", "P5"]].tolist() == [True, False]


def test_three_hydrant_tests_show_a_closed_pipe(tmp_path):
    tables = hydrant_tests(tmp_path, LOOP.replace("130 0 Open", "130 0 Closed"))
    result = calibrate(Network.from_inp(CLEAN), **tables, pressure_noise=0.02, limits=[("demand", "*")], **ONCE)
    first = result.suspects.iloc[0]
    assert (first.link, first.state, first.applied, first.in_series) == ("P3", "closed", True, ())
    assert result.errors.rmse["after"] < 0.01


def test_a_throttled_valve_gets_its_loss(tmp_path):
    text = LOOP.replace("P2 A B", "P2 D B").replace("[RESERVOIRS]", "D 12 0\n[RESERVOIRS]")
    text += "[VALVES]\nV A D 200 TCV 0 0\n"
    tables = hydrant_tests(tmp_path, text.replace("TCV 0", "TCV 4000"))
    result = calibrate(read(tmp_path, text), **tables, pressure_noise=0.02, limits=[("demand", "*")], **ONCE)
    loss = rows_of(result, "loss").loc["V"]
    assert loss.low < 4000 < loss.high and result.network.valve_settings == pytest.approx([loss.value])


def test_limits_fix_and_bound_values(tmp_path):
    network = Network.from_inp(CLEAN)
    tables = hydrant_tests(tmp_path, re.sub(r"\d+ 0 Open", "70 0 Open", LOOP))
    limits = [
        ("roughness", "*", 100, None),
        ("roughness", "P1", 90, 90),
        ("roughness", "P4"),
        ("demand", "B", 1.2, 1.2),
    ]
    limits += [("offset", "*", -0.1, 0.1), ("offset", "A", 0.5, 0.5), ("loss", "*"), ("loss", "P3", np.inf, np.inf)]
    result = calibrate(network, **tables, limits=limits, **ONCE)
    fitted = result.network
    assert fitted.roughness[[0, 3]].tolist() == [90, 120] and fitted.roughness[1] >= 100
    assert fitted.demands[1] == pytest.approx(1.2 * 0.022)
    assert fitted.statuses.tolist() == [1, 1, 0, 1] and result.suspects.empty
    assert result.sensors.offset[0] == 0.5 and result.sensors.offset[1:].abs().max() <= 0.1


def test_with_nothing_to_fit_the_network_stays(tmp_path):
    network = Network.from_inp(CLEAN)
    spreads = ("total", "demand", "roughness", "offset")
    result = calibrate(network, **hydrant_tests(tmp_path, LOOP), **{f"{each}_spread": 0 for each in spreads})
    assert result.parameters.empty and (result.network.roughness == network.roughness).all()


def test_a_row_that_cannot_be_solved_is_told(tmp_path):
    statuses = pd.DataFrame({"P1": [1, 1, 0]})
    with pytest.warns(UserWarning, match="not converged"):
        result = calibrate(Network.from_inp(CLEAN), **hydrant_tests(tmp_path, LOOP), statuses=statuses, **ONCE)
    assert not result.converged and any("1 of 3 rows" in note for note in result.notes)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"groups": {"P9": "iron"}}, "P9, but .* has no such pipe"),
        ({"zones": ["A"]}, "must be a mapping"),
        ({"limits": [("roughness", "steel", 80, 120)]}, "'steel', which is not a pipe or a group"),
        ({"limits": [("roughness", "P1", 120, 80)]}, "above the upper"),
        ({"limits": [("diameter", "P1")]}, "cannot be limited"),
        ({"limits": "roughness"}, "list of rows"),
        ({"roughness_spread": -1}, "zero or more"),
        ({"folds": 1}, "every logger at once"),
        ({"fit_until": 3600}, "samples"),
    ],
)
def test_bad_choices_are_refused(choices, message):
    with pytest.raises(InputError, match=message):
        calibrate(Network.from_inp(CLEAN), measured_pressures=pd.DataFrame({"B": [60.0]}), **choices)


@overstrained
def test_the_quick_experiment_finds_its_hidden_truth(tmp_path):
    common.start(
        "calibration", partial(calibration.calibration, parts=("truths",)), ["--quick", "--output", str(tmp_path)]
    )
    (case,) = json.loads((tmp_path / "calibration.json").read_text())["truths"]
    inside, count = case["held"]["roughness"]
    assert case["after"] < case["before"] / 3 and inside > 0.8 * count
