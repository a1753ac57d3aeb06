"""Pumps and tanks are in the state that the readings show, and pumps run at the speed that their controls give."""

import numpy as np
import pandas as pd
import pytest
from helpers.operated_networks import HOUR, operated_case
from helpers.support import FAULTS, overstrained, write

from experiments.truth import true_run
from pignn_lightning import Network, calibrate, estimate, solve
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.studies.measurements.frames import record_of
from pignn_lightning.studies.measurements.inputs import RowInputs

PUMP_SPEED = FAULTS / "readings" / "pump-speed"
FULL_TANK = FAULTS / "readings" / "full-tank"
#: The pump fills the tank, which supplies the only customer.
FILLING = (
    "[JUNCTIONS]\nA 0 0\nB 0 8\n[RESERVOIRS]\nR 0\n[TANKS]\nT 30 3 0 5 8 0\n[PIPES]\nAT A T 400 150 110\n"
    "TB T B 400 150 110\n[PUMPS]\nU R A HEAD c\n[CURVES]\nc 20 40\n[OPTIONS]\nUNITS LPS\n"
)
STOPS = "[CONTROLS]\nLINK U CLOSED IF NODE T ABOVE 4.5\n"


def tables_in(folder):
    kinds = {"p": ("measured_pressures", 1), "q": ("measured_flows", 1e-3), "l": ("measured_levels", 1)}
    return {
        name: pd.read_csv(folder / f"{kind}.csv", index_col=0, parse_dates=True) * unit
        for kind, (name, unit) in kinds.items()
        if (folder / f"{kind}.csv").exists()
    }


def frames_of(network, truth):
    index = pd.Index(truth.times, name="time_s")
    return pd.DataFrame(truth.heads, index, network.node_names), pd.DataFrame(truth.flows, index, network.link_names)


def inputs_of(network, **tables):
    return RowInputs.of(network, record_of(network, True, **tables))


@pytest.mark.parametrize(("folder", "hour", "head"), [(PUMP_SPEED, 3, 93.9), (FULL_TANK, 12, 82.5)])
def test_the_estimate_is_epanets_state(folder, hour, head):
    found = estimate(Network.from_inp(folder / "n.inp"), **tables_in(folder))
    assert found.heads.A.iloc[hour] == pytest.approx(head, abs=0.1)
    errors = np.abs(found.heads - pd.read_csv(folder / "true_heads.csv", index_col=0).to_numpy())
    assert (errors < 3 * found.heads_sd + 0.01).all(axis=None) and errors.max(axis=None) < 0.5
    assert found.flagged.empty and (found.statuses.PU == 1).all()


def test_calibration_follows_a_pump_back_to_full_speed():
    found = calibrate(Network.from_inp(PUMP_SPEED / "n.inp"), **tables_in(PUMP_SPEED))
    loggers = found.sensors.query("quantity == 'pressure'")
    assert len(loggers) == 4 and (loggers.filter(like="rmse").max(axis=1) < 0.1).all()


@pytest.mark.parametrize("shown_by", ["measured_flows", "statuses"])
@pytest.mark.parametrize(
    "operation",
    [
        "[CONTROLS]\nLINK U 0.9 AT TIME 1\nLINK U 1 AT TIME 3\n",
        "[CONTROLS]\nLINK U 0.9 AT TIME 1\nLINK U OPEN AT TIME 3\n",
        "[STATUS]\nU 0.9\n[CONTROLS]\nLINK U CLOSED AT TIME 1.2\nLINK U OPEN AT TIME 1.7\n",
        "[RULES]\nRULE 1\nIF SYSTEM TIME < 2.5\nTHEN PUMP U SETTING IS 0.9\nELSE PUMP U SETTING IS 1\n",
    ],
)
def test_a_pump_that_is_known_to_run_has_the_speed_of_its_controls(tmp_path, operation, shown_by):
    path = write(tmp_path, FILLING.replace("5 8 0", "5 30 0") + operation)
    network = Network.from_inp(path)
    heads, flows = frames_of(network, true_run(path, 5 * HOUR, HOUR))
    pump = flows[["U"]] if shown_by == "measured_flows" else (flows[["U"]] > 0).astype(int)
    conditions = inputs_of(network, measured_heads=heads[["T"]], **{shown_by: pump}).conditions()
    assert conditions.pump_speeds[[1, 5], 0].tolist() == [0.9, 1.0]
    np.testing.assert_allclose(solve_conditions(network, conditions).heads, heads, atol=0.01)


@pytest.mark.parametrize("index", [pd.Index(HOUR * np.arange(4), name="time_s"), pd.RangeIndex(4)])
def test_a_meter_keeps_a_pump_running_that_the_gauge_would_stop(tmp_path, index):
    """The file starts the pump at nine tenths of full speed, and stops it above 4.5 m."""
    controls = STOPS + "LINK U 0.9 IF NODE T BELOW 2\n[STATUS]\nU CLOSED\n"
    network = Network.from_inp(write(tmp_path, FILLING + controls))
    levels = np.array([2.1, 3.5, 4.6, 4.9])
    truth = solve(network, tank_levels=levels[:, None], pump_speeds=[0.9])
    flows = truth.frame("flows")[["U"]].set_axis(index)
    found = estimate(network, measured_flows=flows, measured_levels=pd.DataFrame({"T": levels}, index))
    assert found.flagged.empty
    np.testing.assert_allclose(found.heads, truth.heads, atol=0.01)


