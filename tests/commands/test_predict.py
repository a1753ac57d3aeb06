"""The `predict` command."""

import json
import subprocess
import sys

import numpy as np
import pytest
from helpers.elements import CASES, tank
from helpers.support import CLEAN, INPUTS, LOOP, command, epyt, table, write

from pignn_lightning.commands.predict import command as job
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import converged_answer, open_engine
from pignn_lightning.formats.tables import arrangements, grids


def numbers(tmp_path, name):
    return np.array(
        [[float(cell) for cell in row.values()] for row in table(tmp_path / "out" / f"{name}.csv").values()]
    )


def assert_like_epanet(tmp_path, text, sample=0):
    answer = converged_answer(write(tmp_path, text, "expected.inp"))
    for name in ("heads", "pressures", "flows"):
        np.testing.assert_allclose(numbers(tmp_path, name)[sample], getattr(answer, name), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("method", ["model", "exact"])
@pytest.mark.parametrize("name", ["clean", "no-units", "check-valve-no-minor-loss"])
def test_results_are_in_the_files_units(pignn, tmp_path, name, method):
    pignn(INPUTS / f"{name}.inp", "--method", method)
    assert_like_epanet(tmp_path, (INPUTS / f"{name}.inp").read_text())
    status = table(tmp_path / "out/status.csv")["0"]
    assert (status["converged"], status["method"]) == ("true", method)


def test_si_units_in_and_out(pignn, tmp_path):
    pignn(INPUTS / "no-units.inp", "--units", "si", demands="A,B,C\n0.001,0.002,0.003\n", diameters="P1\n0.1\n")
    assert numbers(tmp_path, "flows")[0, 0] == pytest.approx(0.006)
    loss = 10.6668369199 * 600 * 0.3048 * 0.1**-4.871 * 125**-1.852 * 0.006**1.852
    assert numbers(tmp_path, "pressures")[0, 0] == pytest.approx(68 * 0.3048 - loss)
    assert json.loads((tmp_path / "out/run.json").read_text())["units"]["flow"] == "m3/s"


def test_the_files_own_patterns_over_its_duration(pignn, tmp_path):
    text = LOOP.replace("Lake 80", "Lake 80 tide") + "[PATTERNS]\n1 0.5 1.5 2\ntide 1 1.1\n[TIMES]\nDuration 4\n"
    path = write(tmp_path, text)
    printed = pignn(path, "--plot")
    with open_engine(path) as engine:
        expected = [engine.converge().heads]
        while en.nextH(engine.handle):
            en.runH(engine.handle)
            expected.append(engine.answer().heads)
    assert list(table(tmp_path / "out/heads.csv")) == ["0", "3600", "7200", "10800", "14400"]
    np.testing.assert_allclose(numbers(tmp_path, "heads"), expected, rtol=1e-6)
    assert "52.9 m, at junction C on day 1 at 02:00" in printed and "run on 5 samples" in printed
    assert "exact solver" not in printed
    assert (tmp_path / "out/network.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_with_tanks_gets_time_zero_and_is_told(pignn, tmp_path):
    assert "Only time zero" in pignn(epyt("Net1"))
    assert_like_epanet(tmp_path, epyt("Net1").read_text())


@pytest.mark.parametrize(("stem", "differs"), [("ky10", True), ("Net3", False)])
def test_a_state_other_than_epanets_is_flagged(pignn, stem, differs):
    assert ("EPANET 2.3 ends in a different state" in pignn(epyt(stem), "--method", "exact")) == differs


@pytest.mark.parametrize(
    "content",
    [
        "sample,A,B,C\nx,1.5,2,3\n",
        "C,sample,B,A\r\n3,x,2,1.5\r\n",
        ",A,B,C\nx,1.5,2,3",
        "Fall;A;B;C\nx;1,5;2;3\n",
        'case,A,B,C\nx,"1,5",2,3\n',
        "sample\tA\tB\tC\nx\t1.5\t2\t3\n".encode("utf-16"),
        "sample,A,B,C\nx,1.5,2,3\n".encode("utf-8-sig"),
        "Demands, in L/s,,\n\n,,,\nsample,A,B,C,\n\nx, 1.5 ,2e0,+3,\n,,,,\n",
        "sep=;\nsample;A;B;C\rx;1,5;2;3\r",
        "Débits\nscénario;A;B;C\nx;1,5;2;3\n".encode("cp1252"),
    ],
)
def test_tables_as_people_save_them(pignn, tmp_path, content):
    pignn(CLEAN, "--method", "exact", demands=content)
    assert list(table(tmp_path / "out/flows.csv")) == ["x"]
    assert_like_epanet(tmp_path, LOOP + "[DEMANDS]\nA 1.5\nB 2\nC 3\n")


def test_junctions_left_out_keep_their_demand_and_one_row_serves_all(pignn, tmp_path):
    assert "leaves out 2 of 3 junctions (A, C)" in pignn(CLEAN, demands="B\n1,5\n30\n", diameters="P2\n250\n")
    assert_like_epanet(tmp_path, LOOP.replace("B 9 22", "B 9 30").replace("850 200", "850 250"), 1)
    assert numbers(tmp_path, "flows")[0, 0] == pytest.approx(23.5)


NUMBERED = LOOP.replace("\nA ", "\n007 ").replace(" A ", " 007 ").replace("\nB ", "\n7 ").replace(" B ", " 7 ")


def test_ids_are_text(pignn, tmp_path):
    pignn(write(tmp_path, NUMBERED), demands="7,007\n7,1\n")
    assert list(table(tmp_path / "out/heads.csv")["1"])[:2] == ["007", "7"]
    assert_like_epanet(tmp_path, NUMBERED + "[DEMANDS]\n007 1\n7 7\n")


def test_data_is_not_mistaken_for_a_header_of_numeric_ids(pignn, tmp_path):
    assert "no junction '8'" in pignn(write(tmp_path, NUMBERED), status=2, demands="8,9\n7,007\n1,2\n")


def test_formulas_stay_text_and_can_be_read_back(pignn, tmp_path):
    path = write(tmp_path, LOOP.replace("P2", "=1+2").replace("P3", "@a,b"))
    pignn(path, diameters='sample,\'=1+2,"@a,b"\n=cmd|x,200,150\n-5,200,150\n')
    flows = table(tmp_path / "out/flows.csv")
    assert (list(flows), list(flows["-5"])) == (["'=cmd|x", "-5"], ["P1", "'=1+2", "'@a,b", "P4"])


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ({"demands": "A,Z\n1,2\n"}, "row 1, column 2: there is no junction 'Z'"),
        ({"demands": "Z,A\n1,2\n"}, "row 1, column 1: there is no junction 'Z'"),
        ({"demands": "A,Lake\n1,2\n"}, "no junction 'Lake'"),
        ({"demands": "A,0B\n1,2\n"}, "Did you mean 'B'"),
        ({"demands": "A,B,A\n1,2,3\n"}, "already in column 1"),
        ({"demands": "A,B\n1,2\n\n3,\n"}, "row 4, column 2 (B): the cell is empty"),
        ({"demands": "A,B\n1\n"}, "row 2, column 2 (B): the cell is empty"),
        ({"demands": "A,B\n1,many\n"}, "row 2, column 2 (B): 'many' is not a number"),
        ({"demands": "A,B\n1,nan\n"}, "column 2 (B): 'nan' must be a finite number"),
        ({"demands": "A,B\n1,1_0\n"}, "'1_0' is not a number"),
        ({"demands": "A,B\n1,5,2,5\n"}, "column 3: '2' is under no header"),
        ({"demands": "A;B\n1,5;2.5\n"}, "decimal mark"),
        ({"demands": "A;B\n1.234,5;2\n"}, "thousands separator"),
        ({"diameters": 'P1,P2\n"1,200",200\n'}, "--decimal comma"),
        ({"diameters": "P1;P2\n1.200;200\n"}, "--decimal point"),
        ({"diameters": "P2,P1\n200,300\n0,300\n"}, "row 3, column 1 (P2): '0' must be positive"),
        ({"demands": "A,B\n"}, "at least one row"),
        ({"demands": ""}, "is empty"),
        ({"demands": "case,A\nx,1\nTotal,1\n"}, "row 3, column 1 (case): 'Total' looks like a sum"),
        ({"demands": "case,A\nx,1\ncase,A\n"}, "repeats the header"),
        ({"demands": b"PK\x03\x04"}, "workbook"),
        ({"demands": "A\n1\n2\n", "diameters": "P1\n1\n2\n3\n"}, "same number of rows"),
        ({"demands": "case,A\nx,1\ny,2\n", "diameters": "case,P1\ny,300\nx,200\n"}, "same order"),
        ({"pump_speeds": "U\n1\n"}, "has no pump"),
    ],
)
def test_a_bad_table_is_refused_and_earlier_results_stay(pignn, tmp_path, contents, cause):
    pignn(CLEAN, "--method", "exact")
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    message = pignn(CLEAN, "--method", "exact", status=2, **contents)
    assert cause in message and message.count("\n") == 1
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_a_doubtful_number_is_settled_by_the_option(pignn, tmp_path):
    pignn(CLEAN, "--decimal", "point", demands="A;B;C\n1.200;0;0\n")
    assert numbers(tmp_path, "flows")[0, 0] == pytest.approx(1.2)


