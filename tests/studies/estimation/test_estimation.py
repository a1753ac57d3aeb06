"""Estimation against solutions by hand, a general optimiser, finite differences and EPANET."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers.every_device import EVERY_DEVICE
from helpers.random_networks import drawn
from helpers.support import CLEAN, LOOP, epyt, overstrained, read
from scipy.optimize import least_squares, minimize_scalar

from experiments import common, estimation
from experiments.truth import true_run
from pignn_lightning import ConvergenceWarning, HydraulicWarning, InputError, Network, estimate, solve
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.studies.estimation.baselines import LeastSquares, interpolated
from pignn_lightning.studies.estimation.placement import best_loggers
from pignn_lightning.studies.estimation.posterior import most_likely
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.estimation.record_estimator import RecordEstimator
from pignn_lightning.studies.estimation.settings import EstimationSettings
from pignn_lightning.studies.measurements.record import Sensor
from pignn_lightning.studies.measurements.sensing import modelled

PIPE = "[JUNCTIONS]\nJ 0 20\n[RESERVOIRS]\nR 100\n[PIPES]\nP R J 1000 150 100\n[OPTIONS]\nUnits LPS\n"


def loggers(network, *names):
    return [Sensor.at(network, "pressure", name) for name in names]


def test_one_pipe_against_a_solution_by_hand(tmp_path):
    loss = 10.667 * 1000 * 0.02**1.852 / (100**1.852 * 0.15**4.871)
    noise = 2.0
    read_loss = 25.0

    def lost(z):
        return loss * np.exp(1.852 * 0.3 * z)

    z = minimize_scalar(lambda z: z**2 + ((lost(z) - read_loss) / noise) ** 2).x
    slope = 1.852 * 0.3 * lost(z)
    left = 1 / np.hypot(1, slope / noise)
    found = estimate(
        read(tmp_path, PIPE),
        measured_pressures=pd.DataFrame({"J": [100 - read_loss]}),
        demand_spread=0,
        roughness_spread=0,
        pressure_noise=noise,
    )
    flow = 0.02 * np.exp(0.3 * z)
    assert found.heads.J[0] == pytest.approx(100 - lost(z), abs=0.03 * noise)
    assert [found.flows.P[0], found.demands.J[0]] == pytest.approx([flow, flow], rel=2e-3)
    assert found.heads_sd.J[0] == pytest.approx(slope * left, rel=2e-3)
    assert [found.flows_sd.P[0], found.demands_sd.J[0]] == pytest.approx([0.3 * flow * left] * 2, rel=5e-3)
    assert found.junctions.head_sd_without_readings["J"] == pytest.approx(slope, rel=5e-3)


@overstrained
@pytest.mark.parametrize(
    ("formula", "roughness", "model"), [("H-W", 110, "PDA"), ("D-W", 0.5, "DDA"), ("C-M", 0.012, "PDA")]
)
def test_every_device_against_a_general_optimiser_and_finite_differences(tmp_path, formula, roughness, model):
    """Junction F has a negative demand, H has none, and half of A's is known."""
    text = EVERY_DEVICE.format(formula=formula, roughness=roughness, model=model)
    network = read(tmp_path, text.replace("F 0 1", "F 0 -1").replace("H 0 0.1", "H 0 0").replace(" 0 CV", ""))
    sensors = [*loggers(network, "A", "B", "G"), Sensor.at(network, "flow", "RA"), Sensor.at(network, "flow", "BT")]
    noise = np.array([0.05, 0.05, 0.05, 2e-4, 2e-4])
    junctions = network.junction_count
    free = network.demands * np.where(np.arange(junctions) == 0, 0.5, 1.0)

    def solved(z):
        total, own, rough, level = np.split(np.atleast_2d(z), [1, 1 + junctions, -1], axis=1)
        demands = network.demands + free * (np.exp(0.2 * total * (free > 0) + 0.3 * own) - 1)
        inputs = {"roughness": network.roughness * np.exp(0.1 * rough), "tank_levels": 5 + 0.8 * level}
        state = solve(network, demands=demands, **inputs, tolerance=1e-12)
        return modelled(sensors, state), np.hstack([state.heads, state.flows, demands])

    def slopes(z):
        steps = 1e-4 * np.eye(len(z))
        return [(up - down).T / 2e-4 for up, down in zip(solved(z + steps), solved(z - steps), strict=True)]

    def jacobian(z):
        return np.vstack([np.eye(len(z)), slopes(z)[0] / noise[:, None]])

    hidden = np.random.default_rng(1).standard_normal(2 + junctions + len(network.link_names))
    readings = solved(hidden)[0]
    best = least_squares(lambda z: np.append(z, (solved(z)[0] - readings) / noise), 0 * hidden, jacobian)
    by_unknowns = slopes(best.x)[1]
    deviations = np.sqrt(np.diag(by_unknowns @ np.linalg.solve(best.jac.T @ best.jac, by_unknowns.T)))

    spreads = PriorDeviations(0.2, 0.3, 0.1, 0.8)
    found = most_likely(network, Conditions.of(network), sensors, readings, noise, spreads, free=free, deviations=True)
    assert found.converged.all() and not found.flagged.any()
    assert found.costs[0] == pytest.approx(2 * best.cost, abs=0.005)
    values = np.hstack([found.state.heads, found.state.flows, found.conditions.demands])
    assert (np.abs(values - solved(best.x)[1]) <= 0.05 * deviations + 1e-9).all()
    np.testing.assert_allclose(np.hstack(found.deviations[:3])[0], deviations, rtol=0.01, atol=1e-7)


