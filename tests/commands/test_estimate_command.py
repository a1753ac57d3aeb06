"""`pignn estimate`"""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers.support import CLEAN, LOOP, ROOT, epyt, write

from experiments.truth import true_run
from pignn_lightning import Network, estimate
from pignn_lightning.commands.command_line import parser_of
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.measurements.sensing import PRESSURE_NOISE


def frame(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv", index_col=0)


def test_a_day_in_us_units_with_one_wrong_reading(pignn, tmp_path, reports):
    network = Network.from_inp("Net1")
    names = ["11", "13", "21", "22", "32"]
    units = network.units
    truth = true_run(epyt("Net1"), 9 * 3600, 3600, demand_factors=np.linspace(0.8, 1.4, 9))
    index = pd.date_range("2024-05-01", periods=10, freq="h", name="time")
    pressures = pd.DataFrame(truth.heads - network.elevations, index, network.node_names)[names]
    pressures.loc[index[3], "22"] -= 4
    options = "--pressure-noise", 0.1, "--level-spread", 5
    table = (pressures / units.pressure).to_csv()
    said = pignn("Net1", *options, command="estimate", measured_pressures=table, drawn=True)

    heads = frame(tmp_path, "heads")
    deviations = frame(tmp_path, "heads_sd")
    assert heads.index[3] == "2024-05-01 03:00:00" and list(deviations) == list(heads) == network.node_names
    assert (np.abs(heads - truth.heads / units.length) <= 3 * deviations + 1e-3).all(axis=None)
    found = estimate(
        network, measured_pressures=pressures, pressure_noise=0.1 * units.pressure, level_spread=5 * units.length
    )
    assert found.heads.index.equals(index)
    factors = dict.fromkeys(["flows", "flows_sd", "demands", "demands_sd"], units.flow)
    for name, factor in (factors | {"heads_sd": units.length, "pressures": units.pressure}).items():
        np.testing.assert_allclose(frame(tmp_path, name) * factor, getattr(found, name), rtol=1e-5, atol=1e-9)

    (flagged,) = frame(tmp_path, "flagged").itertuples()
    assert (flagged.Index, flagged.sensor) == ("2024-05-01 03:00:00", 22)
    assert flagged.estimate - flagged.reading == pytest.approx(4 / units.pressure, abs=0.3)
    assert "contradict 1 reading of sensor 22" in said
    assert f"can explain {pressures.count().sum() - 1} of the {pressures.count().sum()} readings." in said
    assert f"most, at junction {frame(tmp_path, 'loggers').index[0]}," in said
    assert json.loads((tmp_path / "out" / "run.json").read_text())["flagged"] == 1
    np.testing.assert_allclose(reports[0].colouring.values, np.sqrt((deviations**2).mean())[:9], rtol=1e-6)
    np.testing.assert_allclose(reports[0].other_colourings[0].values, frame(tmp_path, "pressures").mean()[:9])
    assert "coloured by mean estimated pressure (psi)" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")

    assert reports[0].verdict.outcome == "passed" and "Check sensor 22" in reports[0].verdict.next_steps[0]
    views = {view.name: view for view in reports[0].charts[0].views}
    band, line = views["23"].lines  # This junction has no logger.
    reach = 1.96 * deviations["23"] * units.length / units.pressure
    np.testing.assert_allclose(line.values, frame(tmp_path, "pressures")["23"], rtol=1e-6)
    np.testing.assert_allclose([line.values - band.values, band.upper - line.values], [reach, reach], rtol=1e-3)
    assert set(views) == set(network.junction_names) and reports[0].start == index[0]


def test_a_row_without_readings_does_not_widen_what_is_said_of_the_others(pignn, tmp_path, reports):
    table = "sample,A,B,C\nfirst,79.2,77,76.5\nsecond,79.2,77,76.5\n"
    pignn(CLEAN, command="estimate", measured_heads=table)
    junctions = frame(tmp_path, "junctions")
    typical = 1.96 * frame(tmp_path, "heads_sd").iloc[0, :3].median()
    pignn(CLEAN, command="estimate", measured_heads=table + "blank,,,\n")
    assert frame(tmp_path, "heads_sd").B["blank"] > 10 * junctions.head_sd["B"]
    np.testing.assert_allclose(frame(tmp_path, "junctions").head_sd, junctions.head_sd)
    assert reports[1].facts[0] == reports[0].facts[0] and "1 row rests on the file" in reports[1].facts[1]
    assert float(re.search(r"known to within (\S+) m", reports[1].facts[0])[1]) == pytest.approx(typical, rel=0.05)


def test_rows_that_are_written_in_several_blocks_keep_their_labels(pignn, tmp_path, monkeypatch):
    monkeypatch.setattr("pignn_lightning.studies.estimation.workload._JACOBIAN_VALUES", 1)
    monkeypatch.setattr("pignn_lightning.commands.estimate.command._WRITTEN_VALUES", 8)
    pignn(CLEAN, command="estimate", measured_heads="sample,B\na,77\nb,76\nc,75\nd,74\ne,73\n")
    heads = frame(tmp_path, "heads").B
    assert list(heads.index) == list("abcde") and list(heads) == pytest.approx([77, 76, 75, 74, 73], abs=0.05)


@pytest.mark.parametrize(("status", "flow"), [("open", 0), ("closed", 1866)])
def test_a_status_that_contradicts_a_meter_heads_the_next_steps(pignn, reports, status, flow):
    pignn("Net1", command="estimate", measured_flows=f"sample,9\na,{flow}\n", statuses=f"sample,9\na,{status}\n")
    assert "given for pump 9 against the meter" in reports[0].verdict.next_steps[0]
    assert "The meter and the given status or speed disagree on whether pump 9 ran." in reports[0].facts


def test_readings_that_the_file_cannot_explain_fail(pignn, tmp_path, reports):
    certain = "--total-spread", 0.01, "--demand-spread", 0.01, "--roughness-spread", 0.01
    said = pignn(CLEAN, *certain, command="estimate", measured_heads="A,B,C\n70,60,50\n")
    assert "Failed: The file cannot explain the readings" in said and "known to within" not in said
    assert reports[0].verdict.next_steps[0].startswith("Calibrate the file")


@pytest.mark.parametrize("text", [LOOP, LOOP.replace("H-W", "D-W").replace("LPS", "GPM").replace(" 80", " 180")])
def test_predict_gives_the_same_state_from_the_estimated_inputs(pignn, tmp_path, text):
    path = write(tmp_path, text)
    pignn(path, command="estimate", measured_flows="sample,P1,P3\nnight,20,\nnone,,\npeak,70,-5\n")
    heads = frame(tmp_path, "heads")
    flows = frame(tmp_path, "flows")
    assert flows.P1.to_dict() == pytest.approx({"night": 20, "none": 44, "peak": 70}, rel=0.02)
    inputs = {name: (tmp_path / "out" / f"{name}.csv").read_text() for name in ("demands", "roughness")}
    pignn(path, "--method", "exact", **inputs)
    np.testing.assert_allclose(frame(tmp_path, "heads"), heads, rtol=1e-7)
    np.testing.assert_allclose(frame(tmp_path, "flows"), flows, rtol=1e-5)


def test_predict_gives_the_same_state_from_the_estimated_levels_and_statuses(pignn, tmp_path):
    pignn("Net1", command="estimate", measured_pressures="sample,10,12,32\non,130,120,113\noff,113,113,105\n")
    heads = frame(tmp_path, "heads")
    levels = frame(tmp_path, "tank_levels")
    np.testing.assert_allclose(levels["2"], heads["2"] - 850)
    files = {"demands": "demands", "roughness": "roughness", "tank_levels": "tank_levels", "statuses": "link_status"}
    inputs = {option: (tmp_path / "out" / f"{name}.csv").read_text() for option, name in files.items()}
    pignn("Net1", "--method", "exact", **inputs)
    np.testing.assert_allclose(frame(tmp_path, "heads"), heads, rtol=1e-7)


def test_parquet_with_nothing_flagged(pignn, tmp_path):
    pignn(CLEAN, "--format", "parquet", "--quantities", "heads", command="estimate", measured_heads="B\n77\n")
    assert pd.read_parquet(tmp_path / "out" / "heads.parquet").B[0] == pytest.approx(77, abs=0.05)
    assert pd.read_parquet(tmp_path / "out" / "flagged.parquet").empty
    assert not (tmp_path / "out" / "flows.parquet").exists()


def test_a_row_with_no_hydraulic_state_exits_with_3(pignn, tmp_path):
    statuses = "sample,P3,P4\nopen,open,open\nshut,closed,closed\n"
    said = pignn(CLEAN, command="estimate", status=3, measured_heads="sample,B\nopen,77\nshut,77\n", statuses=statuses)
    assert "did not converge in 1 of 2 rows. No water can reach junction C." in said
    assert frame(tmp_path, "status").converged.tolist() == [True, False] and "No verdict: " in said
    said = pignn(CLEAN, command="estimate", status=3, measured_heads="B\n77\n", statuses="P3,P4\n0,0\n", drawn=True)
    assert "did not converge in 1 of 1 row." in said and frame(tmp_path, "status").cost.max() < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [(("--level-spread", "nan"), "--level-spread must be"), (("--model-class", "a.B"), "belongs to --weights")],
)
def test_bad_options_write_nothing(pignn, tmp_path, options, message):
    assert message in pignn(CLEAN, *options, command="estimate", status=2, measured_heads="B\n77\n")
    assert not (tmp_path / "out").exists()


def test_the_example_in_the_docs_runs():
    (code,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/engineering/estimate.md").read_text(encoding="utf-8"), re.DOTALL
    )
    names = {}
    exec(code, names)
    found = names["found"]
    assert found.flagged.empty and found.pressures["32"].iloc[0] == pytest.approx(76.1, abs=0.2)


def test_the_help_has_the_defaults_that_are_used():
    helps = {action.dest: action.help for action in parser_of("estimate")._actions}
    for name in ("total", "demand", "roughness"):
        assert f"default: {getattr(PriorDeviations(), name):g})" in helps[f"{name}_spread"]
    assert f"default: {PRESSURE_NOISE:g} m)" in helps["pressure_noise"]
    assert f"default: {FaultSettings().leak_chance:g})" in helps["fault_chance"]
    assert f"default: {FaultSettings().leak_share:g})" in helps["leak_share"]
    assert f"for roughness is {PriorDeviations().darcy_roughness:g}." in " ".join(
        parser_of("estimate").format_help().split()
    )