def test_an_oversized_table_is_refused(pignn, monkeypatch):
    monkeypatch.setattr(grids, "MAX_BYTES", 3)
    assert "the limit is" in pignn(CLEAN, status=2, demands="A\n1\n")


def test_unconverged_samples_are_marked_and_counted(pignn, tmp_path):
    message = pignn(CLEAN, status=3, statuses="case,P3,P4\nfine,open,closed\ndry,closed,0\n")
    assert "1 of 2 samples" in message and "sample dry" in message and "junction C" in message
    assert [row["converged"] for row in table(tmp_path / "out/status.csv").values()] == ["true", "false"]
    far = {"demands": "A,B,C\n1,2,30\n"}
    assert "warning: The sample is not" in pignn(CLEAN, "--no-refine", "--iterations", "1", **far)
    assert "the exact solver finished 1." in pignn(CLEAN, "--iterations", "1", **far)


@pytest.mark.parametrize(
    ("base", "contents", "same_as"),
    [
        (CASES["PRV fixed closed"][0], {"valve_settings": "X\n70\n", "statuses": "1\nopen\n"}, CASES["PRV open"][0]),
        (CASES["FCV fixed open"][0], {"statuses": "X\nActive\n"}, CASES["FCV active"][0]),
        (CASES["control at time zero"][0], {"pump_speeds": "X\n1.2\n"}, CASES["one-point pump at a speed"][0]),
        (tank(3, 70), {"tank_levels": "T\n5\n"}, tank(5, 72)),
        (
            LOOP,
            {"reservoir_heads": "Lake\n90\n", "roughness": "P2\n90\n"},
            LOOP.replace("Lake 80", "Lake 90").replace("200 110", "200 90"),
        ),
    ],
    ids=["setting", "status", "speed", "level", "head"],
)
def test_the_other_tables(pignn, tmp_path, base, contents, same_as):
    pignn(write(tmp_path, base), **contents)
    expected = converged_answer(write(tmp_path, same_as))
    np.testing.assert_allclose(numbers(tmp_path, "heads")[0], expected.heads, rtol=1e-6)


