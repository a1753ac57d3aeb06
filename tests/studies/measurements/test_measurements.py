"""Reading measurements: each form of table gives the values that were typed into it, in SI units."""

import io
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from helpers.plant import PLANT, job_with, left_out
from helpers.support import CLEAN, read, write

from pignn_lightning.commands.command_line import parse
from pignn_lightning.commands.measured import read_record, seconds_of
from pignn_lightning.errors import InputError
from pignn_lightning.formats.inp.engine import converged_answer
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.reports.measured import row_labels, what_was_read
from pignn_lightning.studies.measurements.frames import Tables, record_of
from pignn_lightning.studies.measurements.moments import elapsed_seconds, seconds_at
from pignn_lightning.studies.measurements.quantities import READINGS, TABLES
from pignn_lightning.studies.measurements.record import Quantity
from pignn_lightning.studies.measurements.sensor_lists import read_sensors

NAN = np.nan


@pytest.fixture
def plant(tmp_path):
    return write(tmp_path, PLANT, "plant.inp")


@pytest.fixture
def record(tmp_path, plant):
    """Read tables, given as their content, as a command does."""

    def call(*options, network=plant, **tables):
        call.job = job_with(tmp_path, network, *options, **tables)
        return read_record(call.job, TableReader(tmp_path))

    return call


@pytest.mark.parametrize(
    "table",
    [
        "hour,A,B\n0,66.5,68\n1,,67.25\n2,65,\n",
        "hour;A;B\n0;66,5;68\n1;#N/A;67,25\n2;65;-9999\n",
        "Logger export\n\ntime,A,B,remark\n0:00,66.5,68,ok\n1:00,I/O Timeout,67.25,\n2:00,65,NaN,\n",
        "time,A (bar),B (kPa)\n2024-05-01 00:00,6.51833,666.536\n2024-05-01 01:00,-,659.185\n"
        "2024-05-01 02:00,6.3713,\n",
        "time,A,B\nh,ft,m\n0,218.1759,68\n1,,67.25\n2,213.2546,\n",
        "hour,A,B\n2,65,\n1,,67.25\nhour,A,B\n\n0,66.5,68\n",
        "hour,A,B\n,High Street,Low Road\n0,66.5,68\n1,,67.25\n2,65,\n",
        "node,0h,1h,2h\nA,66.5,,65\nB,68,67.25,\n",
        "node,0:00,1:00,2:00\nA,66.5,,65\nB,68,67.25,\n",
        "hour,node,pressure\n0,A,66.5\n0,B,68\n1,B,67.25\n2,A,65\n",
        "id,date,time,min,mean,max\nA,2024-05-01,00:00,1,66.5,99\nA,2024-05-01,02:00,1,65,99\n"
        "B,2024-05-01,00:00,1,68,99\nB,2024-05-01,01:00,1,67.25,99\n",
        "time,logger,value,quality\n0:00,A,66.5,Good\n1:00,A,3,Bad\n2:00,A,65,Good\n0:00,B,68,Good\n1:00,B,67.25,Good\n",
        ";Pressures\n;ID Time Value\nA 0 66.5\n  2:00 65 ;late\nB\t0\t68\n\t1.0\t67.25\n",
    ],
)
def test_every_form_of_a_table_by_id(record, table):
    found = record(measured_pressures=table)
    assert [(sensor.element, round(sensor.datum)) for sensor in found.sensors] == [("A", 112), ("B", 109)]
    assert found.times.tolist() == [0, 3600, 7200]
    np.testing.assert_allclose(found.readings, [[66.5, 68], [NAN, 67.25], [65, NAN]], rtol=1e-5)


TAGS = """tag,element,quantity,unit,elevation,accuracy,sign
PT 1,A,pressure,bar,113,0.01,
FT-1,P1,flow,m3/h,,2%,-1
LT,T,head,,,,
RUN,PU,status,,,,
SPD,PU,speed,%,,,
VS,V,status,,,,
SET,V,setting,bar,,,
USE,D,demand,L/min,,,
SRC,Lake,head,,,,
"""
EXPORT = """when,PT 1,FT-1,LT,RUN,SPD,VS,SET,USE,SRC,battery
2024-05-01 06:00,6.5,-180,176,ON,90,1,3,120,180,12
2024-05-01 06:15,6.4,-216,175.5,OFF,0,0,2.5,60,179,12
"""


