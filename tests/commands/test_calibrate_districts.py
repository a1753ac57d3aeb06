"""`pignn calibrate` on a small district whose file is wrong in the usual ways. EPANET made the readings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.truth import true_run
from pignn_lightning.formats.inp.reader import read_inp

DISTRICT = Path(__file__).parents[1] / "faults" / "readings" / "district"
QUICK = ("--folds", 0, "--no-test-days")


@pytest.fixture
def calibrated(pignn, tmp_path):
    """Calibrate, and return what was printed with the calibrated network."""

    def run(pressures, flows=None, *options, network="net.inp"):
        options += ("--measured-pressures", DISTRICT / pressures) if pressures else ()
        options += ("--measured-flows", DISTRICT / flows) if flows else ()
        printed = pignn(DISTRICT / network, *QUICK, *options, command="calibrate")
        return printed, read_inp(tmp_path / "out" / "calibrated.inp")

    return run


def table(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv")


def test_a_wrong_set_point_is_fitted_and_the_headline_is_that_of_the_file(calibrated, reports, tmp_path):
    printed, network = calibrated("p_prv.csv", "q_prv.csv")
    assert network.valve_settings[0] == pytest.approx(31, abs=0.05)
    assert table(tmp_path, "sensors").offset.abs().max() < 0.05
    measured = pd.read_csv(DISTRICT / "p_prv.csv", index_col=0)
    run = true_run(tmp_path / "out" / "calibrated.inp", (len(measured) - 1) * 900, 900)
    pressures = pd.DataFrame(run.heads - network.elevations, measured.index, network.node_names)
    error = np.sqrt(np.square(pressures[measured.columns] - measured).mean(axis=None))
    assert error < 0.4 and f"error is {error:.3g} m, against 4.04 m" in reports[0].verdict.reason
    assert "valve PRV1 went from 35 to 31" in printed and "Check the set point of valve PRV1" in printed


def test_emitters_that_the_meter_refutes_fall_to_nothing(calibrated, reports):
    _, network = calibrated("p_flat.csv", "q_flat.csv", network="emitters.inp")
    assert max(network.emitters.values()) < 0.02 * 0.1e-3
    assert reports[0].verdict.outcome == "passed"


def test_a_missed_meter_fails_the_verdict(calibrated, reports, tmp_path):
    """The limits keep the wrong emitters and the demands, so the loggers are followed and the meter is not."""
    (tmp_path / "limits.csv").write_text("parameter,element,low,high\nemitter,*,,\ndemand,*,,\n")
    calibrated("p_flat.csv", "q_flat.csv", "--limits", tmp_path / "limits.csv", network="emitters.inp")
    errors = json.loads((tmp_path / "out" / "run.json").read_text())["errors"]
    assert errors["after, alone"]["within_0.5_m"] > 0.95
    assert reports[0].verdict.outcome == "failed" and "misses meter P1" in reports[0].verdict.reason


def test_zones_end_at_a_shut_valve(calibrated, tmp_path):
    calibrated("p_two.csv", "q_two.csv", network="two.inp")
    zones = table(tmp_path, "parameters").query("parameter == 'zone demand'").set_index("element").value
    assert zones.to_dict() == pytest.approx({"around A1": 1.4, "around B1": 0.6}, abs=0.02)


def test_readings_off_the_hydrant_are_left_out_with_their_dates(calibrated, tmp_path):
    printed, _ = calibrated("p_van.csv", "q.csv")
    (note,) = (line for line in printed.splitlines() if line.startswith("note") and "hydrant" in line)
    sensors = table(tmp_path, "sensors").query("quantity == 'pressure'")
    assert "2024-05-0" in note and sensors.readings.min() < 384
    assert sensors.rmse_after.max() < 0.1 and sensors.offset.abs().max() < 0.1


def test_estimate_uses_the_offsets(calibrated, pignn, tmp_path):
    calibrated("p_carry.csv")
    kept = (tmp_path / "out").rename(tmp_path / "kept")
    offsets = pd.read_csv(kept / "sensors.csv").set_index("sensor").offset
    assert offsets.to_dict() == pytest.approx({"J2": 0, "J4": -1.2, "J6": 0, "J8": 1, "J11": 0}, abs=0.15)
    options = "--measured-pressures", DISTRICT / "p_carry.csv", "--sensors", kept / "sensors.csv"
    assert "Calibrate the file" not in pignn(kept / "calibrated.inp", *options, command="estimate")


def test_a_settings_elevation_reaches_the_file(calibrated):
    """The logger stands 1.5 m below the valve's outlet, and reads 36.5 m."""
    tables = "--measurements", DISTRICT / "log.csv", "--sensors", DISTRICT / "tags_setting_elevation.csv"
    _, network = calibrated(None, None, *tables)
    assert network.valve_settings[0] == pytest.approx(35, abs=0.05) and not network.operation.controls


def test_the_summary_says_what_changed_and_by_how_much(calibrated, reports):
    printed, network = calibrated("p_offsets.csv")
    changes = np.round(100 * (network.roughness[network.is_pipe] / 110 - 1))
    expected = f"the pipes changed by {changes.min():+.0f} to {changes.max():+.0f} %".replace("-", "\N{MINUS SIGN}")
    assert expected in printed and "lean on the file" not in printed
    assert "J4 reads 2.5 m low" in " ".join(reports[0].verdict.next_steps)