def test_the_quick_experiment_beats_the_simpler_estimates_and_its_intervals_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(common, "measured", lambda line, log: {})
    common.start("estimation", estimation.estimation, ["--quick", "--output", str(tmp_path)])
    found = json.loads((tmp_path / "estimation.json").read_text())
    (row,) = found["samples"]
    assert row["estimate"] < row["regression"] < min(row["interpolation"], row["file"])
    assert 0.9 < row["heads_held"] < 0.98 and 0.9 < row["flows_held"] < 0.98
    assert row["with_fault"]["estimate"] < row["with_fault"]["regression"]
    assert all(run["estimate"] < run["file"] and not run["unconverged"] for run in found["runs"])


@overstrained
def test_on_random_networks_the_errors_are_as_large_as_the_deviations_say():
    """A Monte Carlo test, with pumps, valves, tanks, leaks and pressure-dependent demand."""
    errors = {"heads": [], "flows": [], "demands": []}
    flags = 0
    rows = 16
    for seed in range(100, 112):
        network = drawn(seed)[0]
        rng = np.random.default_rng(seed)
        sensors = loggers(network, *rng.choice(network.junction_names, 3, replace=False))
        sensors += [Sensor.at(network, "flow", name) for name in rng.choice(network.link_names, 2, replace=False)]
        noise = np.repeat([0.05, 0.02 * np.abs(network.demands).mean()], [3, 2])
        totals = np.where(network.demands > 0, rng.lognormal(0, 0.3, (rows, 1)), 1)
        demands = network.demands * totals * rng.lognormal(0, 0.3, totals.shape)
        roughness = network.roughness * rng.lognormal(0, 0.1, (rows, len(network.link_names)))
        truth = solve(network, demands=demands, roughness=roughness)
        readings = rng.normal(modelled(sensors, truth), noise)
        found = most_likely(
            network, Conditions.of(network), sensors, readings, noise, PriorDeviations(level=0), deviations=True
        )
        assert found.converged.all()
        flags += found.flagged.sum()
        misses = (
            found.state.heads - truth.heads,
            found.state.flows - truth.flows,
            found.conditions.demands.numpy() - demands,
        )
        for name, miss, deviations in zip(errors, misses, found.deviations, strict=False):
            errors[name] += (np.asarray(miss)[deviations > 1e-7] / deviations[deviations > 1e-7]).tolist()
    assert flags <= 2
    for name, each in errors.items():
        assert np.quantile(np.abs(each), [0.683, 0.95]) == pytest.approx([1, 1.96], rel=0.12), name


@pytest.fixture(scope="module")
def net3():
    """The network, a dozen loggers, and a hidden state with their readings."""
    network = Network.from_inp("Net3")
    rng = np.random.default_rng(3)
    sensors = loggers(network, *network.junction_names[5::7])
    truth = solve(network, demands=network.demands * rng.lognormal(0.2, 0.3, network.junction_count))
    return network, sensors, rng.normal(modelled(sensors, truth), 0.05), truth


def on_net3(net3, readings, **options):
    network, sensors = net3[:2]
    noise = np.full(len(sensors), 0.05)
    return most_likely(network, Conditions.of(network), sensors, readings, noise, PriorDeviations(level=0), **options)