def long_form(export):
    return pd.read_csv(io.StringIO(export), dtype=str).melt("when", var_name="Tag Name").to_csv(index=False)


@pytest.mark.parametrize("export", [EXPORT, long_form(EXPORT)])
def test_an_export_with_its_tags(record, plant, export):
    from_frames = record_of(
        read(plant.parent, PLANT), measurements=pd.read_csv(io.StringIO(export)), sensors=pd.read_csv(io.StringIO(TAGS))
    )
    for found in (record(measurements=export, sensors=TAGS), from_frames):
        described = [(s.name, s.element, s.quantity, s.datum) for s in found.sensors]
        assert described == [("PT 1", "A", "pressure", 113), ("FT-1", "P1", "flow", 0), ("LT", "T", "level", 172)]
        np.testing.assert_allclose([s.noise for s in found.sensors[:2]], [0.10202, 0.02 * 0.055])
        np.testing.assert_allclose(found.readings, [[66.313, 0.05, 4], [65.2928, 0.06, 3.5]])
        assert (found.start, found.times.tolist()) == (datetime(2024, 5, 1), [21600, 22500])
        known = {name: (each.columns.tolist(), each.values.round(6).tolist()) for name, each in found.known.items()}
        assert known == {
            "demands": ([3], [[0.002], [0.001]]),
            "reservoir_heads": ([0], [[180], [179]]),
            "statuses": ([5, 6], [[1, 2], [0, 0]]),
            "pump_speeds": ([0], [[0.9], [0]]),
            "valve_settings": ([0], [[30.606], [25.505]]),
        }
        assert any("'battery'" in note for note in found.notes)


def test_sensors_with_no_readings(plant, tmp_path):
    network = read(tmp_path, PLANT)
    sensors = read_sensors(network, write(tmp_path, TAGS, "tags.csv"))
    assert [(s.name, s.quantity) for s in sensors] == [("PT 1", "pressure"), ("FT-1", "flow"), ("LT", "level")]
    assert [s.element for s in read_sensors(network, write(tmp_path, "junction\nB\nA\n", "list.txt"))] == ["B", "A"]


def test_the_table_of_tags_describes_a_table_by_id(record):
    found = record(measured_flows="hour,P1\n0,-50\n", sensors="element,quantity,factor\nP1,flow,-1\n")
    np.testing.assert_allclose(found.readings, [[0.05]])


def test_us_units_and_ids_that_are_numbers(record):
    found = record(network="Net1", measured_pressures="hour,10,11\n0,127,119\n", measured_flows="hour,10\n0,1800\n")
    assert [sensor.name for sensor in found.sensors] == ["10 (pressure)", "11", "10 (flow)"]
    np.testing.assert_allclose(found.readings, [[89.3367, 83.7092, 0.113562]], rtol=1e-5)


def test_hydrant_tests_are_samples(record):
    found = record(
        measured_pressures="test,A,B\nstatic,66,68\nat C,61,\nat B,60,55\n",
        extra_demands="test,junction,flow\nat B,B,25\nat C,C,20\n",
        reservoir_heads="Lake\n179\n",
    )
    assert row_labels(found) == ("sample", ["static", "at C", "at B"])
    assert found.extra_demands.columns.tolist() == [1, 2]
    np.testing.assert_allclose(found.extra_demands.values, [[0, 0], [0, 0.02], [0.025, 0]])
    np.testing.assert_allclose(found.known["reservoir_heads"].values, [[179]] * 3)


def test_a_hydrant_test_keeps_its_time_of_day(record):
    found = record(measured_pressures="test,time,A\n1,9:00,66\n2,9:30,61\n3,10:00,66\n", extra_demands="test,B\n2,25\n")
    assert found.times.tolist() == [32400, 34200, 36000]
    np.testing.assert_allclose(found.extra_demands.values[:, 0], [0, 0.025, 0])


