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