@overstrained
@pytest.mark.parametrize("error", [4.0, -30.0, 1e4, -1e300])
def test_wrong_readings_are_flagged_and_the_answer_is_that_without_them(net3, error):
    readings = np.repeat(net3[2], 4, axis=0)
    readings[0, 4] += error
    readings[1, [4, 8]] += error
    readings[2, 4] = readings[3, [4, 8]] = np.nan
    found = on_net3(net3, readings, deviations=True)
    assert found.converged.all() and np.argwhere(found.flagged).tolist() == [[0, 4], [1, 4], [1, 8]]
    assert np.sign(found.residuals[0, 4]) == np.sign(error)
    np.testing.assert_allclose(found.state.heads[:2], found.state.heads[2:], atol=0.02)
    np.testing.assert_allclose(found.deviations.heads[:2], found.deviations.heads[2:], rtol=0.02)


@overstrained
def test_each_row_is_estimated_by_itself_and_one_with_no_reading_is_the_files(net3):
    readings = np.repeat(net3[2], 20, axis=0)
    readings[np.random.default_rng(0).random(readings.shape) < 0.5] = readings[0] = np.nan
    found = on_net3(net3, readings, deviations=True)
    np.testing.assert_allclose(found.state.heads[0], solve(net3[0]).heads[0], atol=1e-6)
    np.testing.assert_allclose(found.deviations.heads[0], found.deviations.unaided_heads[0])
    np.testing.assert_allclose(found.state.heads[17], on_net3(net3, readings[17:18]).state.heads[0], atol=1e-4)
    assert found.converged.all() and not found.flagged.any()


@overstrained
@pytest.mark.parametrize("factor", [0.1, 0.3, 4.0, 8.0])
def test_an_unusual_day_seen_by_one_meter_is_no_fault(factor):
    network = Network.from_inp(CLEAN)
    inflow = 0.044 * factor
    found = estimate(network, measured_flows=pd.DataFrame({"P1": [inflow]}))
    assert found.converged.all() and found.flagged.empty
    assert found.demands.sum(axis=1)[0] == pytest.approx(inflow, rel=0.01)


def test_known_demands_are_kept_and_the_rest_make_up_the_inflow():
    network = Network.from_inp(CLEAN)
    flows = pd.DataFrame({"P1": [0.06, 0.05]})
    found = estimate(network, measured_flows=flows, demands=pd.DataFrame({"B": [0.03, 0.01]}))
    assert found.demands.B.tolist() == pytest.approx([0.03, 0.01]) and not found.demands_sd.B.any()
    assert (found.demands.A + found.demands.C).tolist() == pytest.approx([0.03, 0.04], rel=0.02)


def test_the_default_uncertainty_of_head_loss_is_alike_under_each_formula(tmp_path):
    shares = []
    for formula, roughness in (("H-W", 100), ("D-W", 1), ("C-M", 0.013)):
        network = read(tmp_path, PIPE.replace("150 100", f"150 {roughness}") + f"Headloss {formula}\n")
        found = estimate(network, measured_flows=pd.DataFrame({"P": [0.02]}), total_spread=0, demand_spread=0)
        shares.append(found.heads_sd.J[0] / (100 - found.heads.J[0]))
    assert shares == pytest.approx([0.1852, 0.23, 0.2], rel=0.05)


def test_a_zone_that_no_sensor_sees_is_named_and_gets_the_next_logger(tmp_path):
    apart = "[JUNCTIONS]\nFar 0 20\n[RESERVOIRS]\nR2 100\n[PIPES]\nP9 R2 Far 1000 150 100\n"
    readings = pd.DataFrame({"B": [67.0], "C": [61.5]})
    found = estimate(read(tmp_path, LOOP + apart), measured_pressures=readings, total_spread=0)
    assert found.junctions.query("uninformed").index.tolist() == ["Far"]
    assert found.loggers.junction.tolist() == ["Far", "A"]


@pytest.mark.parametrize(("draws", "tolerance"), [(640, 1e-6), (150, 0.15)])
def test_the_next_logger_is_the_best_of_trying_each(net3, draws, tolerance):
    """With fewer draws than unknowns, the choice is made as in a large network."""
    settings = EstimationSettings(placement_draws=draws)
    network = net3[0]
    spreads = PriorDeviations()
    prior = Conditions.of(network)
    sensors = loggers(network, *network.junction_names)
    first, second = best_loggers(network, prior, spreads, 0.05, 2, sensors[40:41], settings=settings)
    given = np.eye(len(sensors), dtype=bool) | np.isin(range(len(sensors)), [40, first.junction])
    readings = np.where(given, modelled(sensors, solve(network)), np.nan)
    found = most_likely(network, prior, sensors, readings, np.full(len(sensors), 0.05), spreads, deviations=True)
    left = np.sqrt((found.deviations.heads[:, : len(sensors)] ** 2).mean(axis=1))
    assert [first.deviation, second.deviation] == pytest.approx(left[[40, second.junction]], rel=tolerance)
    assert left[second.junction] <= left.min() * (1 + tolerance)


