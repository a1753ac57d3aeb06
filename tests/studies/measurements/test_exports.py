"""Exports in the shapes that loggers and historians write give the values that EPANET put into them."""

import io
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers.plant import PLANT, left_out, record_with
from helpers.support import FAULTS, column, epyt, read, write

from pignn_lightning import InputError, Network, estimate
from pignn_lightning.formats.inp import toolkit
from pignn_lightning.formats.inp.engine import converged_answer, open_engine
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.studies.measurements.frames import record_of
from pignn_lightning.studies.measurements.moments import clock_seconds, date_at, elapsed_seconds

READINGS = FAULTS / "readings"
EXPORTS = READINGS / "exports"
TABLES = READINGS / "tables"
DISTRICT = READINGS / "district"
DAT = READINGS / "calibration-files"
NAN = np.nan
#: EPANET's flows into the exports' network, in m³/s, are its pattern times 26 L/s times 1.25.
INFLOWS = np.repeat([0.5, 0.4, 0.6, 1.4, 1.5, 1.1, 1.1, 1.0, 1.2, 1.5, 1.1, 0.6], 2) * 0.0325


@pytest.fixture
def record(tmp_path):
    plant = write(tmp_path, PLANT, "plant.inp")
    return lambda *options, network=plant, **tables: record_with(tmp_path, network, *options, **tables)


def notes_of(found):
    return " ".join(found.notes)


@pytest.mark.parametrize(
    ("folder", "log", "tags", "options"),
    [
        ("influx-export", "log.csv", "tags.csv", ()),
        ("logger-header-rows", "log.dat", "tags.csv", ()),
        ("units-in-cells", "log.csv", "tags.csv", ()),
        ("totaliser", "log.csv", "tags_m3.csv", ()),
        ("totaliser", "daily.csv", "tags_m3.csv", ()),
        ("times-on-another-sheet", "log.xlsx", "tags.csv", ("--sheet", "Sensor readings")),
        ("times-on-another-sheet", "log.xlsx", "log.xlsx", ("--sheet", "Sensor readings")),
        ("times-on-another-sheet", "log.xlsx", "log.xlsx", ()),
    ],
)
def test_an_export_gives_epanets_state(pignn, record, tmp_path, folder, log, tags, options):
    options = ("--measurements", EXPORTS / folder / log, "--sensors", EXPORTS / folder / tags, *options)
    found = record(*options, network=EXPORTS / "n.inp")
    true = pd.read_csv(EXPORTS / "true_pressures.csv")
    assert found.times.tolist() == true.time_s.tolist()
    np.testing.assert_allclose(found.readings[:, :2], true[["D", "E"]], atol=0.04)
    last = NAN if folder == "totaliser" else INFLOWS[-1]
    np.testing.assert_allclose(found.readings[:, 2], [*INFLOWS[:-1], last], rtol=1e-6)
    pignn(EXPORTS / "n.inp", *options, command="estimate")
    np.testing.assert_allclose(column(tmp_path / "out/pressures.csv", "F"), true.F, atol=0.05)


@pytest.mark.parametrize(("log", "unit"), [("log.csv", ""), ("daily.csv", ""), ("daily.csv", "m3/d")])
def test_a_register_that_is_given_as_a_flow_is_named(record, log, unit):
    tags = (EXPORTS / "totaliser/tags.csv").read_text().replace("flow,", f"flow,{unit}")
    with pytest.raises(InputError, match=r"FT_IN only ever rise.*register.*FT_IN \(m3\)"):
        record(network=EXPORTS / "n.inp", measurements=EXPORTS / "totaliser" / log, sensors=tags)


def test_a_register_that_is_reset_or_counts_both_ways(record):
    found = record(measured_flows="hour,P1 (m3)\n0,99600\n1,99780\n2,99996\n3,140\n4,320\n5,500\n")
    assert found.times.tolist() == [0, 3600, 10800, 14400]
    np.testing.assert_allclose(found.readings[:, 0], [0.05, 0.06, 0.05, 0.05])
    both_ways = "hour,T1\n0,5000\n1,5036\n2,5018\n3,5054\n4,5036\n"
    found = record(measurements=both_ways, sensors="tag,element,quantity,unit\nT1,P5,register,m3\n")
    np.testing.assert_allclose(found.readings[:, 0], [0.01, -0.005, 0.01, -0.005])
    with pytest.raises(InputError, match="rises and falls"):
        record(measurements=both_ways, sensors="tag,element,quantity,unit\nT1,P5,flow,m3\n")