def test_a_hydrant_that_is_never_shut_stops_at_the_next_test(record):
    found = record(
        measured_pressures="time,A\n10:00,66\n10:05,60\n10:10,61\n10:15,66\n",
        extra_demands="time,hydrant,flow\n10:05,B,20\n10:10,C,30\n",
    )
    np.testing.assert_allclose(found.extra_demands.values, [[0, 0], [0.02, 0], [0, 0.03], [0, 0.03]])
    assert "at C never returns to 0" in found.notes[0]


def test_known_inputs_hold_or_are_interpolated(record):
    found = record(
        measured_pressures="hour,A\n0,66\n1,66.1\n2,66.2\n3,66.3\n",
        reservoir_heads="hour,Lake\n0,180\n4,178\n",
        statuses="elapsed,link,status\n0:50,PU,off\n2:10,PU,on\n",
        demands="hour,B\n0,20\n2,30\n",
    )
    values = {name: known.values[:, 0] for name, known in found.known.items()}
    np.testing.assert_allclose(values["reservoir_heads"], [180, 179.5, 179, 178.5])
    np.testing.assert_allclose(values["statuses"], [NAN, 0, 0, 1])
    np.testing.assert_allclose(values["demands"], [0.02, 0.02, 0.03, 0.03])


def test_an_input_by_time_of_day_repeats_and_does_not_move_time_zero(record):
    found = record(
        measured_pressures="time,A\n2024-05-02 05:00,66\n2024-05-02 07:00,65\n2024-05-03 05:00,64\n",
        pump_speeds="time,PU\n6:00,1\n22:00,0\n",
        reservoir_heads="time,Lake\n2024-04-30 00:00,181\n",
    )
    assert (found.start, found.times[0]) == (datetime(2024, 5, 2), 5 * 3600)
    assert found.known["pump_speeds"].values[:, 0].tolist() == [0, 1, 0]


@pytest.mark.parametrize(("night", "start"), [("06/01 07/01", (2024, 1, 6)), ("06/01 06/02", (2024, 6, 1))])
def test_a_log_through_midnight_shows_the_order_of_its_dates(record, night, start):
    table = "time,A\n{}/2024 23:00,66\n{}/2024 00:00,65\n".format(*night.split())
    assert record(measured_pressures=table).start == datetime(*start)
    with pytest.raises(InputError, match="--date-order"):
        record(measured_pressures=table.replace("23:00", "09:00"))


def test_repeated_rows(record):
    found = record(measured_pressures="hour,A,B\n0,66,68\n1,65,67\n1,65,60\n0,66,68\n")
    np.testing.assert_allclose(found.readings, [[66, 68], [65, 67]])
    assert left_out(found) == {
        ("A", "a repeated row"): 2,
        ("B", "a repeated row"): 1,
        ("B", "a second, different value for one time"): 1,
    }
    assert "3 as a repeated row" in what_was_read(found)[1]


@pytest.mark.parametrize("order", ["by sensor", "by time", "backwards"])
def test_the_clocks_go_back(record, order):
    first = datetime(2024, 10, 26, 23, tzinfo=UTC)
    london = ZoneInfo("Europe/London")
    walls = [f"{(first + timedelta(minutes=20 * i)).astimezone(london):%d/%m/%Y %H:%M}" for i in range(11)]
    rows = [f"{wall},{node},{base + i / 10}" for node, base in (("A", 65), ("B", 67)) for i, wall in enumerate(walls)]
    rows = {"by sensor": rows, "by time": sorted(rows, key=lambda row: row[:16]), "backwards": rows[::-1]}[order]
    table = "\n".join(["time,node,value", *rows])
    found = record("--time-zone", "Europe/London", measured_pressures=table)
    assert elapsed_seconds(found.start, found.times).tolist() == list(range(0, 11 * 1200, 1200))
    assert (found.times // 600).tolist() == [0, 2, 4, 6, 7, 8, 9, 10, 11, 12, 14]  # Two hours are called 01:00.
    np.testing.assert_allclose(found.readings.min(axis=1), 65 + np.arange(11) / 10)
    assert row_labels(found)[1][6] == "2024-10-27 01:00:00+00:00"
    assert seconds_of(record.job, found, "2024-10-27 03:00", "--until") == 3 * 3600
    assert any("--time-zone" in note for note in record(measured_pressures=table).notes)


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime(["2024-05-01 00:00", "2024-05-01 01:30"]),
        pd.to_datetime(["2024-05-01 00:00", "2024-05-01 01:30"]).tz_localize("America/Chicago"),
        pd.to_timedelta([0, 90], "min"),
        pd.Index([0, 5400]),
        pd.Index([0, 1.5], name="hour"),
        pd.Index([0, 5400], name="time"),
    ],
)
def test_the_index_of_a_data_frame(tmp_path, index):
    network = read(tmp_path, PLANT)
    found = record_of(network, measured_heads=pd.DataFrame({"A": [178.5, NAN], "B": [177, 176]}, index))
    assert found.times.tolist() == [0, 5400]
    np.testing.assert_array_equal(found.readings, [[178.5, 177], [NAN, 176]])
    assert seconds_at(network, found, "36h", "until") == seconds_at(network, found, timedelta(1.5), "until") == 129600