def changed(*pairs, added=""):
    """Return the district's text with each odd string replaced by the next, and with further sections."""
    text = (DISTRICT / "net.inp").read_text().replace("[END]", f"{added}\n[END]")
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def epanet_pressures(path):
    """Return two days of half-hourly pressures at the loggers, in m."""
    network = read_inp(path)
    run = true_run(path, 95 * 1800, 1800)
    times = [f"{time // 3600}:{time % 3600 // 60:02d}" for time in run.times]
    pressures = pd.DataFrame(run.heads - network.elevations, pd.Index(times, name="time"), network.node_names)
    return pressures[["J2", "J4", "J6", "J8", "J11"]]


@pytest.fixture
def error_against(pignn, tmp_path):
    """Calibrate a file to EPANET's run of a truth, and return the largest error of EPANET's run of the result."""

    def run(file, truth, *options, second_day_rise=0.0):
        (tmp_path / "file.inp").write_text(file)
        (tmp_path / "truth.inp").write_text(truth)
        true = epanet_pressures(tmp_path / "truth.inp")
        true.add(np.repeat([0, second_day_rise], 48), axis=0).to_csv(tmp_path / "p.csv")
        options += ("--units", "si", "--measured-pressures", tmp_path / "p.csv")
        pignn(tmp_path / "file.inp", *QUICK, *options, command="calibrate")
        return (epanet_pressures(tmp_path / "out" / "calibrated.inp") - true).abs().max(axis=None)

    return run


@pytest.mark.parametrize(
    "operation",
    [
        "[STATUS]\nPRV1 {0}\n[CONTROLS]\nLINK PRV1 {1} AT TIME 6 ;by day\nLINK PRV1 {0} AT TIME 22",
        "[CONTROLS]\nLINK PRV1 {1} AT TIME 0\nLINK PRV1 {0} AT TIME 22",
        "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME >= 6 AM\nTHEN VALVE PRV1 SETTING IS {1}\nELSE VALVE PRV1 SETTING IS {0}",
    ],
    ids=["status", "time-zero", "rule"],
)
def test_a_set_point_under_controls_or_rules_is_shifted_in_each_of_them(error_against, operation, tmp_path):
    """The settings are in psi."""
    us = "Units LPS", "Units GPM", "R 110", "R 250", "150 PRV", "4 PRV", "80 TCV 0.0001", "2 TCV 1"
    us += " 200 110", " 4 110", " 150 110", " 3 110", " 100 110", " 2 110", " 80 110", " 2 110"
    file, truth = (changed(*us, "PRV 35", f"PRV {low}", added=operation.format(low, low + 6)) for low in (35, 29))
    assert error_against(file, truth) < 0.05
    assert (tmp_path / "out" / "calibrated.inp").read_text().count("PRV1") == file.count("PRV1")


@pytest.mark.parametrize("step", ["1:00", "5:00"])
def test_a_logger_at_the_outlet_gives_a_set_point_that_switches_between_pattern_steps(error_against, step, tmp_path):
    steps = "Pattern Timestep 1:00", f"Pattern Timestep {step}"
    controls = "[CONTROLS]\nLINK PRV1 36 AT CLOCKTIME 5:30 AM\nLINK PRV1 28 AT CLOCKTIME 11:30 PM"
    assert error_against(changed(*steps), changed(*steps, "PRV 35", "PRV 28", added=controls)) < 0.05
    assert table(tmp_path, "sensors").set_index("sensor").rmse_after.isna().tolist() == [True] + 4 * [False]


@pytest.mark.parametrize("own", ["", "Demand Model DDA\nMinimum Pressure 60\nRequired Pressure 70"])
def test_the_file_gets_the_demand_model_of_the_options(error_against, own):
    options = "--minimum-pressure", 5, "--required-pressure", 50
    truth = changed(added="Demand Model PDA\nMinimum Pressure 5\nRequired Pressure 50")
    assert error_against(changed(added=own), truth, *options) < 0.05


def test_a_file_that_misses_the_unseen_day_fails(error_against, reports):
    assert error_against(changed(), changed(), "--fit-until", "24h", second_day_rise=3.0) < 0.05
    assert reports[0].verdict.outcome == "failed" and "out on days that the fit did not" in reports[0].verdict.reason


def test_the_summary_does_not_credit_the_file_with_a_samples_head(pignn, reports, tmp_path):
    epanet_pressures(DISTRICT / "net.inp")[:1].to_csv(tmp_path / "p.csv", index=False)
    (tmp_path / "heads.csv").write_text("R\n104\n")
    tables = "--measured-pressures", tmp_path / "p.csv", "--reservoir-heads", tmp_path / "heads.csv"
    printed = pignn(DISTRICT / "net.inp", *QUICK, *tables, command="calibrate")
    assert read_inp(tmp_path / "out" / "calibrated.inp").reservoirs[0].head == 110
    assert "went from" not in printed and "and each sample's known inputs" in reports[0].verdict.reason


def test_the_headline_owns_up_to_offsets_that_were_given(calibrated, reports, tmp_path):
    calibrated("p_carry.csv")
    calibrated("p_carry.csv", None, "--offsets", (tmp_path / "out").rename(tmp_path / "kept") / "sensors.csv")
    first, second = (report.verdict.reason for report in reports)
    assert "calibrated.inp alone" in first and "calibrated.inp and the offsets that were given" in second