@pytest.mark.parametrize("number", ["", "2"])
def test_a_position_is_not_a_loss_coefficient(record, pignn, number):
    folder = EXPORTS / "valve-percent-open"
    message = "'%' is not a unit of the setting of TCV V, which is a loss coefficient"
    with pytest.raises(InputError, match=message):
        record(
            network=EXPORTS / "n.inp", measurements=folder / f"log{number}.csv", sensors=folder / f"tags{number}.csv"
        )
    assert message in pignn(EXPORTS / "n.inp", valve_settings="V (%)\n100\n", status=2)


@pytest.mark.parametrize("table", ["V\n40%\n", "V\n40 % open\n", "V (% open)\n40\n"])
def test_only_a_positional_valve_has_a_setting_in_percent(record, tmp_path, table):
    positional = write(tmp_path, PLANT.replace("PRV 30", "PCV 50"))
    found = record(network=positional, measured_pressures="A\n66\n", valve_settings=table)
    assert found.known["valve_settings"].values.tolist() == [[40]]
    with pytest.raises(InputError, match="loss coefficient"):
        record(network=write(tmp_path, PLANT.replace("PRV", "TCV")), measured_pressures="A\n66\n", valve_settings=table)


def test_quality_zero_is_a_gap(record):
    found = record(network=TABLES / "n.inp", measurements=TABLES / "quality.csv", sensors=TABLES / "tags.csv")
    assert found.readings.tolist() == [[61.8]]
    assert "'quality' is '0' were read as gaps (1 reading)" in notes_of(found)


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("quality", "192", "64"),
        ("quality", "0", "2147483648"),
        ("quality", "1", "0"),
        ("Quality", "TRUE", "FALSE"),
        ("DataQuality", "Good", "Suspect"),
        ("status", "Good", "Uncertain"),
        ("flag", "0", "1"),
        ("quality flag", "1", "0"),
        ("valid", "1", "0"),
        ("questionable", "False", "True"),
        ("OPCQuality", "192", "0"),
        ("StatusCode", "0", "0x80000000"),
        ("statuscode", "0", "2 147 483 648"),
        ("Error code", "0", "17"),
    ],
)
def test_every_kind_of_flag(record, header, good, bad):
    long = f"hour,node,value,{header}\n0,A,66,{good}\n1,A,3,{bad}\n2,A,65,{good}\n1,B,67,{good}\n"
    wide = f"hour,A,A {header},B\n0,66,{good},\n1,3,{bad},67\n2,65,{good},\n"
    two_rows = wide.replace(f"A {header},B\n", f",B\n,value,{header},value\n")
    for table in (long, wide, two_rows)[: 2 if header == "status" else 3]:
        np.testing.assert_array_equal(record(measured_pressures=table).readings, [[66, NAN], [NAN, 67], [65, NAN]])