def test_pressure_dependent_demand_by_option(pignn, tmp_path):
    text = (INPUTS / "no-units.inp").read_text()
    pignn(write(tmp_path, text), "--minimum-pressure", "5", "--required-pressure", "40")  # psi
    expected = text + "Demand Model PDA\nMinimum Pressure 5\nRequired Pressure 40\n"
    assert_like_epanet(tmp_path, expected)
    delivered = converged_answer(write(tmp_path, expected)).demands[:3]
    np.testing.assert_allclose(numbers(tmp_path, "delivered")[0], delivered, rtol=1e-5)
    pignn(write(tmp_path, expected), "--demand-model", "dda")
    assert_like_epanet(tmp_path, text)
    assert not (tmp_path / "out/delivered.csv").exists()  # the earlier run's


def test_samples_are_streamed_in_blocks(pignn, tmp_path, monkeypatch):
    monkeypatch.setattr(job, "_BLOCK_VALUES", 128)
    monkeypatch.setattr(arrangements, "_BLOCK_VALUES", 21)
    sizes = []
    solve = job.solver.solve_conditions
    monkeypatch.setattr(job.solver, "solve_conditions", lambda n, c, t: sizes.append(len(c)) or solve(n, c, t))
    pignn(CLEAN, "--method", "exact", demands="case,A\n" + "".join(f"c{i},{i}\n" for i in range(70)))
    assert sizes == [32, 32, 6]
    assert {label: float(row["P1"]) for label, row in table(tmp_path / "out/flows.csv").items()} == pytest.approx(
        {f"c{i}": 30 + i for i in range(70)}
    )


def test_bad_input_gives_no_traceback(tmp_path):
    done = command("predict", INPUTS / "cut-off-junction.inp", "--output", "out", cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "junction C" in done.stderr
    assert not list(tmp_path.iterdir())


def test_predict_imports_no_training_library(tmp_path):
    script = (
        f"import sys; from pignn_lightning.predict import main; assert main([{str(CLEAN)!r}, '--output', 'out']) == 0;"
        "print(sorted({'lightning', 'wandb', 'hydra', 'wntr', 'matplotlib', 'torchmetrics'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"