def test_a_data_frame_with_no_index_has_samples(tmp_path):
    network = read(tmp_path, PLANT)
    found = record_of(network, measured_heads=pd.DataFrame({"A": [178, 177]}), demands={"B": 0.03})
    assert (found.times, found.known["demands"].values.tolist()) == (None, [[0.03], [0.03]])
    with pytest.raises(InputError, match="no argument 'measured_head'"):
        record_of(network, measured_head={"A": 178})


def test_rows_with_no_reading_may_be_kept(tmp_path):
    network = read(tmp_path, PLANT)
    heads = pd.DataFrame({"A": [NAN, 178, 9e3, 177]})
    np.testing.assert_array_equal(record_of(network, True, measured_heads=heads).readings[:, 0], [NAN, 178, NAN, 177])
    assert row_labels(record_of(network, measured_heads=heads)) == ("sample", ["2", "4"])


ONE_TAG = "tag,element,quantity,unit\nPT-1,A,pressure,m\n"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"demands": "A\n1\n"}, "Give some readings"),
        ({"measurements": "hour,PT-1\n0,66\n"}, "needs --sensors"),
        ({"measurements": "hour,PT_1\n0,66\n", "sensors": ONE_TAG}, "no tag 'PT-1' .* Did you mean 'PT_1'"),
        ({"measurements": "hour,PT-1 (bar)\n0,6.6\n", "sensors": ONE_TAG}, "is in 'bar', but .* says 'm'"),
        ({"measurements": "hour,PT-1\n0,66\n", "sensors": ONE_TAG.replace(",m", ",L/s")}, "row 2: 'L/s' is not a unit"),
        ({"measurements": "hour,PT-1\n0,66\n", "sensors": ONE_TAG.replace(",A", ",Z")}, "row 2: there is no node 'Z'"),
        ({"measurements": "hour,PT-1\n0,66\n", "sensors": ONE_TAG.replace("pressure", "pH")}, "is not a quantity"),
        ({"measured_pressures": "test,node,value\none,A,66\nOne,B,67\n"}, "look like one sample's"),
        ({"measured_pressures": "sample,A\nx,66\ny,65\nTotal,131\n"}, "row 4: 'Total' looks like a sum"),
        ({"measured_pressures": "time,A,sent,B\n0:00,66,0:05,67\n"}, "column 3: this is a second column of times"),
        ({"measured_pressures": "time,A,time,B\n0:00,66,0:05,6o5\n"}, "row 2, column 4 .*'6o5' is not a number"),
        ({"measured_pressures": "time,Pressure\n0:00,66\n"}, "put the node's ID in its name"),
        ({"measured_pressures": "hour,A\n0,6.5 bar\n1,66\n"}, "A, row 3: this value has no unit"),
        ({"measured_flows": "hour,link,flow (ac-in/h)\n0,P1,2\n"}, "'ac-in/h' is not a unit of flow"),
        ({"measured_pressures": "time,Logger A,Logger B\n0:00,66.5,67.5\n"}, "there is no node 'Logger A'"),
        ({"measured_pressures": "hour,A,Z\n0,66,60\n"}, "there is no node 'Z'"),
        ({"measured_pressures": "Z 0 66\n1 65\n"}, "row 1: there is no node 'Z'"),
        ({"measured_pressures": "hour,A\n0,66\n1,6o5\n"}, "row 3, column 2 .*'6o5' is not a number"),
        ({"measured_pressures": "hour,A\n0,\n1,NA\n"}, "no reading"),
        ({"measured_pressures": "hour,A\n0,66\n1,66\n", "demands": "sample,A\nx,1\ny,2\n"}, "are times, but"),
        ({"measured_pressures": "sample,A\nx,66\n", "extra_demands": "sample,A\nX,1\n"}, "none of that name"),
        ({"measured_pressures": "hour,A\n0,66\n", "pump_speeds": "hour,PU\n0,90\n"}, "row 2: .* For percent"),
        ({"measured_pressures": "hour,A,B,C\n0,6.5,6.6,6.1\n"}, "read in m, but look like bar"),
        ({"measured_pressures": "hour,A,B,C\n0,650,660,610\n"}, "look like kPa"),
        ({"measured_pressures": "hour,A,B,C\n0,94,96,88\n"}, "look like psi"),
        ({"measured_pressures": "hour,A,B,C\n0,66,6.7,62\n"}, "of B were read in m, but look like bar"),
        ({"measured_pressures": "hour,A,B,C\n0,178,176,177\n"}, "look like heads"),
        ({"measured_heads": "hour,A,B,C\n0,66,67,62\n"}, "look like pressures"),
        ({"measured_flows": "hour,P1\n0,0.055\n"}, "may be in m3/s.*--units si"),
        ({"measured_levels": "hour,T\n0,176\n"}, "look like heads"),
        ({"measured_pressures": "hour,A\n0,66\n", "demands": "hour,A,B\n0,0.014,0.02\n"}, "may be in m3/s"),
    ],
)
def test_bad_input(record, tables, message):
    with pytest.raises(InputError, match=message):
        record(**tables)