@pytest.mark.parametrize(
    "table",
    [
        "hour,A,unit,B,unit\n0,6.5,bar,68,m\n1,6.4,bar,67,m\n",
        "hour,A,B,A unit\n0,6.5,68,bar\n1,6.4,67,bar\n",
        "unit,bar,m\nhour,A,B\n0,6.5,68\n1,6.4,67\n",
        ",A,B\n,[bar],[m]\ntime,,\n0:00,6.5,68\n1:00,6.4,67\n",
        "Time,A,B\nSerial,40112,40113\nUnits,bar,m\n0:00,6.5,68\n1:00,6.4,67\n",
        "time,A,B,received\n2024-05-01 00:00,6.5 bar,68,2024-05-02 6:02\n2024-05-01 01:00,640 kPa,67,2024-05-02 6:03\n",
        "upload time,time,A (bar),B\n"
        "2024-05-02 6:02,2024-05-01 00:00,6.5,68\n2024-05-02 6:03,2024-05-01 01:00,6.4,67\n",
        "Units,bar,m\nSerial,40112,40113\nhour,A,B,note\n0,6.5,68,dry\n1,6.4,67,dry\n",
        "Site: Mill Lane\nUnits: bar\nhour,A,B (m)\n0,6.5,68\n1,6.4,67\n",
        "Tag,A,B\nTimestamp,Pressure (bar),Pressure m\n0:00,6.5,68\n1:00,6.4,67\n",
        "hour,node,pressure_kPa\n0,A,650\n1,A,640\n0,B,666.536\n1,B,656.734\n",
        "UploadTime,EventTime,A (Pa),B\n"
        "2024-05-02 6:02,2024-05-01 00:00,650000,68\n2024-05-02 6:03,2024-05-01 01:00,640000,67\n",
        "node,0:00,1:00\nA,6.5 bar,6.4 bar\nB,68,67\n",
        "".join(
            f"#group,false,false,true\n#datatype,dateTime,double,string\n,_time,_value,_field\n"
            f",2024-05-01T00:00:00Z,{first},{node}\n,2024-05-01T01:00:00Z,{second},{node}\n\n"
            for node, first, second in (("A", 66.313, 65.2928), ("B", 68, 67))
        ),
    ],
)
def test_more_places_for_units_and_times(record, table):
    found = record(measured_pressures=table)
    assert found.times.tolist() == [0, 3600]
    np.testing.assert_allclose(found.readings, [[66.313, 68], [65.2928, 67]], rtol=1e-6)


@pytest.mark.parametrize(
    "table",
    [
        "time,A,time,B\n0:00,66,5:00,68\n1:00,65,6:00,67\n,,7:00,69\n",
        "hour,A,,hour,B\n0,66,,5,68\n1,65,,6,67\n,,,7,69\n",
        "A,time A,B,time B\n66,0:00,68,5:00\n65,1:00,67,6:00\n,,69,7:00\n",
        "A,,B,\nTimestamp,Value,Timestamp,Value\n0:00,66,5:00,68\n1:00,65,6:00,67\n,,7:00,69\n",
        "A Time;A ValueY;B Time;B ValueY\n0:00;66,0;5:00;68\n1:00;65;6:00;67\n;;7:00;69\n",
        "time,A,date,time,B\n45425,66,2024-05-13,5:00,68\n45425.0416667,65,2024-05-13,6:00,67\n,,2024-05-13,7:00,69\n",
    ],
)
def test_loggers_side_by_side_keep_their_own_times(record, table):
    found = record(measured_pressures=table)
    assert (found.times / 3600).tolist() == [0, 1, 5, 6, 7]
    np.testing.assert_array_equal(found.readings.T, [[66, 65, NAN, NAN, NAN], [NAN, NAN, 68, 67, 69]])


def test_loggers_side_by_side_in_a_data_frame_or_a_schedule(pignn, tmp_path):
    table = "hour,A,hour,B\n0,66,5,68\n1,65,,\n"
    found = record_of(read(tmp_path, PLANT), measured_pressures=pd.read_csv(io.StringIO(table)))
    assert (found.times / 3600).tolist() == [0, 1, 5]
    factors = "hour,A,hour,B\n0,1,5,2\n1,2,6,1\n"
    said = pignn(write(tmp_path, PLANT), demand_factors=factors, command="simulate", status=2)
    assert "column 3: this is a second column of times" in said


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ("sample,junction,demand m3/h\nx,A,36\n", None),
        ("Units: kL/d\nsample,A,B\nx,864,1\n", None),
        ("time,A\n,Flow (m3/h)\n0:00,36\n", None),
        ("sample,A\nx,36 m3/h\ny,10\n", "A, row 3: this value has no unit"),
        ("time,A,quality\n0:00,10,Good\n1:00,0,Bad\n", r"row 3, column 3 \(quality\): 'Bad' flags a value as bad"),
    ],
)
def test_a_table_of_samples_has_its_units_and_flags_where_a_log_does(record, tmp_path, table, problem):
    network = read(tmp_path, PLANT)
    arguments = write(tmp_path, table, "table.csv"), Subject.of(network, "demands", network.units)
    if problem:
        with pytest.raises(InputError, match=problem):
            TableReader(tmp_path).read(*arguments)
        return
    assert TableReader(tmp_path).read(*arguments).values(0, 1)[0, 0] == pytest.approx(0.01)
    readings = "time,A\n0:00,66\n" if table.startswith("time") else "A\n66\n"
    known = record(measured_pressures=readings, demands=table).known["demands"]
    assert known.values[0, 0] == pytest.approx(0.01)


