"""The tables of `pignn simulate` that state times, against EPANET with the same changes as controls or patterns."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers.support import FAULTS, write

from experiments.through_time import epanet_run

TOWN = (FAULTS / "town.inp").read_text().replace("[END]", "")
UNCONTROLLED = TOWN.replace("LINK PU CLOSED IF NODE T ABOVE 5.5\nLINK PU OPEN IF NODE T BELOW 2\n", "")
FROM_6_AM = "[TIMES]\nStart ClockTime 6 AM\nDuration 48\n"


def given(name):
    return (FAULTS / f"timed/{name}.csv").read_text()


def workbook(*rows):
    book = openpyxl.Workbook()
    content = io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


@pytest.fixture
def simulated(pignn, tmp_path):
    def call(*options, text=TOWN, **tables):
        return pignn(write(tmp_path, text), *options, command="simulate", **tables)

    return call


def result(folder, name):
    return pd.read_csv(folder / f"out/{name}.csv", dtype={"sample": str})


def switches(folder, link):
    events = result(folder, "events").query("link == @link and time_s > 0")
    return list(zip(events.time_s, events.status, strict=True))


def assert_like_epanet(folder, text, sample=None):
    levels = result(folder, "tank_levels")
    levels = levels if sample is None else levels[levels["sample"] == sample]
    np.testing.assert_allclose(levels["T"], epanet_run(write(folder, text, "expected.inp")).levels[:, 0], atol=2e-4)


def controls(link, **at):
    """Each keyword is a status, with its hours."""
    lines = (f"LINK {link} {status} AT TIME {hour}\n" for status, hours in at.items() for hour in hours)
    return "[CONTROLS]\n" + "".join(lines)


QUARTERS = [(0, 1), (15, 0), (45, 1)]
MAY = datetime.datetime(2024, 5, 1)


@pytest.mark.parametrize(
    "content",
    [
        given("schedule-timestamps"),
        "PU,time\n1,12:45 AM\n1,12:00 AM\n0,12:15 AM\n",
        "date;hour;PU\n01.05.2024;0;1\n01.05.2024;0,25;0\n01.05.2024;0,75;1\n",
        "time,PU\nmin,-\n0,ON\n15,off\n45,TRUE\n",
        "pump,0:00,0:15,0:45\nPU,1,0,1\n",
        "pump,start (s),status\nPU,900,closed\nPU,0,open\nPU,2700,open\n",
        workbook(["time", "PU"], *([datetime.time(0, m), bool(on)] for m, on in QUARTERS)),
        workbook(["time", "PU"], *([datetime.timedelta(minutes=m), on] for m, on in QUARTERS)),
        workbook(["time", "PU"], *([MAY + datetime.timedelta(minutes=m), on] for m, on in QUARTERS)),
        pd.DataFrame({"PU": [1, 0, 1]}, pd.to_timedelta([0, 15, 45], "min")).to_parquet(),
        pd.DataFrame(
            {"PU": [1, 0, 1]}, pd.Timestamp(MAY, tz="Asia/Kolkata") + pd.to_timedelta([0, 15, 45], "min")
        ).to_parquet(),
    ],
    ids=range(11),
)
def test_a_row_acts_at_the_time_that_it_states(simulated, tmp_path, content):
    simulated(pump_schedules=content)
    assert switches(tmp_path, "PU") == [(900, "closed"), (2700, "open")]
    assert_like_epanet(tmp_path, UNCONTROLLED + controls("PU", CLOSED=[0.25], OPEN=[0.75]))


def test_patterns_by_time(simulated, tmp_path):
    text = TOWN + "[TIMES]\nHydraulic Timestep 0:30\n"
    simulated(text=text, patterns="time,day\n2024-05-01 01:30,2\n2024-05-01 00:30,150%\n")
    halves = "[TIMES]\nPattern Timestep 0:30\n[PATTERNS]\nhalves 0.5 1.5 1.5 2 2 2 2 2 2\n"
    assert_like_epanet(tmp_path, text.replace(" day\n", " halves\n") + halves)


def test_before_the_first_row_the_files_own_operation_holds(simulated, tmp_path):
    early = TOWN.replace("ABOVE 5.5", "ABOVE 3.1")
    simulated(text=early)
    (stop,) = switches(tmp_path, "PU")
    simulated(text=early, pump_schedules=given("schedule-from-hour-2"))
    assert stop[0] < 7200 and switches(tmp_path, "PU") == [stop, (14400, "open")]


def test_clock_times_follow_the_start_clock_time_every_day(simulated, tmp_path):
    printed = simulated(text=TOWN + FROM_6_AM, pump_schedules="time,PU\n00:00,0\n02:00,1\n")
    stops = [time / 3600 for time, status in switches(tmp_path, "PU") if status == "closed"]
    assert stops == [18, 42] and "read as times of day, and the run starts at 06:00" in printed


@pytest.mark.parametrize(
    "content",
    [
        given("schedule-on-off"),
        "PU\nTRUE\nFALSE\nTRUE\n",
        "period,PU\n3,1\n1,1\n2,0\n",
        "time,PU\n0,1\n3600,0\n7200,1\n",
    ],
)
def test_a_row_for_each_pattern_period_repeats(simulated, tmp_path, content):
    simulated(pump_schedules=content)
    assert switches(tmp_path, "PU") == [(3600, "closed"), (7200, "open"), (14400, "closed")]


def test_stated_hours_are_not_moved_by_the_pattern_start(simulated, tmp_path):
    simulated(text=TOWN + "[TIMES]\nPattern Start 1\n", pump_schedules=given("schedule-on-off"))
    assert switches(tmp_path, "PU") == [(3600, "closed"), (7200, "open"), (14400, "closed")]


@pytest.mark.parametrize("content", ["hour,PU\n0,90%\n", "hour,PU (%)\n0,90\n", "hour,pump,speed (%)\n0,PU,90 %\n"])
def test_speeds_in_percent(simulated, tmp_path, content):
    simulated(pump_schedules=content)
    assert_like_epanet(tmp_path, UNCONTROLLED + "[STATUS]\nPU 0.9\n")


def test_scenarios_and_pumps_with_times_of_their_own(simulated, tmp_path):
    simulated(pump_schedules="case,hour,pump,speed\na,0.5,PU,0\na,1.25,PU2,1\nb,2.5,PU2,1\n")
    assert_like_epanet(tmp_path, UNCONTROLLED + controls("PU", CLOSED=[0.5]) + controls("PU2", OPEN=[1.25]), "a")
    assert_like_epanet(tmp_path, TOWN + controls("PU2", OPEN=[2.5]), "b")


@pytest.mark.parametrize(
    "content",
    [
        given("closures-minutes"),
        "link,hour\np3,1.5\n",
        "p3\n1.5\n",
        "p3 (s)\n5400\n",
        "link,burst\np3,1:30\n",
        "case,link,value\nburst,p3,1.5\n",
        "link,date,time,reason\np3,1 May 2024,1:30 AM,burst\n",
        workbook(["link", "time"], ["p3", datetime.time(1, 30)]),
        workbook(["p3", "p2"], [datetime.time(1, 30), None]),
    ],
    ids=range(9),
)
def test_closures(simulated, tmp_path, content):
    simulated(closures=content)
    assert switches(tmp_path, "p3") == [(5400, "closed")]


def test_the_rows_of_a_list_are_one_scenario(simulated, tmp_path):
    simulated(closures=given("closures-hour"))
    assert (switches(tmp_path, "p3"), switches(tmp_path, "p2")) == ([(5400, "closed")], [(10800, "closed")])


@pytest.mark.parametrize(
    "content",
    [
        given("closures-start-end"),
        "pipe,from,duration (min)\np3,1:00,60\n",
        "id,start,end\np3,1.25,2\np3,1,1.5\n",
        "link,start,end\np3,1,1.5\np3,1.5,2\n",
        "link,start,hours\np3,1,1\n",
        "link,date,start,end\np3,2024-05-01,1 AM,2 AM\n",
        "link,closed at,reopened at\np3,2024-05-01 01:00,02:00\n",
        "link,start date,start time,end date,end time\np3,5/13/2024,1:00,5/13/2024,2:00\n",
    ],
)
def test_outages_that_end(simulated, tmp_path, content):
    simulated(closures=content)
    assert switches(tmp_path, "p3") == [(3600, "closed"), (7200, "open")]
    flows = result(tmp_path, "flows")["p3"]
    assert (flows == 0).tolist() == [False, True, False, False, False]


def test_several_outages_and_scenarios(simulated, tmp_path):
    simulated(closures="scenario,link,start,end\na,PU,2.5,\nb,p2,1,3\na,PU,0.5,1\nnone,PU,never,\n")
    assert_like_epanet(tmp_path, UNCONTROLLED + controls("PU", CLOSED=[0.5, 2.5], OPEN=[1]), "a")
    assert_like_epanet(tmp_path, TOWN + controls("p2", CLOSED=[1], OPEN=[3]), "b")
    assert_like_epanet(tmp_path, TOWN, "none")


def test_an_outage_through_midnight(simulated, tmp_path):
    simulated(text=TOWN + FROM_6_AM, closures="link,start,end\np3,22:00,07:00\np1,never,\n")
    assert switches(tmp_path, "p3") == [(16 * 3600, "closed"), (25 * 3600, "open")]


@pytest.mark.parametrize(
    ("content", "hours"),
    [
        ("link,start,end\np3,0800,1200\n", [2, 6]),
        ("link,start,end\np3,2200,0200\n", [16, 20]),
        ("link,start (min),end\np3,60,120\n", [1, 2]),
        ("link,start_min,duration\np3,60,30\n", [1, 1.5]),
        ("link,start,end\np3,6:00,30:00\n", [6, 30]),
        ("link,day,start,end\np3,Monday,22,2\n", [16, 20]),
        ("link,start,end\np3,Sun 10 PM,Mon 2 AM\n", [16, 20]),
        ("link,start,end\np3,Day 0 22:00,Day 1 02:00\n", [16, 20]),
        ("link,date,start,end\np3,2024-05-13,8:00,9:00\np3,,10:00,11:00\n", [2, 3, 4, 5]),
        ("link,start (UTC),end\np3,13:00,14:00\n", [2, 3]),
    ],
)
def test_the_start_and_the_end_of_an_outage_are_read_alike(simulated, tmp_path, content, hours):
    simulated("--time-zone", "EST", text=TOWN + FROM_6_AM, closures=content)
    assert [time / 3600 for time, _ in switches(tmp_path, "p3")] == hours


def test_outages_outside_the_run_are_noted(simulated):
    rows = "p3,2024-05-13 02:00,2024-05-13 04:00\np2,2024-05-13 08:00,2024-05-20 04:00\np2,2024-05-21 08:00,\n"
    printed = " ".join(simulated(text=TOWN + FROM_6_AM, closures="link,start,end\n" + rows).split())
    assert "link p3 that is over before the run starts" in printed
    assert "reopens link p2 only after the run ends" in printed and "closes link p2 only after the run ends" in printed


@pytest.mark.parametrize(
    ("content", "hours"),
    [
        ("time,PU2\n2024-05-13 06:00,off\n2024-05-13 07:00,on\n", [1]),
        ("time,PU2\n6:00 AM,off\n7:00 AM,on\n", [1, 24, 25, 48]),
        ("day,time,PU2\nMon,6:00,off\nMon,7:00,on\n", [1]),
        ("time,AM/PM,PU2\n6:00,AM,off\n1:00,PM,on\n", [7, 24, 31, 48]),
        ("date,time,zone,PU2\n2024-05-13,11:00,UTC,off\n,13:00,UTC,on\n", [2]),
        ("date,time,zone,PU2\n2024-05-13,6:00,West,off\n,13:00,West,on\n", [7]),
        ("date,time,time zone,pump,speed\n2024-05-13,11:00,UTC,PU2,0\n,13:00,UTC,PU2,1\n", [2]),
        ("time,PU2\n6:00,off\n7:00,on\n", list(range(1, 49))),
    ],
)
def test_only_numbers_and_plain_clock_times_repeat_as_a_pattern(simulated, tmp_path, content, hours):
    simulated("--time-zone", "EST", text=TOWN + FROM_6_AM, pump_schedules=content)
    assert [time / 3600 for time, _ in switches(tmp_path, "PU2")] == hours


def test_weekdays_follow_the_start_and_a_schedule_repeats_every_week(simulated, tmp_path):
    simulated("--start", "2024-05-12", "--duration", "9d", closures="link,start,end\np3,Mon 7:00,Mon 9:00\n")
    assert switches(tmp_path, "p3") == [(31 * 3600, "closed"), (33 * 3600, "open")]
    simulated("--start", "2024-05-12", "--duration", "9d", pump_schedules="time,PU2\nMon 7:00,on\nMon 7:30,off\n")
    assert [time / 3600 for time, _ in switches(tmp_path, "PU2")] == [31, 31.5, 199, 199.5]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("8,2 PM", "needs AM or PM"),
        ("7:00 PM,9:00", "needs AM or PM"),
        ("8,10:30", "such as 08:00"),
        ("30 min,90", "a unit"),
    ],
)
def test_outages_that_mix_kinds_of_time_are_refused(simulated, row, cause):
    assert cause in simulated(status=2, text=TOWN + FROM_6_AM, closures=f"link,start,end\np3,{row}\n")


def test_demand_factors_by_the_hour(simulated, tmp_path):
    simulated("--duration", "2", "--quantities", "delivered", demand_factors=given("factors-by-hour"))
    delivered = result(tmp_path, "delivered")
    assert "sample" not in delivered
    np.testing.assert_allclose(delivered[["B", "C", "D"]], [[4, 6, 2.5], [7.2, 8.64, 3], [3.6, 4.32, 4.5]])


def test_one_factor_for_all_demands(simulated, tmp_path):
    simulated(demand_factors="scenario,factor\nlow,0.8\nhigh,125%\n")
    for sample, factor in (("low", 0.8), ("high", 1.25)):
        assert_like_epanet(tmp_path, TOWN + f"[OPTIONS]\nDemand Multiplier {factor}\n", sample)
    simulated("--duration", "2", "--quantities", "delivered", demand_factors="hour,factor\n1,2\n")
    np.testing.assert_allclose(result(tmp_path, "delivered")["B"], [4, 9.6, 14.4])


def test_the_options_for_dates(simulated, tmp_path):
    options = "--start", "2024-03-30 23:00", "--date-order", "dmy", "--time-zone", "Europe/Berlin"
    simulated(*options, pump_schedules="time,PU\n31/03/24 03:30,0\n")
    assert switches(tmp_path, "PU") == [(12600, "closed")]


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"pump_schedules": given("schedule-percent")}, "row 2, column 2 (PU): '100' must be a relative speed"),
        ({"pump_schedules": "date,PU\n01/02/2024,1\n02/02/2024,0\n"}, "--date-order dmy"),
        ({"pump_schedules": "hour,PU\n0,1\n1,0\n0,0\n"}, "row 4, column 'hour': '0' is the time of another row"),
        ({"pump_schedules": "period,PU\n0,1\n2,0\n"}, "leaves out or repeats a period"),
        ({"pump_schedules": "pump,start,end,speed\nPU,1,2,0\n"}, "no column 'end'"),
        ({"pump_schedules": "Zeit,PU\n1 mai 2024 00:15,1\n"}, "is not a date"),
        ({"pump_schedules": "case,hour,PU\nlate,0,1\nLate,1,0\n"}, "look like one sample's"),
        ({"demand_factors": "hour,B\nn/a,1\n1,2\n"}, "'n/a' is not a time"),
        ({"closures": "link,start,end\np3,2,1\n"}, "row 2, column 'end': '1' does not end the outage after its start"),
        ({"closures": "link,start,end,zone\np3,1:00,2:00,UTC\n"}, "in the cell of each time"),
        ({"closures": "link,start,end\np3,,1\n"}, "the cell is empty"),
        ({"closures": "link,hour,status\np3,1,closed\np3,2,open\n"}, "in a column 'end'"),
        ({"closures": "link,end\np3,1\n"}, "no column of closure times"),
        ({"closures": "link,start,peak\np3,1,2\n"}, "--layout transposed"),
        ({"closures": workbook(["p3", "p2"], [1, "#N/A"])}, "See cell B2"),
    ],
    ids=range(15),
)
def test_refusals(simulated, tmp_path, tables, cause):
    assert cause in simulated(status=2, **tables) and not (tmp_path / "out").exists()
