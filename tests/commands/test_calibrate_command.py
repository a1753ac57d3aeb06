"""`pignn calibrate`, on readings that EPANET gives for a hidden truth."""

import json
from argparse import ArgumentParser

import numpy as np
import pandas as pd
import pytest
from helpers.support import CLEAN, LOOP, epyt, write

from experiments.truth import true_run
from pignn_lightning.commands.calibrate.options import add_options
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.studies.calibration.settings import PRIOR, CalibrationSettings

QUICK = ("--folds", 0, "--no-test-days")
LOGGERS = ["11", "13", "22", "31", "32"]


def run_of(path, hours, **changes):
    """EPANET's pressures and flows at each hour, in the file's units."""
    network = read_inp(path)
    run = true_run(path, hours * 3600, 3600, **changes)
    index = pd.Index(run.times // 3600, name="hour")
    pressures = pd.DataFrame((run.heads - network.elevations) / network.units.pressure, index, network.node_names)
    return pressures, pd.DataFrame(run.flows / network.units.flow, index, network.link_names)


def results(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv", dtype={"sensor": str, "element": str, "link": str})


def test_epanet_reproduces_the_report_from_the_calibrated_file(pignn, reports, tmp_path):
    """Net1 has US units, a tank, and a pump that its level controls. One logger reads 4 psi high."""
    path = epyt("Net1")
    network = read_inp(epyt("Net1"))
    truth = {"roughness": 0.8 * network.roughness, "demand_factors": np.full(network.junction_count, 1.15)}
    pressures, flows = run_of(path, 47, **truth)
    measured = pressures[LOGGERS] + np.random.default_rng(0).normal(0, 0.05, (48, 5)) + [0, 4, 0, 0, 0]
    tables = {"measured_pressures": measured.to_csv(), "measured_flows": flows[["110"]].to_csv()}
    printed = pignn(path, "--fit-until", "36h", "--folds", 2, command="calibrate", drawn=True, **tables)

    pressures, flows = run_of(tmp_path / "out" / "calibrated.inp", 47)
    modelled = results(tmp_path, "modelled")
    sensors = results(tmp_path, "sensors").set_index("sensor")
    np.testing.assert_allclose(modelled[LOGGERS], pressures[LOGGERS], atol=2e-3)
    np.testing.assert_allclose(modelled["110"], flows["110"], atol=0.1)
    with_offsets = pressures[LOGGERS] + sensors.offset[LOGGERS]
    before = run_of(path, 47)[0]
    for view in reports[0].charts[0].views:
        drawn = [line.values for line in view.lines]
        np.testing.assert_allclose(drawn, [each[view.name] for each in (measured, before, pressures)], atol=2e-3)

    errors = with_offsets - measured
    facts = json.loads((tmp_path / "out" / "run.json").read_text())
    for test, rows in (("after", errors[:36]), ("unseen days", errors[36:])):
        assert facts["errors"][test]["rmse"] == pytest.approx(np.sqrt((rows**2).mean(axis=None)), abs=2e-3)
    alone = pressures[LOGGERS] - measured
    for test, rows in (("after, alone", alone[:36]), ("unseen days, alone", alone[36:])):
        assert facts["errors"][test]["rmse"] == pytest.approx(np.sqrt((rows**2).mean(axis=None)), abs=2e-3)
    assert facts["errors"]["after"]["rmse"] < facts["errors"]["before"]["rmse"] / 5
    assert sensors.offset["13"] == pytest.approx(4, abs=0.5)
    assert "Survey the elevation of a sensor: 13 reads" in printed and "misses logger 13" in printed
    assert "runs calibrated.inp with a duration of 1 day and 23 hours." in printed
    assert "At loggers that the fit did not see" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("formula", "roughness"), [("H-W", 120), ("D-W", 0.5), ("C-M", 0.011)])
def test_hydrant_tests_with_a_pipe_that_is_fixed_closed(pignn, reports, tmp_path, formula, roughness):
    def town(hydrant="", third="Open"):
        demands = {node: base + 15 * (node == hydrant) for node, base in zip("ABC", (14, 22, 8), strict=True)}
        pipes = [("Lake A", 600, 300), ("A B", 850, 200), ("B C", 400, 150), ("A C", 700, 150)]
        lines = ["[JUNCTIONS]", *(f"{node} 10 {demand}" for node, demand in demands.items())]
        lines += ["[RESERVOIRS]", "Lake 80", "[PIPES]"]
        for number, (ends, length, diameter) in enumerate(pipes, start=1):
            lines.append(f"P{number} {ends} {length} {diameter} {roughness} 0 {third if number == 3 else 'Open'}")
        return "\n".join([*lines, "[OPTIONS]", "Units LPS", f"Headloss {formula}", ""])

    def pressures(text):
        return run_of(write(tmp_path, text, "run.inp"), 0)[0].iloc[0, :3]

    tests = {"static": "", "at B": "B", "at C": "C"}
    measured = pd.DataFrame({test: pressures(town(node, "Closed")) for test, node in tests.items()}).T
    printed = pignn(
        write(tmp_path, town()),
        *QUICK,
        "--pressure-noise",
        0.02,
        command="calibrate",
        measured_pressures=measured.rename_axis("test").to_csv(),
        extra_demands="test,junction,flow\nat B,B,15\nat C,C,15\n",
        limits="parameter,element,value\ndemand,*,\nloss,P3,closed\n",
    )
    assert "if it is also given the extra demands" in printed
    calibrated = (tmp_path / "out" / "calibrated.inp").read_text()
    modelled = results(tmp_path, "modelled")
    np.testing.assert_allclose(
        modelled.iloc[2, 1:].astype(float), pressures(calibrated.replace("C 10 8", "C 10 23")), atol=1e-3
    )
    assert calibrated.count("Closed") == 1
    (readings,) = (table for table in reports[0].tables if "measured" in table.columns)
    np.testing.assert_allclose(readings.columns["after calibration"], readings.columns["measured"], atol=0.05)


def test_groups_and_limits_are_in_the_files_units(pignn, tmp_path):
    text = LOOP.replace("H-W", "D-W")
    for coefficient in ("125", "110", "130", "120"):
        text = text.replace(f" {coefficient} 0", " 0.1 0")
    pignn(
        write(tmp_path, text),
        *QUICK,
        "--offset-spread",
        0,
        command="calibrate",
        measured_pressures="A,B,C\n67,66,61\n",
        groups="Pipe ID;Material\nP2;iron\nP3;iron\n",
        limits="parameter,element,low,high\nroughness,iron,0.2,0.4\nroughness,P1,0.05,0.05\nRoughness,P4,,\nloss,,,\n",
    )
    written = read_inp(tmp_path / "out" / "calibrated.inp").roughness * 1000
    np.testing.assert_allclose(written[[0, 3]], [0.05, 0.1])
    assert ((written[1:3] > 0.2 - 1e-6) & (written[1:3] < 0.4 + 1e-6)).all()
    pipes = results(tmp_path, "parameters").query("parameter == 'roughness'").set_index("element").loc[["P2", "P3"]]
    np.testing.assert_allclose(pipes.value, written[1:3], rtol=1e-6)
    assert (pipes.group.tolist(), pipes.unit.tolist()) == (["iron"] * 2, ["mm"] * 2)
    assert not results(tmp_path, "sensors").offset.any()


def test_a_fit_that_does_worse_on_unseen_days_is_not_called_good(pignn, reports):
    """The pressures are 1.5 m lower on the first day than the file's, which are right on the second."""
    right = run_of(CLEAN, 0)[0].iloc[0, :3]
    measured = pd.DataFrame([right - 1.5, right], pd.Index([0, 24], name="hour"))
    options = "--folds", 0, "--fit-until", "24h"
    printed = pignn(CLEAN, *options, command="calibrate", measured_pressures=measured.to_csv())
    assert "worse than the file on days that the fit did not see" in printed
    assert reports[0].verdict.outcome == "failed"


def test_the_help_has_the_defaults_of_the_settings():
    parser = ArgumentParser()
    add_options(parser)
    text = " ".join(parser.format_help().split())
    assert parser.get_default("throttles") == CalibrationSettings.throttles
    assert parser.get_default("folds") == CalibrationSettings.folds
    for default in (f"{PRIOR.offset} m", PRIOR.total, PRIOR.junction, PRIOR.roughness["H-W"]):
        assert f"(default: {default}" in text


@pytest.mark.parametrize(
    ("options", "tables", "message"),
    [
        ((), {"groups": "pipe,group\nP9,iron\n"}, "row 2: there is no pipe 'P9'"),
        ((), {"groups": "pipe,group\nP1,iron\nP1,steel\n"}, "row 3: pipe P1 is in another group"),
        ((), {"zones": "junction\nA\n"}, "needs a column 'junction' and a column 'zone'"),
        ((), {"limits": "parameter,element,low,high\nroughness,P1,140,90\n"}, "row 2: The lower limit"),
        ((), {"limits": "parameter,element,low,high\ndiameter,P1,90,140\n"}, "row 2: 'diameter' cannot be limited"),
        ((), {"limits": "parameter,element,low,high\nroughness,P1,ninety,\n"}, "'ninety' is not a number"),
        (("--fit-until", "2024-05-02"), {}, "--fit-until is a date"),
        (("--folds", 1), {}, "One fold"),
    ],
)
def test_bad_input(pignn, tmp_path, options, tables, message):
    readings = "hour,A,B\n0,67,66\n1,67.1,66.2\n"
    assert message in pignn(CLEAN, *options, command="calibrate", status=2, measured_pressures=readings, **tables)
    assert not (tmp_path / "out").exists()