def test_what_a_loggers_file_says_above_its_table(record, tmp_path):
    (tmp_path / "site").mkdir()
    write(tmp_path / "site", "Time zone: UTC\nTime,Absolute pressure (bar)\n2024-05-13 06:00,7.5\n", "PT1.csv")
    write(tmp_path / "site", "Units,m3/h\nSerial,7\nTime,Flow\n2024-05-13 07:00,360\n", "FT1.csv")
    tags = write(tmp_path / "site", "tag,element,quantity\nPT1,A,pressure\nFT1,P1,flow\n", "tags.csv")
    found = record("--time-zone", "Europe/London", measurements=tmp_path / "site", sensors=tags)
    assert found.times.tolist() == [7 * 3600]
    np.testing.assert_allclose(found.readings, [[66.313, 0.1]], rtol=1e-4)
    assert "tags.csv" not in notes_of(found)


def test_the_quality_of_the_water_is_no_flag(record):
    found = record(measured_pressures="hour,node,pressure,quality\n0,A,66,0\n1,A,65,1\n2,A,64,1.2\n")
    assert found.readings[:, 0].tolist() == [66, 65, 64]


def test_a_table_of_tags_may_have_a_column_of_offsets(record):
    found = record(measured_pressures="A\n66\n", sensors="sensor,quantity,elevation,offset\nA,pressure,113,0\n")
    assert found.sensors[0].datum == 113


@pytest.mark.parametrize(
    ("volumes", "hours"),
    [
        ((5000, 5180, 5360, 3000, 3180, 3360), [0, 1, 3, 4]),  # The meter is replaced.
        ((540, 720, 900, 500, 680, 860), [0, 1, 3, 4]),
        ((100, 280, 0, 0, 820, 1000, 1180), [0, 4, 5]),  # The telemetry gives 0 while it has no signal.
    ],
)
def test_a_fall_of_a_register_gives_no_flow(record, volumes, hours):
    found = record(measured_flows="hour,P1 (m3)\n" + "".join(f"{row},{each}\n" for row, each in enumerate(volumes)))
    assert (found.times / 3600).tolist() == hours
    np.testing.assert_allclose(found.readings, 0.05)


def test_flags_that_are_in_doubt(record):
    with pytest.raises(InputError, match="which of the codes 0, 1 mean a good reading"):
        record(measured_pressures="hour,A,quality\n0,66,0\n1,3,1\n2,65,0\n")
    assert "'0' were kept" in notes_of(record(measured_pressures="hour,A,quality\n0,66,0\n1,65,0\n"))
    assert len(record(measured_pressures="hour,A,A quality,B,B quality\n0,66,192,68,0\n1,65,192,67,0\n").sensors) == 1
    found = record(measured_pressures="hour,A\n0,66\n", statuses="hour,link,status\n0,PU,Running\n1,PU,Fault\n")
    assert found.known["statuses"].values.tolist() == [[1]]
    assert "'Manual' were kept" in notes_of(record(measured_pressures="hour,A,quality\n0,66,Good\n1,65,Manual\n"))


def test_metres_above_the_datum_are_a_head(record):
    found = record(network=TABLES / "n.inp", measured_pressures=TABLES / "maod.csv")
    assert (found.sensors[0].quantity, found.sensors[0].datum, found.readings.tolist()) == ("head", 0, [[76.8]])
    found = record(measured_levels="T (mAOD)\n176.5\n", valve_settings="V (mAOD)\n151\n")
    assert (found.readings.item(), found.known["valve_settings"].values.item()) == pytest.approx((4.5, 31))


