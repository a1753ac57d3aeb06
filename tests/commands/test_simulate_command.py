"""`pignn simulate`."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers.operated_town import ENERGY, LEVELS, TOWN
from helpers.support import CLEAN, LOOP, write

from experiments.through_time import epanet_run
from pignn_lightning.formats.inp.engine import open_engine
from pignn_lightning.formats.inp.shipped import file_or_named
from pignn_lightning.simulation import streaming


@pytest.fixture
def simulated(pignn):
    return lambda *arguments, **options: pignn(*arguments, command="simulate", **options)


def result(folder, name):
    return pd.read_csv(folder / f"out/{name}.csv", dtype={"sample": str, "link": str})


def test_a_named_network_in_its_own_units(simulated, tmp_path):
    printed = simulated("Net1", "--plot")
    theirs = epanet_run(file_or_named(type(tmp_path)("Net1")))
    levels = result(tmp_path, "tank_levels")
    flows = result(tmp_path, "flows")
    assert list(levels) == ["time_s", "2"] and levels.time_s.tolist() == theirs.times
    np.testing.assert_allclose(levels["2"], theirs.levels[:, 0] / 0.3048, atol=1e-4)
    np.testing.assert_allclose(flows.iloc[:, 1:], theirs.flows / 6.30901964e-5, atol=0.05)
    np.testing.assert_allclose(result(tmp_path, "energy").energy_kwh, theirs.energy, rtol=1e-4)
    assert result(tmp_path, "events").to_numpy().tolist()[0] == [45154, "9", "closed", 0, "control 2"]
    assert "Links were switched 2 times" in printed and result(tmp_path, "status").converged.all()
    assert "simulation.png" in json.loads((tmp_path / "out/run.json").read_text())["files"]


def test_every_table_and_streaming_in_pieces(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_PIECE_BYTES", 20_000)
    labels = [f"s{i}" for i in range(18)]
    usual = "0.5 0.6 1.4 1.7 1.1 0.9 1.5 0.7"

    def rows(header, plain, last):
        return f"sample,{header}\n" + "".join(f"{label},{last if label == 's17' else plain}\n" for label in labels)

    days = {label: (usual.replace("1.4", "0.3") if label == "s17" else usual).split() for label in labels}
    simulated(
        write(tmp_path, TOWN + LEVELS + ENERGY),
        "--plot",
        demand_factors=rows("B", 1, 1.25),
        diameters=rows("p3", 150, 125),
        roughness=rows("p1", 120, 90),
        tank_levels=rows("T", 3, 1.5),
        closures=rows("p6", "", 3.5),
        patterns="sample,hour,day\n"
        + "".join(f"{s},{3 * i},{f}\n" for s, day in days.items() for i, f in enumerate(day)),
        pump_schedules="U\n1\n0\n0.9\n1.1\n0\n",
    )
    text = changed = TOWN.replace("HEAD lift", "HEAD lift PATTERN speed")
    for old, new in (
        ("B 5 12", "B 5 15"),
        ("0.6 1.4", "0.6 0.3"),
        ("500 150", "500 125"),
        ("250 120", "250 90"),
        ("T 40 3", "T 40 1.5"),
    ):
        changed = changed.replace(old, new)
    levels = result(tmp_path, "tank_levels")
    assert list(levels)[:2] == ["sample", "time_s"] and levels["sample"].tolist() == np.repeat(labels, 31).tolist()
    for label, expected in (("s3", text), ("s17", changed + "[CONTROLS]\nLINK p6 CLOSED AT TIME 3.5\n")):
        theirs = epanet_run(write(tmp_path, expected, "expected.inp"))
        np.testing.assert_allclose(levels[levels["sample"] == label][["T", "S"]], theirs.levels, atol=1e-3)
    assert result(tmp_path, "events").query("cause == 'closure'")[["sample", "time_s"]].to_numpy().tolist() == [
        ["s17", 12600]
    ]


def test_results_at_every_step(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_PIECE_BYTES", 5_000)
    simulated("Net1", "--every-step", "--plot", closures="sample,122\nshut,2.25\nopen,\n")
    levels = result(tmp_path, "tank_levels")
    assert levels["sample"].tolist() == ["shut"] * 28 + ["open"] * 27 and 8100 in levels.time_s[:28].tolist()
    with open_engine(file_or_named(type(tmp_path)("Net1"))) as engine:
        theirs = [(time, engine.answer().heads[-1] - 850) for time, _ in engine.steps()]
    np.testing.assert_allclose(levels[["time_s", "2"]][28:], theirs, atol=1e-3)


def test_choosing_what_to_keep(simulated, tmp_path):
    listed = write(tmp_path, "10\n22\n", "nodes.txt")
    simulated(
        "Net1",
        "--nodes",
        f"@{listed}",
        "2",
        "--links",
        "10,110",
        "--quantities",
        "pressures",
        "flows",
        "--plot",
        "--duration",
        "2:30",
    )
    assert list(result(tmp_path, "pressures")) == ["time_s", "10", "22", "2"]
    assert list(result(tmp_path, "flows")) == ["time_s", "10", "110"] and len(result(tmp_path, "flows")) == 3
    assert not (tmp_path / "out/heads.csv").exists()


def test_failures_are_listed(simulated, tmp_path):
    message = simulated(CLEAN, "--duration", "2", status=3, closures="case,P3,P4\nfine,0,never\ndry,0,1.5\n")
    assert "1 of 2 scenarios" in message and "dry on day 1 at 01:30, when junction C is cut off" in message
    assert result(tmp_path, "status").converged.tolist() == [True] * 5 + [False]
    assert result(tmp_path, "failures").time_s.tolist() == [5400, 7200]


@pytest.mark.parametrize(
    ("options", "tables", "cause"),
    [
        (["--nodes", "Z"], {}, "'Z', which is not a node"),
        ([], {"patterns": "hour,day\n0,1\nsoon,2\n"}, "not a time"),
        ([], {"patterns": "sample,day\na,1\na,2\nb,1\n"}, "same number"),
        ([], {"pump_schedules": "U\n-1\n"}, "zero or positive"),
        ([], {"closures": "p1 (kg)\n60\n"}, "not a unit of time"),
        ([], {"tank_levels": "T\n1\n2\n", "demand_factors": "B\n1\n2\n3\n"}, "same number of rows"),
    ],
)
def test_bad_input_writes_nothing(simulated, tmp_path, options, tables, cause):
    assert cause in simulated(write(tmp_path, TOWN), *options, status=2, **tables)
    assert not (tmp_path / "out").exists()


def test_predict_is_a_command_too_and_points_to_simulate(pignn, tmp_path):
    assert "pignn simulate" in pignn("Net1", "--method", "exact", command="predict")
    assert "simulate" not in pignn(write(tmp_path, LOOP), "--method", "exact").replace(str(tmp_path), "")