def test_a_gauge_that_reads_full_does_not_stop_a_pump_whose_meter_runs(tmp_path):
    network = Network.from_inp(write(tmp_path, FILLING))
    flow = solve(network, tank_levels=[4.99]).frame("flows").U[0]
    inputs = inputs_of(network, measured_flows={"U": [flow, 0.0]}, measured_levels={"T": [5.01, 5.01]})
    state = solve_conditions(network, inputs.conditions())
    assert state.frame("flows").U.tolist() == pytest.approx([flow, 0], abs=1e-4)
    assert inputs.course.levels[1, 0] == pytest.approx(5)


def test_a_pump_that_is_run_by_hand_is_not_stopped_by_the_files_rule_between_rows(tmp_path):
    """The tank has no gauge, so its level comes from the run. Only the hour in which the rule first acts is lost."""
    text = FILLING.replace("5 8 0", "5 20 0")
    path = write(tmp_path, text)
    heads, flows = frames_of(Network.from_inp(path), true_run(path, 9 * HOUR, HOUR))
    rule = "[RULES]\nRULE 1\nIF SYSTEM TIME >= 1:54\nTHEN PUMP U STATUS IS CLOSED\n"
    inputs = inputs_of(Network.from_inp(write(tmp_path, text + rule)), measured_flows=flows[["U"]])
    assert heads["T"].iloc[-1] > 34
    np.testing.assert_allclose(30 + inputs.course.levels[:, 0], heads["T"], atol=0.03)


def test_a_pump_that_is_stopped_by_hand_stays_off_against_its_pattern(tmp_path):
    def by_hand(engine, time):
        en.setlinkvalue(engine.handle, 3, en.LINKPATTERN, 0 if 2 * HOUR <= time < 5 * HOUR else 1)
        if time == 2 * HOUR:
            en.setlinkvalue(engine.handle, 3, en.STATUS, en.CLOSED)

    text = FILLING.replace("HEAD c", "HEAD c PATTERN s").replace("5 8 0", "5 20 0") + "[PATTERNS]\ns 0.9 1 1.1\n"
    path = write(tmp_path, text)
    network = Network.from_inp(path)
    heads, flows = frames_of(network, true_run(path, 8 * HOUR, HOUR, before_step=by_hand))
    assert (flows.U > 0).tolist() == [True] * 2 + [False] * 3 + [True] * 4
    conditions = inputs_of(network, measured_flows=flows[["U"]]).conditions()
    np.testing.assert_allclose(solve_conditions(network, conditions).heads, heads, atol=0.01)


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("given", ["statuses", "pump_speeds"])
def test_the_loggers_decide_whether_a_pump_that_is_given_as_on_and_meters_nothing_runs(running, given):
    network = Network.from_inp("Net1")
    truth = solve(network, pump_speeds=[float(running)])
    pressures = truth.frame("pressures")[["10", "11", "13", "21", "32"]]
    found = estimate(network, measured_pressures=pressures, measured_flows={"9": 0.0}, **{given: {"9": 1}})
    assert any("the meter of pump 9 reads no flow, while the status" in note for note in found.notes)
    assert found.flagged.sensor.tolist() == ["9"] * running
    np.testing.assert_allclose(found.heads, truth.heads, atol=0.01)


@overstrained
def test_a_pump_that_is_on_and_cannot_deliver_contradicts_nothing(tmp_path):
    network = Network.from_inp(write(tmp_path, FILLING))
    found = estimate(network, measured_levels={"T": 5.0}, measured_flows={"U": 0.0}, statuses={"U": 1})
    assert not any("contradict" in note for note in found.notes) and found.flagged.empty
    assert found.heads["A"][0] == pytest.approx(40 * 4 / 3, abs=0.01)  # That is the pump's head at no flow.


@pytest.mark.parametrize("running", [True, False])
def test_the_loggers_decide_between_a_status_and_a_meter_that_contradict_each_other(running):
    network = Network.from_inp("Net1")
    truth = solve(network, pump_speeds=[float(running)])
    flow = solve(network).frame("flows")["9"][0]
    pressures = truth.frame("pressures")[["10", "11", "13", "21", "32"]]
    found = estimate(network, measured_pressures=pressures, measured_flows={"9": flow}, statuses={"9": 0})
    assert any("the meter of pump 9 runs, while the status" in note for note in found.notes)
    np.testing.assert_allclose(found.heads, truth.heads, atol=0.01)


@overstrained
@pytest.mark.parametrize(
    ("seeds", "gauge_error", "tolerance"), [([*range(24), 1333], 0.0, 0.02), (range(100, 110), 0.01, 0.3)]
)
def test_on_random_networks_epanets_own_readings_give_its_state(tmp_path, seeds, gauge_error, tolerance):
    cases = {seed: operated_case(tmp_path, seed, gauge_error=gauge_error) for seed in seeds}
    cases = {seed: case for seed, case in cases.items() if case is not None}
    assert len(cases) > len(seeds) / 2
    for seed, (network, truth, tables) in cases.items():
        found = estimate(network, **tables)
        assert found.converged.all() and found.flagged.empty, seed
        np.testing.assert_allclose(found.heads, truth.heads, atol=tolerance, err_msg=f"seed {seed}")
        assert np.abs(found.flows.to_numpy() - truth.flows).sum() < tolerance / 10 * np.abs(truth.flows).sum(), seed


@overstrained
def test_a_closed_pipe_and_an_empty_tank_are_found_together(tmp_path):
    """The real demands trip a rule that the file's do not, and the gauge reads a little above empty."""
    network, truth, tables = operated_case(tmp_path, 231, demand_error=0.15, gauge_error=0.01)
    found = estimate(network, **tables)
    assert found.flagged.empty and found.heads.C[10 * HOUR] == pytest.approx(10.9, abs=0.1)
    np.testing.assert_allclose(found.heads, truth.heads, atol=0.5)