@pytest.mark.parametrize(
    "tables",
    [
        {"measured_pressures": "A (bara)\n7.4694\n"},
        {"measured_pressures": "A (kPa abs)\n746.94\n"},
        {"measured_pressures": "A (psi(a))\n108.32\n"},
        {"measurements": "P (bar)\n7.4694\n", "sensors": "tag,element,quantity,unit\nP,A,absolute pressure,bar\n"},
    ],
)
def test_an_absolute_pressure(record, tables):
    """The standard atmosphere has 99.99 kPa at A's 112 m, and 66 m of water make 646.95 kPa."""
    assert record(**tables).readings[0, 0] == pytest.approx(66, abs=0.005)


def test_a_log_of_a_night_runs_past_midnight(record):
    found = record(
        network=TABLES / "n.inp",
        measured_pressures=TABLES / "night.csv",
        measured_levels="time,T\n00:00,3\n01:00,3.2\n",
        extra_demands="time,B\n00:00,5\n01:00,0\n",
    )
    assert (found.times / 3600).tolist() == [22, 23, 24, 25]
    np.testing.assert_array_equal(found.readings, [[61.8, NAN], [62, NAN], [62.1, 3], [62.2, 3.2]])
    assert found.extra_demands.values[:, 0].tolist() == [0, 0, 0.005, 0]
    assert (record(measured_pressures="time,A\n2:00,65\n0:00,66\n1:00,67\n").times / 3600).tolist() == [0, 1, 2]


@pytest.mark.parametrize("stray", ["1970-01-01", "2023-05-13", "2042-05-13"])
def test_a_row_with_a_stray_date_is_left_out(record, stray):
    table = (TABLES / "reset.csv").read_text().replace("1970-01-01", stray)
    found = record("--time-zone", "Europe/London", network=TABLES / "n.inp", measured_pressures=table)
    assert (found.start.isoformat(), found.times.tolist()) == ("2024-05-13T00:00:00+01:00", [0, 3600])
    assert f"row 2 ('{stray} 00:00')" in notes_of(found)
    assert left_out(found) == {("A", "a date that cannot be right"): 1}


def test_tests_in_different_years_are_kept(record):
    table = "time,A\n2023-03-01 10:00,66\n2024-09-13 10:00,65\n2024-09-13 11:00,64\n"
    assert len(record(measured_pressures=table)) == 3
    with pytest.raises(InputError, match=r"row 2 .* years from the other rows"):
        record(measured_pressures="time,A\n2004-09-13 10:00,65\n2024-09-13 11:00,64\n")


def test_predict_reads_the_tables_that_estimate_reads(pignn, tmp_path):
    tables = ("--demands", TABLES / "demands.csv", "--statuses", TABLES / "statuses.csv")
    pignn(TABLES / "n.inp", *tables)
    changed = write(tmp_path, (TABLES / "n.inp").read_text().replace("A 15 3 day", "A 15 1"))
    assert column(tmp_path / "out/heads.csv", "A") == pytest.approx([converged_answer(changed).heads[1]], abs=1e-4)


def test_pressures_that_only_a_later_time_explains_are_kept():
    with open_engine(epyt("Richmond_skeleton")) as engine:
        network = Network.from_inp(epyt("Richmond_skeleton"))
        node = network.node_names.index("42")
        steps = (time for time, _ in engine.steps() if time % 3600 == 0)
        pressures = {next(steps): engine.node_values(toolkit.PRESSURE)[node] for _ in range(5)}
    found = record_of(network, measured_pressures=pd.Series(pressures).to_frame("42"))
    assert found.readings[:, 0].tolist() == list(pressures.values())


@pytest.mark.parametrize("load", [1.3, 1.4])
def test_heads_near_zero_are_not_centimetres(tmp_path, load):
    """Above its usual demand, Balerma's heads fall through zero."""
    text = epyt("Balerma").read_text("latin-1").replace("[END]", f"[OPTIONS]\nDemand Multiplier {0.45 * load}\n")
    network = Network.from_inp(epyt("Balerma"))
    heads = dict(zip(network.junction_names, converged_answer(write(tmp_path, text)).heads, strict=False))
    assert record_of(network, measured_heads=heads).notes == ()
    assert record_of(network, measured_heads={"46": heads["46"]}).notes == ()