def test_a_poor_file_is_not_a_wrong_unit(record):
    """EPANET gives these pressures and this flow at twice the file's demands, here with 3 m taken off."""
    found = record(network=CLEAN, measured_pressures="A,B,C\n61.7,56.8,52.4\n", measured_flows="P1\n88\n")
    assert found.notes == ()


@pytest.mark.parametrize(("flow", "advice"), [(3.6 * 44, "may be in m3/h"), (-44, "change their sign")])
def test_a_doubtful_meter_gets_a_note(record, flow, advice):
    (note,) = record(network=CLEAN, measured_flows=f"P1\n{flow}\n").notes
    assert advice in note


def test_pressures_beside_a_full_tank_are_not_heads(tmp_path):
    """Once the tank has shut its inlet, the pump holds the town some 25 m higher."""
    text = """[JUNCTIONS]\nA 24 0\nB 22 8\nC 26 8\n[RESERVOIRS]\nR 30\n[TANKS]\nT 60 {} 0 5 12\n[PIPES]
P1 A B 300 250 120\nP2 B C 300 250 120\nP3 C T 300 250 120\n[PUMPS]\nU R A HEAD c
[CURVES]\nc 40 45\n[OPTIONS]\nUnits LPS"""
    pressures = dict(zip("ABC", converged_answer(write(tmp_path, text.format(5))).pressures, strict=False))
    assert record_of(read(tmp_path, text.format(2)), measured_pressures=pressures).notes == ()


def test_a_throttled_main_is_not_a_wrong_unit(record):
    """It takes 25 m off every head, so that psi look much like metres."""
    found = record(network="Net1", measured_pressures="11,12,13,21,22\n83.7,81.5,83.1,82.1,83.2\n")
    assert "Check the unit" in found.notes[0]