@overstrained
def test_pumps_and_levels_that_no_sensor_shows_are_found():
    """With a fifth more demand than the file's, the real pump of Net1 switches hours from the file's."""
    network = Network.from_inp("Net1")
    truth = true_run(epyt("Net1"), 47 * 3600, 3600, demand_factors=np.full(network.junction_count, 1.2))
    heads = pd.DataFrame(truth.heads, truth.times, network.node_names)
    found = estimate(network, measured_heads=heads[["10", "13", "31"]])
    running = truth.flows[:, network.link_names.index("9")] > 0
    assert (running != (true_run(epyt("Net1"), 47 * 3600, 3600).flows[:, -1] > 0)).sum() > 5
    assert (found.statuses["9"] == running).all() and found.flagged.empty
    assert np.abs(found.heads["2"] - heads["2"]).max() < 0.3


@pytest.mark.parametrize("running", [True, False])
def test_a_wrong_meter_at_a_pump_is_flagged_and_the_loggers_are_not(running):
    network = Network.from_inp("Net1")
    truth = solve(network, pump_speeds=[float(running)])
    pressures = truth.frame("pressures")[["10", "11", "13", "21", "32"]]
    found = estimate(network, measured_pressures=pressures, measured_flows={"9": 0.0 if running else 0.118})
    assert found.flagged.sensor.tolist() == ["9"] and found.statuses["9"][0] == running
    assert "contradict each other in 1 row: the meter of pump 9" in found.notes[-1]
    np.testing.assert_allclose(found.heads, truth.heads, atol=0.01)


def test_a_pump_follows_its_meter_against_the_files_controls():
    """The file stops the pump above 140 ft. The meter is 3.5 standard deviations off, which is not yet a fault."""
    network = Network.from_inp("Net1")
    level = 145 * 0.3048
    flow = solve(network, tank_levels=[level]).frame("flows")["9"][0] * 1.075
    certain = dict.fromkeys(["total_spread", "demand_spread", "roughness_spread"], 0)
    found = estimate(network, measured_flows={"9": flow}, measured_levels={"2": level}, **certain)
    assert found.flagged.empty and found.statuses["9"][0] == 1


def test_a_lone_meter_that_faces_backwards_is_warned_of():
    with pytest.warns(HydraulicWarning) as caught:
        estimate(Network.from_inp(CLEAN), measured_flows=pd.DataFrame({"P1": [-0.044, -0.05]}))
    first, second = (str(each.message) for each in caught)
    assert "contradicts the only sensor, P1" in first and "meter P1 faces against its link" in second


def test_a_gauge_outside_its_tank_is_noted():
    """The tank of Net1 works between 30.5 and 45.7 m."""
    network = Network.from_inp("Net1")
    with pytest.warns(HydraulicWarning, match="only sensor"):
        assert "gauge 2 lie outside the limits" in estimate(network, measured_levels={"2": 11.0}).notes[0]
    assert estimate(network, measured_levels={"2": 36.0}).notes == ()


def test_a_junction_that_is_cut_off_leaves_the_others_their_findings(tmp_path):
    island = read(tmp_path, PIPE + "[JUNCTIONS]\nK 0 5\n[PIPES]\nQ J K 100 100 100\n")
    with pytest.warns(ConvergenceWarning, match="junction K. The rest of the network has its estimate"):
        found = estimate(island, measured_pressures={"J": 83.0}, statuses={"Q": 0})
    expected = estimate(read(tmp_path, PIPE), measured_pressures={"J": 83.0})
    pd.testing.assert_series_equal(found.junctions.loc["J"], expected.junctions.loc["J"], rtol=1e-4)
    assert np.isnan(found.junctions.head_sd["K"]) and not found.converged.any()


def test_results_align_with_a_frame_whose_samples_are_numbered():
    readings = pd.DataFrame({"B": [77.0, 76.0, 75.0]}).drop(index=1)
    found = estimate(Network.from_inp(CLEAN), measured_heads=readings)
    np.testing.assert_allclose(found.heads.B - readings.B, [0, 0], atol=0.05)