@pytest.mark.parametrize(
    ("network", "awkward", "plain"),
    [("single", "single_commas", "single"), ("plain", "commas", "spec"), ("nbsp", "nbsp", "spec")],
)
def test_a_calibration_file_is_split_as_epanet_splits_it(record, network, awkward, plain):
    found = record(network=DAT / f"{network}.inp", measured_pressures=DAT / f"{awkward}.dat")
    expected = record(network=DAT / "plain.inp", measured_pressures=DAT / f"{plain}.dat")
    assert found.readings[0].tolist() == [56.328, 50.748, 56.4]
    np.testing.assert_array_equal(found.times, expected.times)
    np.testing.assert_array_equal(found.readings, expected.readings)


@pytest.mark.parametrize(
    "text", ["Field test\n\nA,0,66.5\nB,0,68\n", '"A","0","66.5"\n"B","0","68"\n', "A;0;66,5\nB;0;68\n"]
)
def test_one_time_beside_each_id_is_not_a_sample(record, text):
    found = record(measured_pressures=text)
    assert (found.times.tolist(), found.readings.tolist()) == ([0], [[66.5, 68]])


def test_three_columns_with_commas_may_still_be_a_table(record):
    assert record(measured_pressures="A,66,65\nB,68,67\n").readings.tolist() == [[66, 68], [65, 67]]
    assert len(record(network="Net1", measured_pressures="10,11,12\n127,,117\n127,119,117\n").sensors) == 3


def test_the_flows_of_a_calibration_file_need_no_sign(record):
    found = record(network=DAT / "tank.inp", measured_pressures=DAT / "tank_p.dat", measured_flows=DAT / "tank_q.dat")
    with open_engine(DAT / "tank.inp") as engine:
        true = [engine.link_values(toolkit.FLOW)[0] / 1000 for time, _ in engine.steps() if time % 3600 == 0]
    flows = found.readings[:, [sensor.name for sensor in found.sensors].index("pT")]
    kept = np.isfinite(flows)
    assert kept.mean() > 0.6 and (flows < 0).sum() > 5
    np.testing.assert_allclose(flows[kept], np.array(true)[kept], atol=1e-5)


@pytest.mark.parametrize("values", [[True, False], [66.0, True]])
def test_true_is_not_a_pressure(tmp_path, values):
    network = read(tmp_path, PLANT)
    with pytest.raises(InputError, match="true or false, which is not a pressure"):
        record_of(network, measured_pressures=pd.DataFrame({"A": values}))
    found = record_of(network, measured_pressures={"A": 66}, statuses={"PU": False})
    assert found.known["statuses"].values.tolist() == [[0]]