@pytest.mark.parametrize("option", ["--sensors", "--offsets"])
def test_a_second_table_of_tags_is_refused(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        parse(["estimate", "Net1", "--output", "out", option, "north.csv", option, "south.csv"])
    assert "takes one table, but was given north.csv and south.csv" in capsys.readouterr().err


def test_every_table_has_an_option_and_an_argument():
    assert set(get_args(Quantity)) == set(READINGS)
    assert set(Tables.__annotations__) == {*TABLES, "start"}
    assert set(vars(parse(["estimate", "Net1", "--output", "out"]))) >= set(TABLES)


def test_a_misspelt_column_of_the_tags_is_named(record):
    found = record(measurements="hour,PT-1\n0,66\n", sensors="tag,element,quantity,elevaton\nPT-1,A,pressure,113\n")
    assert any("column 'elevaton' was not used" in note for note in found.notes)


@pytest.mark.parametrize(("day", "noted"), [("2023-05-01", True), ("2024-05-01", False)])
def test_an_input_that_ended_long_ago_is_noted(record, day, noted):
    found = record(
        measured_pressures="time,A\n2024-05-01 06:00,66\n2024-05-01 07:00,65\n",
        demands=f"time,A\n{day} 04:00,14\n{day} 05:00,15\n",
        statuses="time,P4\n2023-01-01 04:00,closed\n2023-01-01 05:00,open\n",
    )
    held = [note for note in found.notes if "was held" in note]
    assert len(held) == noted and all("the demands of junction A end up to 366 days and 2 hours" in n for n in held)


def test_one_wild_flow_is_not_a_wrong_unit(record):
    found = record(network=CLEAN, measured_flows="P1\n44\n43\n9999\n45\n")
    assert found.notes == () and found.readings[2, 0] == pytest.approx(9.999)
    with pytest.raises(InputError, match="may be in m3/d"):
        record(network=CLEAN, measured_flows="P1\n3800\n3700\n0\n3900\n")


def test_the_unit_in_use_is_not_offered_as_another(tmp_path):
    network = read(tmp_path, PLANT)
    (note,) = record_of(network, measured_pressures={"A": 66}, demands={"B": 0.002}).notes
    assert note.endswith("about 11 times as small as the model's. Check the values.")


def export(name):
    paths = [Path(folder, name) for folder in os.environ.get("PIGNN_NETWORK_PATH", "").split(os.pathsep)]
    return next(filter(Path.is_file, paths), None) or pytest.skip(f"{name} is not in PIGNN_NETWORK_PATH")


def test_batadal(record):
    theirs = pd.read_csv(export("batadal.csv")).filter(regex="^[LFSP]_")
    quantities = {"L": "level", "F": "flow", "S": "status", "P": "pressure"}
    tags = "tag,element,quantity\n" + "".join(f"{tag},{tag[2:]},{quantities[tag[0]]}\n" for tag in theirs)
    found = record(network=export("ctown.inp"), measurements=export("batadal.csv"), sensors=tags)
    sizes = [1e-3 if sensor.quantity == "flow" else 1 for sensor in found.sensors]
    np.testing.assert_allclose(found.readings, theirs.filter(regex="^[LFP]_") * sizes)
    assert found.start == datetime(2014, 1, 6)
    np.testing.assert_array_equal(found.known["statuses"].values > 0, theirs.filter(regex="^S_") > 0)


def test_battledim(record):
    found = record(network="L-TOWN", measured_flows=export("battledim-flows.csv"))
    theirs = pd.read_csv(export("battledim-flows.csv"), sep=";", decimal=",", index_col=0)
    np.testing.assert_allclose(found.readings, theirs / 3600)


def test_bwfl(record):
    theirs = pd.read_csv(export("bwfl-pressures.csv")).pivot(index="datetime", columns="bwfl_id", values="mean")
    tags = "tag,element,quantity\n" + "".join(f"{tag},n{i},pressure\n" for i, tag in enumerate(theirs, start=1))
    found = record(network="L-TOWN", measurements=export("bwfl-pressures.csv"), sensors=tags)
    off_hydrant = theirs.columns[theirs.abs().max() < 1]
    assert len(off_hydrant) == 2
    np.testing.assert_allclose(found.readings, theirs.dropna(axis=1, how="all").drop(columns=off_hydrant))