def test_no_logger_is_proposed_for_heads_that_are_certain():
    certain = dict.fromkeys(["total_spread", "demand_spread", "roughness_spread"], 0)
    network = Network.from_inp(CLEAN)
    assert estimate(network, measured_heads=solve(network).frame("heads")[["A"]], **certain).loggers.empty


def test_two_full_tanks_whose_gauges_read_a_little_low(tmp_path):
    tanks = "[TANKS]\nT1 50 2 0 5 10 0\nT2 52 2 0 5 10 0\n[PIPES]\nBT B T1 100 200 110\nCT C T2 100 200 110\n"
    network = read(tmp_path, LOOP + tanks)
    truth = solve(network, tank_levels=[5.0, 5.0])
    levels = pd.DataFrame({"T1": [4.98], "T2": [4.97]})
    found = estimate(network, measured_heads=truth.frame("heads")[["A", "B", "C"]], measured_levels=levels)
    assert found.flagged.empty and not found.flows[["BT", "CT"]].to_numpy().any()
    np.testing.assert_allclose(found.heads, truth.heads, atol=0.01)


def test_a_level_stays_within_its_tank(tmp_path):
    network = read(tmp_path, PIPE.replace("[RESERVOIRS]\nR 100", "[TANKS]\nR 90 8 0 10 20 0"))
    found = estimate(network, measured_pressures=pd.DataFrame({"J": [92.0]}), total_spread=0.05, demand_spread=0)
    assert found.converged.all() and found.pressures.R[0] == pytest.approx(10, abs=0.002)
    assert found.pressures.J[0] == pytest.approx(92, abs=0.1)


def test_a_search_that_is_cut_short_is_not_converged(monkeypatch):
    one_step = partial(RecordEstimator, settings=EstimationSettings(max_steps=1))
    monkeypatch.setattr("pignn_lightning.studies.estimation.estimate.RecordEstimator", one_step)
    with pytest.warns(ConvergenceWarning, match="did not converge in 1 of 2 rows"):
        found = estimate(Network.from_inp(CLEAN), measured_pressures=pd.DataFrame({"B": [60.0, None], "C": [55, None]}))
    assert found.converged.tolist() == [False, True]


def test_a_file_that_cannot_explain_the_readings_is_warned_of():
    network = Network.from_inp(CLEAN)
    wrong = solve(network, roughness=network.roughness * [1, 0.2, 0.2, 1]).frame("pressures")[["A", "B", "C"]]
    with pytest.warns(HydraulicWarning, match="standard deviations are too small"):
        estimate(network, measured_pressures=wrong, total_spread=0.01, demand_spread=0.01, roughness_spread=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_spread": 30}, "total spread .* from 0 to 3"),
        ({"demand_spread": "0.2"}, "demand spread"),
        ({"roughness_spread": np.nan}, "roughness spread"),
        ({"level_spread": -1}, "level spread"),
        ({"pressure_noise": 0}, "pressure noise must be a positive"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        estimate(Network.from_inp(CLEAN), measured_pressures=pd.DataFrame({"B": [66.0]}), **options)


def test_interpolation_along_a_line_by_hand(tmp_path):
    network = read(tmp_path, PIPE + "[JUNCTIONS]\nK 10 1\n[PIPES]\nQ J K 3000 150 100\n")
    sensors = loggers(network, "K")
    readings = np.array([[50.0], [np.nan]])
    heads = np.array([[80.0, 64.0, 100.0]])
    np.testing.assert_allclose(interpolated(network, sensors, readings, heads), [[90, 60, 100], [100, 100, 100]])
    np.testing.assert_allclose(interpolated(network, sensors, readings, heads, True), [[79, 60, 100], [80, 64, 100]])


def test_regression_with_gaps_is_least_squares_on_the_other_sensors():
    rng = np.random.default_rng(0)
    readings = rng.normal(5, 2, (200, 3)) @ rng.random((3, 3))
    targets = readings @ rng.random((3, 2)) + rng.normal(1, 0.1, (200, 2))
    gapped = readings * [1, np.nan, 1]
    design = np.column_stack([readings[:, [0, 2]], np.ones(200)])
    expected = design @ np.linalg.lstsq(design, targets, rcond=None)[0]
    np.testing.assert_allclose(LeastSquares.fitted(readings, targets).predict(gapped), expected, rtol=1e-6)