def workbook(folder, sheets, hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.active = len(sheets) - 1
    book.save(folder / "log.xlsx")
    return folder / "log.xlsx"


def test_a_hidden_sheet_is_not_read(record, tmp_path):
    path = workbook(tmp_path, {"pressures": [["A"], [60]], "new": [["A"], [66]]}, hidden=["pressures"])
    assert record(measured_pressures=path).readings.tolist() == [[66]]


def test_a_sheet_of_times_must_have_a_time_for_each_row(record, tmp_path):
    path = workbook(tmp_path, {"values": [["A"], [66], [65], [64]], "times": [["hour"], [0], [1]]})
    with pytest.raises(InputError, match="has 3 rows and no times, and the sheet 'times' has 2"):
        record(measured_pressures=path)


def test_a_very_long_line(record):
    assert record(measured_pressures=f"A,remark\n66,{'x' * 140_000}\n").readings.tolist() == [[66]]


def test_a_loggers_own_file(record, tmp_path):
    text = "Serial,40112\nStart time,2024-05-01 00:00\n\nDate,Time,Pressure (bar),Temp\n2024-05-01,00:00,{},9\n"
    paths = [write(tmp_path, text.format(bars), name) for bars, name in ((6.5, "A.csv"), (6.6, "May_B_raw.csv"))]
    found = record("--measured-pressures", paths[0], "--measured-pressures", paths[1])
    assert [sensor.element for sensor in found.sensors] == ["A", "B"]
    np.testing.assert_allclose(found.readings, [[66.313, 67.3332]])


def test_an_input_with_an_end_is_still_refused(record):
    export = "start,end,tag,value\n2024-05-01 10:00,2024-05-01 10:10,P,66\n2024-05-01 10:20,2024-05-01 10:30,P,65\n"
    tags = "tag,element,quantity\nP,A,pressure\n"
    assert record(measurements=export, sensors=tags).times.tolist() == [36000, 37200]
    with pytest.raises(InputError, match="there can be no column 'end'"):
        record(measurements=export, sensors=tags + "Q,B,extra demand\n")


def test_a_list_of_data_frames_is_joined(tmp_path):
    frames = [pd.DataFrame({"A": [66, 65]}, [0, 60]), pd.DataFrame({"A": [64], "B": [67]}, [120])]
    found = record_of(read(tmp_path, PLANT), measured_pressures=frames)
    np.testing.assert_array_equal(found.readings, [[66, NAN], [65, NAN], [64, 67]])


def test_patterns_and_controls_follow_the_local_clock(pignn, tmp_path):
    folder = READINGS / "daylight-saving"
    tables = ("--measured-pressures", folder / "p.csv", "--measured-flows", folder / "q.csv")
    found = record_with(tmp_path, folder / "n.inp", *tables, "--time-zone", "Europe/London")
    assert found.times.tolist() == [3600 * hour for hour in range(72) if hour != 25]
    pignn(folder / "n.inp", *tables, "--time-zone", "Europe/London", command="calibrate")
    for errors in ("rmse_before", "rmse_alone"):  # These are of the two files, run on their own patterns and controls.
        assert max(column(tmp_path / "out/sensors.csv", errors)[:4]) < 0.05


@pytest.mark.parametrize("zone", ["Europe/London", "America/Chicago", "Australia/Lord_Howe"])
def test_a_year_on_the_local_clock(zone):
    moments = pd.date_range("2024-01-01", "2025-01-01", freq="20min", tz=zone)
    start = moments[0].to_pydatetime()
    elapsed = (moments - moments[0]).total_seconds().to_numpy(int)
    times = clock_seconds(start, elapsed)
    wall = (moments.tz_localize(None) - datetime(2024, 1, 1)).total_seconds().to_numpy(int)
    assert (np.diff(times) > 0).all() and 0 < (times != wall).sum() <= 6
    np.testing.assert_array_equal(elapsed_seconds(start, times), elapsed)
    for row in np.flatnonzero(times != wall):
        assert date_at(start, times[row]).isoformat() == moments[row].isoformat()


def test_the_zone_of_a_data_frame_or_of_changing_offsets_is_followed(record, tmp_path):
    index = pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin", name="time")
    frame = pd.DataFrame({"A": [66, 65, 64, 63]}, index)
    from_frame = record_of(read(tmp_path, PLANT), measured_pressures=frame)
    assert str(from_frame.start.tzinfo) == "Europe/Berlin"
    for found in (from_frame, record(measured_pressures=frame.to_csv())):
        assert (found.times / 3600).tolist() == [0, 1, 3, 4]


def test_a_settings_elevation_is_applied(record):
    """The outlet's logger is 1.5 m below the node at which the valve holds 35 m."""
    tags = DISTRICT / "tags_setting_elevation.csv"
    found = record(network=DISTRICT / "net.inp", measurements=DISTRICT / "log.csv", sensors=tags)
    assert found.known["valve_settings"].values.mean() == pytest.approx(35, abs=0.02)


def test_the_bracket_of_an_unlisted_tag_is_no_unit(record):
    long = pd.read_csv(DISTRICT / "long.csv")
    wide = long.pivot(index="time", columns="tag", values="value")
    for export in (DISTRICT / "long.csv", wide.to_csv()):
        found = record(network=DISTRICT / "net.inp", measurements=export, sensors=DISTRICT / "tags_long.csv")
        np.testing.assert_allclose(found.readings, wide[["School", "Mill PRV"]] * [1, 1e-3])
        assert "'Mill PRV (outlet)'" in notes_of(found)


def test_a_logger_in_the_van_is_left_out(record):
    found = record(network=DISTRICT / "net.inp", measured_pressures=DISTRICT / "p_van.csv")
    given = pd.read_csv(DISTRICT / "p_van.csv", index_col=0)
    np.testing.assert_array_equal(found.readings, given.mask(given < 1))
    off = given.index[given.J8 < 1]
    assert f"Logger J8 read about zero from {off[0][:16]} to 2024-05-04 23:45" in notes_of(found)


@pytest.mark.parametrize(
    ("rows", "loggers", "is_off"),
    [
        (slice(0, 30), "ABC", True),
        (slice(0, 48), "A", True),
        (slice(10, 20), "B", True),
        (slice(10, 20), "ABC", False),  # The whole district has lost its supply.
    ],
)
def test_zero_pressure_is_kept_if_others_bear_it_out(tmp_path, rows, loggers, is_off):
    noise = np.random.default_rng(0).normal(0, 0.05, (48, 3))
    true = pd.DataFrame([[66.0, 67.0, 62.0]] * 48, 900 * np.arange(48), list("ABC"))
    true.iloc[rows, ["ABC".index(name) for name in loggers]] = -1.3 if loggers == "B" else 0
    found = record_of(read(tmp_path, PLANT), measured_pressures=true + noise)
    count = rows.stop - rows.start
    assert left_out(found) == {(name, "taken off its hydrant"): count for name in loggers if is_off}


SENSORS = """sensor,name,quantity,readings,offset,offset_low,offset_high,rmse_before,rmse_after,disagrees,reason,unit
J4,J4,pressure,24,-0.9,-1,-0.8,0.9,0.04,false,,m
J6,PT 6,pressure,24,0.7,0.6,0.8,0.7,0.04,false,,psi
P1,P1,flow,24,0,0,0,0.1,0.1,false,,LPS
"""


@pytest.mark.parametrize("table", [{"sensors": SENSORS}, {"offsets": SENSORS.upper()}])
def test_the_offsets_in_a_table_of_sensors(record, table):
    found = record(network=DISTRICT / "net.inp", measured_pressures=DISTRICT / "p_carry.csv", **table)
    assert [sensor.datum for sensor in found.sensors] == pytest.approx([50, 45.9, 40 - 0.7 * 0.70344, 38, 30], abs=1e-4)
    assert "does not list loggers J2, J8 and J11" in notes_of(found)


def test_a_gauge_has_its_offset_and_a_meter_has_none(record):
    offsets = "sensor,quantity,offset\nT,level,0.3\nP1,flow,2\n"
    found = record(measured_levels="T\n4.3\n", measured_flows="P1\n110\n", offsets=offsets)
    np.testing.assert_allclose(found.readings[0] + [sensor.datum for sensor in found.sensors], [0.11, 176])
    assert "none was applied to meter P1" in notes_of(found)


def test_estimate_takes_the_table_that_calibrate_wrote(pignn, tmp_path):
    readings = ("--measured-pressures", DISTRICT / "p_carry.csv")
    pignn(DISTRICT / "net.inp", *readings, "--offset-spread", "1", command="calibrate")
    calibrated = (tmp_path / "out").rename(tmp_path / "calibrated")
    said = pignn(calibrated / "calibrated.inp", *readings, "--sensors", calibrated / "sensors.csv", command="estimate")
    assert "were allowed for" in said
    table = pd.read_csv(calibrated / "sensors.csv", index_col="sensor")
    estimated = pd.read_csv(tmp_path / "out/pressures.csv")[table.index]
    given = pd.read_csv(DISTRICT / "p_carry.csv")[table.index]
    assert table.offset.abs().max() > 0.5
    np.testing.assert_allclose((given - estimated).mean(), table.offset, atol=0.1)


def test_estimate_allows_for_offsets():
    network = Network.from_inp(DISTRICT / "net.inp")
    heads = converged_answer(DISTRICT / "net.inp").heads
    true = dict(zip(network.node_names, heads - network.elevations, strict=True))
    offsets = pd.read_csv(io.StringIO(SENSORS)).drop(columns="unit")
    found = estimate(network, measured_pressures={"J4": true["J4"] - 0.9, "J6": true["J6"] + 0.7}, sensors=offsets)
    np.testing.assert_allclose(found.heads.to_numpy()[0], heads, atol=0.02)
