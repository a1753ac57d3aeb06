"""Tables in every layout and format, in and out."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers.elements import CASES
from helpers.support import CLEAN, FAULTS, LOOP, column, table, write

from pignn_lightning import InputError, Network
from pignn_lightning.formats.tables import arrangements
from pignn_lightning.formats.tables.catalogue import read_catalogue
from pignn_lightning.formats.tables.lists import read_ids, read_valves
from pignn_lightning.formats.tables.reader import TableReader

NUMERIC = FAULTS / "numeric-ids.inp"
BOTH = [14.25, 67.75]  # the flow in P1
TABLES = {
    path.stem: path.read_text() for path in sorted((FAULTS / "tables").glob("*.csv")) if "numeric" not in path.stem
}
TABLES |= {
    "remarks": "case,A,B,C,Remarks\nn,4.5,7.25,2.5,\np,21.5,33.75,12.5,see map 4\n",
    "unheaded remarks": "case,A,who,B,C\nn,4.5,Ann,7.25,2.5\np,21.5,,33.75,12.5\n",
    "other units": "case,A (m3/h),B (L/min),C\nn,16.2,435,2.5\np,77.4,2025,12.5\n",
    "units in cells": "case,A,B,C\nn,16.2 m3/h,7.25,2.5 L/s\np,21.5 L/s,33.75L/s,45 m³/h\n",
    "several header rows": "case,A,B,C\nplace,Mill,Inn,Ford\nunit,m3/h,L/s,L/s\nn,16.2,7.25,2.5\np,77.4,33.75,12.5\n",
    "transposed in other units": "junction,n (m3/h),p\nA,16.2,21.5\nB,26.1,2025 L/min\nC,9,12.5\n",
    "letter case": "case,a,b,c\nn,4.5,7.25,2.5\n",
    "row of units": "case,A,B,C\n,l/s,l/s,l/s\nn,4.5,7.25,2.5\n",
    "transposed with a title": "Town model\n\nName,night [L/s],peak [L/s],note\n"
    "c,2.5,12.5,end\nA,4.5,21.5,\nB,7.25,33.75,\n",
    "dashes for units": "case,A,B,C\n,-,-,-\nn,４.５,7.25,2.5\np,21.5,33.75,12.5\n",
    "attributes": "Node ID,Elevation,Demand (LPS)\nA,12,4.5\nB,9,7.25\nC,15,2.5\nLake,80,-14.25\n",
    "no header": "A,4.5\nB,7.25\nC,2.5\n",
    "long by junction": "junction,scenario,demand,unit\n"
    + "".join(
        f"{j},n,{a},L/s\n{j},p,{b},L/s\n" for j, a, b in (("A", 4.5, 21.5), ("B", 7.25, 33.75), ("C", 2.5, 12.5))
    ),
}
SINGLE = ("two-col", "units", "wntr-demand", "letter case", "row of units", "attributes", "no header")


def workbook(**sheets):
    book = openpyxl.Workbook()
    content = io.BytesIO()
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for row in csv.reader(text.splitlines()):
            sheet.append([float(cell) if cell.lstrip("-").replace(".", "").isdigit() else cell or None for cell in row])
    book.save(content)
    return content.getvalue()


def main_flow(folder):
    return pytest.approx(column(folder / "out/flows.csv", "P1"))


@pytest.mark.parametrize("form", ["csv", "semicolons", "xlsx"])
@pytest.mark.parametrize("name", TABLES)
def test_every_layout(pignn, tmp_path, name, form):
    text = TABLES[name]
    content = {"csv": text, "semicolons": text.replace(",", ";").replace(".", ","), "xlsx": workbook(data=text)}[form]
    pignn(CLEAN, "--method", "exact", demands=content)
    assert main_flow(tmp_path) == BOTH[: 1 if name in SINGLE else 2]


@pytest.mark.parametrize(
    ("name", "labels"),
    [("date-time", ["01/03/2025 00:00", "01/03/2025 01:00"]), ("transposed", ["night", "peak"]), ("long", ["0", "1"])],
)
def test_labels(pignn, tmp_path, name, labels):
    pignn(CLEAN, "--method", "exact", demands=TABLES[name])
    assert list(table(tmp_path / "out/flows.csv")) == labels


@pytest.mark.parametrize("layout", ["wide", "transposed", "long"])
def test_parquet_as_pandas_writes_it(pignn, tmp_path, layout):
    frame = pd.DataFrame([[4.5, 7.25, 2.5], [21.5, 33.75, 12.5]], ["night", "peak"], list("ABC"))
    long = frame.rename_axis("case").melt(var_name="node", ignore_index=False).reset_index()
    pignn(CLEAN, "--method", "exact", demands={"wide": frame, "transposed": frame.T, "long": long}[layout].to_parquet())
    assert main_flow(tmp_path) == BOTH and list(table(tmp_path / "out/flows.csv")) == ["night", "peak"]


def test_numeric_ids_in_both_directions_need_the_option(pignn, tmp_path):
    text = (FAULTS / "tables/numeric-ids-transposed.csv").read_text()
    for content in (text, workbook(data=text)):
        message = pignn(NUMERIC, status=2, demands=content)
        assert "two ways" in message and "--layout transposed or --layout wide" in message
    for options, content in ((("--layout", "transposed"), text), ((), "node" + text)):
        pignn(NUMERIC, "--method", "exact", *options, demands=content)
        assert main_flow(tmp_path) == BOTH
    for options, content in ((("--layout", "wide"), text), ((), "sample" + text)):
        pignn(NUMERIC, "--method", "exact", *options, demands=content)
        assert main_flow(tmp_path) == [34, 49, 23]


def test_values_that_look_like_ids_stay_values(pignn, tmp_path):
    pignn(NUMERIC, "--method", "exact", demands="1,2,3\n2,3,1\n3,3,3\n")
    assert main_flow(tmp_path) == [6, 9]


def test_statuses_by_row(pignn, tmp_path):
    pignn(CLEAN, "--method", "exact", statuses="case,pipe,status\na,P3,closed\nb,P4,Closed\n")
    assert [row["P3"] for row in table(tmp_path / "out/link_status.csv").values()] == ["closed", "open"]


def test_sheets(pignn, tmp_path):
    two = workbook(notes="read me", first=TABLES["units"], second="A,B,C\n1,2,3")
    assert "'first, second' all fit" in pignn(CLEAN, status=2, demands=two).replace("sheets ", "'").replace(
        " all", "' all"
    )
    pignn(CLEAN, "--method", "exact", "--sheet", "second", demands=two)
    assert main_flow(tmp_path) == [6]
    pignn(CLEAN, "--method", "exact", demands=workbook(other="A\n1", Demands=TABLES["units"]))
    assert main_flow(tmp_path) == BOTH[:1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("case,A,B\n,L/s,bar\nn,1,2\n", "'bar' is not a unit of demand"),
        ("case,A,B\nn,1,2 bar\n", "'bar' is not a unit of demand"),
        ("Junction,Demand (m³/h),unit\nA,1,L/s\n", "given as both 'L/s' and 'm³/h'"),
        ("case,A (buckets)\nn,1\n", "'buckets' is not a unit of demand"),
        ("x,y\n1,2\n", "as in 'sample,A,B,C' above 'first,14,22,8'"),
        ("Junction,Demand\nA,1\nZ,2\n", "row 3, column 1: there is no junction 'Z'"),
        ("Junction,Demand\nA,1\nB,1\nA,2\n", "row 4, column 1 (Junction): 'A' has a value already"),
        ("Junction,Demand\nA,1\nTotal,1\n", "looks like a sum"),
        ("Junction,night,peak\nA,1,2\nB,1,\n", "row 3, column 3 (peak): the cell is empty"),
        ("Junction,Elevation\nA,12\n", "no column of demands"),
        ("time,node,low,high\n0,A,1,2\n", "several columns"),
        (pd.DataFrame({"A": [1, None]}).to_parquet(), "row 3, column 1 (A): the cell is empty"),
        (b"PAR1 cut short PAR1", "damaged Parquet"),
        (workbook(data="A,B\n1,x"), "row 2, column 2 (B): 'x' is not a number"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_refusals(pignn, content, cause):
    message = pignn(CLEAN, "--method", "exact", status=2, demands=content)
    assert cause in message and message.count("\n") == 1


def test_ids_that_differ_only_in_case_are_not_guessed(pignn, tmp_path):
    path = write(tmp_path, LOOP.replace("P2", "Main").replace("P3", "MAIN"))
    assert "no link 'main'" in pignn(path, status=2, diameters="P1,main\n300,200\n")


@pytest.mark.parametrize(
    ("late", "cause"), [("1,5;2.5", "decimal mark"), ("1,5;2;3", "under no header"), ("1,5", "empty")]
)
def test_a_fault_in_a_later_block_is_found(pignn, monkeypatch, late, cause):
    monkeypatch.setattr(arrangements, "_BLOCK_VALUES", 30)
    message = pignn(CLEAN, status=2, demands="A;B\n" + "1,25;2\n" * 70 + late + "\n1;2\n")
    assert "row 72" in message and cause in message


def test_parquet_out_holds_what_csv_does(pignn, tmp_path):
    path = write(tmp_path, CASES["PRV active"][0].replace("Far", "sample"))
    pignn(path, "--method", "exact", demands="case,A\nx,1\n=y,2\n")
    as_text = {path.stem: pd.read_csv(path) for path in (tmp_path / "out").glob("*.csv")}
    pignn(path, "--method", "exact", "--format", "parquet", demands="case,A\nx,1\n=y,2\n")
    assert not list((tmp_path / "out").glob("*.csv")) and len(as_text) == 7
    for name in ("heads", "flows", "velocities", "head_losses"):
        frame = pd.read_parquet(tmp_path / f"out/{name}.parquet")
        assert frame.iloc[:, 0].tolist() == ["x", "=y"]
        np.testing.assert_allclose(frame.iloc[:, 1:], as_text[name].iloc[:, 1:], rtol=5e-10)
    assert pd.read_parquet(tmp_path / "out/link_status.parquet").X.tolist() == [2, 2]
    assert as_text["link_status"].X.tolist() == ["active"] * 2


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("\ufeffDiameter (mm),Unit Cost (€/m)\r\n100,27.7\r\n125,38\r\n", (0.1, 27.7)),
        ("Diameter (inch),Unit-Cost ($/ft)\n12,30.48\n", (0.3048, 100)),
        ("Preis;DN;Art\n27,7;100;PE\n", (0.1, 27.7)),
        ("100,27.7\n", (0.1, 27.7)),
        ("Prices of 2026\n\nno,diameter_in,cost_per_m\n1,4,20\n", (0.1016, 20)),
        (workbook(data="size (m),cost\n0.1,27.7"), (0.1, 27.7)),
    ],
    ids=range(6),
)
def test_catalogues(tmp_path, content, first):
    (tmp_path / "c").write_bytes(content if isinstance(content, bytes) else content.encode())
    np.testing.assert_allclose(read_catalogue(TableReader(tmp_path), tmp_path / "c", 1e-3, 1.0)[0], first)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("d,c\n100,-2\n", "row 2.*positive"),
        ("d (cubits),c\n1,2\n", "not a unit"),
        ("d,c\n100,x\n125,3\n", "row 2"),
        ("d\n1\n", "no row"),
    ],
)
def test_bad_catalogues(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_catalogue(TableReader(tmp_path), write(tmp_path, content), 1e-3, 1.0)


@pytest.mark.parametrize("first", ["100,", "100", ",27.7"])
def test_a_catalogue_whose_first_row_lacks_a_value(tmp_path, first):
    path = write(tmp_path, f"diameter (in),cost\n{first}\n6,40.5\n8,55.4\n")
    with pytest.raises(InputError, match="row 2 needs a diameter and a cost"):
        read_catalogue(TableReader(tmp_path), path, 1e-3, 1.0)


@pytest.mark.parametrize("other", ["ZÜRICH", "Zürich."])
def test_a_long_tables_label_typed_in_two_ways(pignn, other):
    demands = f"sample,junction,demand\n{other},A,4.5\nZürich,B,7.25\n"
    assert "look like one sample's" in pignn(CLEAN, "--method", "exact", demands=demands, status=2)


def test_accents_that_are_encoded_in_two_ways(pignn, tmp_path):
    pignn(CLEAN, "--method", "exact", demands="sample,junction,demand\nZürich,A,4.5\nZu\u0308rich,B,7.25\n")
    assert main_flow(tmp_path) == [19.75]


@pytest.mark.parametrize("content", ["sample,12.0,1.3E+01\npeak,70,80\n", "junction,peak\n12.0,70\n1.3E+01,80\n"])
def test_ids_that_a_spreadsheet_took_for_numbers(tmp_path, pignn, content):
    pignn("Net1", "--method", "exact", "--quantities", "delivered", demands=content)
    row = table(tmp_path / "out/delivered.csv")["peak"]
    assert [float(row[name]) for name in ("11", "12", "13")] == pytest.approx([150, 70, 80])


def test_a_workbooks_error_cells_are_named(pignn):
    message = pignn("Net1", status=2, demands=(FAULTS / "typed/error-row-dropped.xlsx").read_bytes())
    assert "'#N/A' is not a number. See cell A3." in message
    message = pignn(CLEAN, status=2, demands=workbook(notes="x", data="A,B\n1,2\n=A2*2,=B2*2"))
    assert "'=A2*2' is not a number. See cell A3." in message  # no spreadsheet has computed it


@pytest.mark.parametrize(
    ("name", "network", "junction", "expected"),
    [
        ("offset-timezone", "Net1", "11", {"2024-01-01 00:00:00+05:30": 150, "2024-01-01 01:00:00+05:30": 160}),
        ("dec256", CLEAN, "A", {"a": 1.5, "b": 3}),
        ("period", CLEAN, "A", {"2024-01": 1.5, "2024-02": 3}),
        ("f16", CLEAN, "A", {"1": 1.5, "2": 3}),
    ],
)
def test_parquet_types(pignn, tmp_path, name, network, junction, expected):
    content = (FAULTS / f"typed/{name}.parquet").read_bytes()
    pignn(network, "--method", "exact", "--quantities", "delivered", demands=content)
    found = {label: float(row[junction]) for label, row in table(tmp_path / "out/delivered.csv").items()}
    assert found == pytest.approx(expected)


def saved(folder, content):
    (folder / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "table"


@pytest.mark.parametrize(
    "content",
    [
        (FAULTS / "timed/junctions.txt").read_text().replace("C", "12"),
        "# hydrants\nB  # by the school\n;A\n12 ; A is next to it\n",
        "B 12\n",
        "B;12\n",
        '"B", "12"\n',
        "Survey of 2026\n\nelevation,Node ID,zone\n12,B,A\n9,12,A\n",
        workbook(notes="read me", data="junction\nB\n12"),
        pd.DataFrame({"node": ["B", "12"], "x": [1.5, 2.5]}).to_parquet(),
    ],
    ids=range(8),
)
def test_lists_of_ids(tmp_path, content):
    assert read_ids(saved(tmp_path, content), "node", ["A", "B", "12"], None, None) == ["B", "12"]


@pytest.mark.parametrize("content", ["junction\nB\nZ\n", "B\nA\n#N/A\n", workbook(data="B\nA\n#REF!")], ids=range(3))
def test_a_list_with_an_unknown_id(tmp_path, content):
    with pytest.raises(InputError, match=r"row 3, column 1: '.*' is not a node"):
        read_ids(saved(tmp_path, content), "node", ["A", "B"], None, None)


@pytest.mark.parametrize(
    "content",
    [
        "pipe,node\nP1,A\nP3,C\nP1,A\n",
        "P1;A\nP3;C\n",
        workbook(data="Valve,Node ID,Pipe ID\nV1,A,P1\nV2,C,P3"),
        pd.DataFrame({"link": ["P1", "P3"], "node": ["A", "C"]}, index=[4, 9]).to_parquet(),
    ],
    ids=range(4),
)
def test_isolation_valves(tmp_path, content):
    valves, _ = read_valves(TableReader(tmp_path), saved(tmp_path, content), Network.from_inp(CLEAN))
    assert valves == [("P1", "A"), ("P3", "C")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("pipe,node\nP1,C\n", "row 2.*not at an end of link P1, which joins Lake and A"),
        ("pipe,node\nP9,C\n", "'P9' is not a link"),
        ("pipe,node\n", "lists no valve"),
        ("pipe,node1,node2\nP1,Lake,A\n", "one column 'node'"),
    ],
)
def test_bad_isolation_valves(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_valves(TableReader(tmp_path), saved(tmp_path, content), Network.from_inp(CLEAN))


def test_speeds_of_a_steady_state_in_words_and_percent(pignn, tmp_path):
    town = FAULTS / "town.inp"
    pignn(town, "--method", "exact", pump_speeds="PU\n1\n0\n0.95\n")
    expected = column(tmp_path / "out/flows.csv", "PU")
    pignn(town, "--method", "exact", pump_speeds="PU\nON\nfalse\n95%\n")
    assert column(tmp_path / "out/flows.csv", "PU") == expected and len(set(expected)) == 3
    assert "percent" in pignn(town, status=2, pump_speeds="PU\n95\n")
