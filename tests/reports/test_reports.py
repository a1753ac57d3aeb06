"""What the commands find and say, and the report that shows it."""

import json

import numpy as np
import pandas as pd
import pytest
from bokeh import models
from helpers.odd_town import TOWN
from helpers.support import CLEAN, epyt, read, write

from pignn_lightning import wording
from pignn_lightning.network.geometry import paths, positions
from pignn_lightning.reports import colours, outcomes
from pignn_lightning.reports.charts import draw_chart
from pignn_lightning.reports.clock import Clock
from pignn_lightning.reports.content import Table, TimeColumn
from pignn_lightning.reports.intervals import IntervalTraces
from pignn_lightning.reports.tables import table_data
from pignn_lightning.reports.traces import Traces
from pignn_lightning.studies.planning import least_cost

#: 100 m³ in a tank, from which 10 L/s are drawn: it is empty after 10,000 s.
TOWER = """[JUNCTIONS]
A 0 10
DRY 45 0
[TANKS]
T 40 1 0 5 11.283792
[PIPES]
P T A 100 300 130
Q A DRY 100 300 130
[TIMES]
Duration 4
[OPTIONS]
Units LPS
"""
#: Two customers draw those 10 L/s, and a main opens at 2:55, which is 500 s after the tank is empty.
GAP = """[JUNCTIONS]
A 0 6
B 0 4
[RESERVOIRS]
R 40.5
[TANKS]
T 40 1 0 5 11.283792
[PIPES]
P T A 100 300 130
Q A B 100 300 130
M R A 100 300 130 0 CLOSED
[CONTROLS]
LINK M OPEN AT TIME 2:55
[TIMES]
Duration 4
[OPTIONS]
Units LPS
"""
#: The pipes lose next to no head, so A and C have 40 m and 50 m, and B has 10 m.
HILL = """[JUNCTIONS]
A 10 6
B 40 4
C 0 0
[RESERVOIRS]
R 50
[PIPES]
1 R A 10 500 130
2 A B 10 500 130
3 A C 1000 100 130
[OPTIONS]
Units LPS
"""


def factors(*values):
    return "scenario,factor\n" + "".join(f"x{value},{value}\n" for value in values)


@pytest.mark.parametrize(
    ("seconds", "clock_start", "expected"),
    [
        (255600, 0, "on day 3 at 23:00"),
        (0, 6 * 3600, "on day 1 at 06:00 (the start of the run)"),
        (19 * 3600 + 60, 6 * 3600, "on day 2 at 01:01 (19 hours and 1 minute into the run)"),
    ],
)
def test_times_read_as_days_and_hours(seconds, clock_start, expected):
    assert wording.moment(seconds, clock_start) == expected


def test_lowest_pressure_means_one_thing(pignn):
    """Net3's junction 10, which has no demand, is at -0.64 psi then."""
    said = "The lowest pressure at a customer is 38.71 psi, at junction 153 on day 1 at 00:00."
    assert said in pignn(epyt("Net3"), "--method", "exact")
    assert said in pignn(epyt("Net3"), "--duration", 0, command="simulate")


def test_the_summary_says_when_a_tank_ran_empty_and_who_has_no_water(pignn, reports, tmp_path):
    printed = pignn(write(tmp_path, TOWER), "--required-pressure", 20, command="simulate")
    assert "Tank T runs empty on day 1 at 02:46, and junction A has no water on day 1 at 03:00." in printed
    assert "too low to give any water" in printed and reports[0].verdict.outcome == "failed"
    assert [mark.elements for mark in reports[0].marks] == [[0], [2]]


def test_a_tank_that_starts_empty_has_not_run_empty(pignn, reports, tmp_path):
    filling = TOWER.replace("T 40 1", "T 40 0").replace("[PIPES]", "[RESERVOIRS]\nR 41\n[PIPES]\nM R A 100 300 130")
    pignn(write(tmp_path, filling), command="simulate")
    assert "empty" not in " ".join([reports[0].verdict.reason, *reports[0].facts])


def test_a_few_scenarios_are_a_line_each(pignn, reports, tmp_path):
    path = write(tmp_path, TOWER)
    printed = pignn(path, "--required-pressure", 20, command="simulate", demand_factors=factors(0.25, 2, 0.5))
    assert "1 of 3 scenarios fails. In scenario x2, tank T runs empty on day 1 at 01:23" in printed
    (report,) = reports
    assert report.tables[0].columns["scenario"] == ["x2", "x0.5", "x0.25"]
    chart = report.charts[1]
    assert chart.legend == ["scenario x0.25", "scenario x2", "scenario x0.5"]
    for line, factor in zip(chart.views[0].lines, (0.25, 2, 0.5), strict=True):
        assert line.values == pytest.approx((1 - factor * chart.seconds / 10000).clip(min=0), abs=1e-3)


def test_many_scenarios_are_a_band_and_the_worst(pignn, reports, tmp_path, monkeypatch):
    monkeypatch.setattr(outcomes, "MOST_ROWS", 5)
    values = np.random.default_rng(0).permutation(np.arange(1, 61)) / 100
    pignn(write(tmp_path, TOWER), command="simulate", demand_factors=factors(*values))
    (report,) = reports
    assert report.tables[0].columns["scenario"] == ["x0.6", "x0.59", "x0.58", "x0.57", "x0.56"]
    (band, worst) = report.charts[1].views[0].lines
    drawn = report.charts[1].seconds / 10000
    assert band.values == pytest.approx(1 - 0.6 * drawn, abs=1e-3) and worst.values == pytest.approx(band.values)
    assert band.upper == pytest.approx(1 - 0.01 * drawn, abs=1e-3)


def test_the_map_has_each_customers_lowest_pressure(pignn, reports, tmp_path):
    pignn(CLEAN, "--method", "exact", demands="sample,A,B,C\nlow,1,1,1\nhigh,5,400,5\nmiddle,9,9,9\n")
    (report,) = reports
    written = pd.read_csv(tmp_path / "out/pressures.csv", index_col=0)[["A", "B", "C"]]
    assert report.colouring.values == pytest.approx(written.min().to_numpy(), abs=1e-4)
    assert report.verdict.reason == "1 of 3 samples fails. In sample high, junction B has a negative pressure."


def test_a_junction_that_is_cut_off_has_no_pressure_on_the_map(pignn, reports):
    pignn(CLEAN, "--method", "exact", status=3, statuses="case,P3,P4\nfine,open,closed\ndry,closed,closed\n")
    pignn(CLEAN, "--duration", 2, command="simulate", status=3, closures="case,P3,P4\nfine,0,never\ndry,0,1.5\n")
    for report in reports:
        assert np.isnan(report.colouring.values).tolist() == [False, False, True]
        assert "dry, junction C is cut off" in report.verdict.reason


def test_every_junction_that_is_cut_off_is_named_and_marked(pignn, reports, tmp_path):
    printed = pignn(write(tmp_path, GAP), command="simulate", status=3)
    assert "02:46, and junctions A and B are cut off from their sources, beginning at the same time." in printed
    assert "At the report times that converged, the lowest pressure" in printed
    printed = pignn(write(tmp_path, GAP), "--duration", 0, command="simulate", status=3, closures="case,P\ndry,0\n")
    assert "Junctions A and B are cut off" in printed and "Only the start was solved." in printed
    printed = pignn(write(tmp_path, GAP), "--method", "exact", status=3, statuses="case,P\nfine,open\ndry,closed\n")
    assert "In the samples that converged, the lowest pressure" in printed
    for report in reports:
        assert report.colouring.elements == [0, 1] and np.isnan(report.colouring.values).all()
        assert {0, 1} <= {element for mark in report.marks for element in mark.elements}


def test_junctions_that_are_cut_off_in_other_scenarios_are_counted(pignn, tmp_path):
    closures = "case,P,Q\none,never,1\nboth,0,never\n"
    options = write(tmp_path, GAP), "--duration", 2, "--nodes", "T"
    printed = pignn(*options, command="simulate", status=3, closures=closures)
    assert "In scenario one, junction B is cut off" in printed
    assert "2 junctions are cut off at some point: A and B." in printed


def test_an_outage_between_report_times_is_a_failure(pignn, reports, tmp_path):
    printed = pignn(write(tmp_path, GAP), "--required-pressure", 20, command="simulate")
    assert "junctions A and B get less water than they ask for between report times" in printed
    assert "5 m³ is not delivered, which is 3.47 % of the demand" in printed  # 500 s of 4 hours, at 10 L/s
    assert (
        "At the report times, the lowest" in printed
        and "--every-step" in printed
        and reports[0].verdict.outcome == "failed"
    )
    printed = pignn(write(tmp_path, GAP), "--required-pressure", 20, "--every-step", command="simulate")
    assert "has no water at the same time" in printed and "--every-step" not in printed


@pytest.mark.parametrize("name", ["Net1", "Net3"])
def test_a_demand_that_is_met_shows_no_shortfall(pignn, reports, name):
    printed = pignn(epyt(name), "--required-pressure", 10, "--duration", 24, command="simulate")
    assert "not delivered" not in printed and reports[0].verdict.outcome == "passed"


def test_a_scenario_is_told_by_its_worst_failure_too(pignn, reports, tmp_path):
    """The tank starts with 41 m of head, so that a customer who needs 50 m is short from the start."""
    printed = pignn(
        write(tmp_path, TOWER), "--required-pressure", 50, command="simulate", demand_factors=factors(2, 0.1)
    )
    assert "junction A gets less water than it asks for on day 1 at 00:00, tank T runs empty" in printed
    assert ", and junction A has no water on day 1 at 02:00." in printed
    columns = reports[0].tables[0].columns
    assert columns["failure"] == ["junction A has no water", "junction A gets less water than it asks for"]
    assert columns["fails from"].seconds == [7200, 0] and columns["milder failure from"].seconds[0] == 0


def test_a_charts_limit_is_within_its_axis(pignn, reports, tmp_path):
    pignn(write(tmp_path, GAP), "--required-pressure", 20, command="simulate")
    plot = draw_chart(reports[0].charts[0], 0, models.DataRange1d()).plot
    assert [list(each.data_source.data[each.glyph.y]) for each in plot.renderers][-1] == [20, 20]


@pytest.mark.parametrize(
    ("command", "options", "outcome", "reason"),
    [
        ("predict", ("--method", "exact"), "passed", "No customer has a negative pressure."),
        ("predict", ("--method", "exact", "--required-pressure", 20), "failed", "Junction B gets less water"),
        ("simulate", ("--required-pressure", 5), "passed", "No customer is below the required pressure of 5 m."),
        ("fireflow", ("--service-pressure", 5), "no verdict", "No required flow was given. The least fire flow"),
        ("fireflow", ("--service-pressure", 5, "--required-flow", 1), "passed", "Every junction studied can give 1"),
        ("fireflow", ("--service-pressure", 5, "--required-flow", 50), "failed", "1 of 3 junctions cannot give 50"),
        ("criticality", ("--service-pressure", 5), "no verdict", "Closures are ranked, and not held to a limit."),
    ],
)
def test_the_verdict_is_a_word_with_its_reason_and_next_steps(pignn, tmp_path, command, options, outcome, reason):
    printed = pignn(write(tmp_path, HILL), *options, command=command)
    stored = json.loads((tmp_path / "out/run.json").read_text())
    assert printed.startswith(f"{outcome.capitalize()}: {reason}")
    assert stored["outcome"] == outcome and stored["verdict"].startswith(reason)
    assert stored["next_steps"] or outcome == "passed"
    assert all(f"  - {step}\n" in printed.partition("What to do next:")[2] for step in stored["next_steps"])


def test_answers_that_have_not_converged_get_no_verdict(pignn):
    printed = pignn(CLEAN, "--no-refine", "--iterations", 1, demands="A,B,C\n1,2,30\n")
    assert printed.startswith("No verdict: The model's own answers") and "Leave out --no-refine" in printed


def test_a_simulation_with_a_start_tells_dates(pignn, tmp_path):
    options = "--required-pressure", 20, "--start", "2024-12-31T22:00"
    printed = pignn(write(tmp_path, TOWER), *options, command="simulate")
    assert "Tank T runs empty on 2025-01-01 at 00:46" in printed and "clocks change" not in printed
    options = "--required-pressure", 20, "--start", "2024-03-31T00:00", "--time-zone", "Europe/London"
    printed = pignn(write(tmp_path, TOWER), *options, command="simulate")
    assert "Tank T runs empty on 2024-03-31 at 02:46" in printed and "the times here keep GMT" in printed


def test_the_same_run_gives_the_same_files(pignn, tmp_path):
    runs = []
    for _ in range(2):
        pignn(write(tmp_path, TOWER), "--required-pressure", 20, command="simulate", drawn=True)
        runs.append({path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()})
    assert runs[0] == runs[1]


@pytest.mark.parametrize(
    ("column", "ranks"),
    [
        ([10.5, None, -2, 9.0, np.nan, np.inf], [2, None, 0, 1, None, 3]),
        (["0.25", "", "1,200", "-3", "0.3", "closed", "4e-05"], [2, None, 4, 0, 3, 5, 1]),
        (["J-10", "j-9", "", "J-100"], [1, 0, None, 2]),
        ([np.True_, None, np.False_], [1, None, 0]),
        (TimeColumn([864000, np.nan, 86400]), [1, None, 0]),
    ],
)
def test_a_column_is_ranked_by_value_and_a_blank_has_no_rank(column, ranks):
    assert table_data(Table("", {"": column}, []), Clock(0))["columns"][0]["ranks"] == ranks


def test_a_chart_of_many_junctions_is_bounded_and_its_band_encloses_every_interval():
    times = np.arange(300) * 900
    values = np.random.default_rng(0).normal(size=(300, 2000))
    traces = IntervalTraces(times, 2000)
    for rows in np.array_split(np.arange(300), 7):
        traces.add(times[rows], values[rows], values[rows] - 1, values[rows] + 2)
    chart = traces.chart("", ("interval", "estimate"), list(map(str, range(2000))), range(2000), first=7)
    band, line = chart.views[0].lines
    points = np.searchsorted(chart.seconds, times)
    assert chart.views[0].element == 7 and len(chart.seconds) * len(chart.views) <= 250_000
    assert (band.values[points] <= values[:, 7] - 0.999).all() and (band.upper[points] >= values[:, 7] + 1.999).all()
    assert line.values.max() == pytest.approx(values[:, 7].max())


def test_the_least_fire_flow_leaves_out_only_those_that_it_names(pignn, reports, tmp_path):
    printed = pignn(
        write(tmp_path, HILL), "--required-flow", 1, "--service-pressure", 20, command="fireflow", drawn=True
    )
    assert "Junction B is already low, and gives no fire flow. Of the others, the least fire flow is" in printed
    assert "at junction C, and their median" in printed and "does not limit the fire flow elsewhere" in printed
    assert reports[0].marks[0] == ("the least fire flow of those not already low", [2])
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert all(f"“{heading}” " in page for heading in ("Past curve", "Lower bound", "Pressure left"))


def test_fireflow_says_that_a_junction_has_no_open_path(pignn, tmp_path):
    shut = write(tmp_path, HILL.replace("2 A B 10 500 130", "2 A B 10 500 130 0 CLOSED"))
    message = pignn(shut, command="fireflow", status=2)
    assert "junction B has no open path to a source" in message and "another time" not in message


@pytest.mark.parametrize(
    ("options", "lost"), [((), "2 LPS"), (("--from-time", 1, "--to-time", 1.5, "--duration", 2), "7.2 m³")]
)
def test_criticality_says_what_is_amiss_with_nothing_closed(pignn, tmp_path, options, lost):
    """With a quarter of the 40 m that it needs, B gets half of its 4 L/s."""
    path = write(tmp_path, HILL.replace("A 10 6", "A 0 6"))
    printed = pignn(path, "--service-pressure", 40, "--pipes", 2, *options, command="criticality")
    assert f"nothing closed, {lost} (20 % of the demand) is not delivered, and junction B is below 40 m" in printed
    assert "Closing pipe 2 loses" in printed and "most critical" not in printed
    assert "nothing closed" not in pignn(path, "--service-pressure", 5, *options, command="criticality")


def test_design_says_when_it_has_tried_every_design(pignn, tmp_path):
    options = write(tmp_path, HILL), "--service-pressure", 5
    printed = pignn(*options, command="design", catalogue="diameter,cost\n100,1\n150,2\n200,3\n")
    assert "All 27 designs were tried, so this is the cheapest." in printed and "largest pipes" not in printed


def test_design_says_before_it_searches_that_the_largest_pipes_fail(pignn, tmp_path, monkeypatch, capsys):
    before = []
    search = least_cost._search
    monkeypatch.setattr(least_cost, "_search", lambda *given: before.append(capsys.readouterr().err) or search(*given))
    options = write(tmp_path, HILL), "--service-pressure", 20
    printed = pignn(*options, command="design", status=3, catalogue="diameter,cost\n100,1\n150,2\n")
    assert "Even the largest pipes miss a limit: on day 1 at 00:00 the pressure is too low at junction B" in before[0]
    assert "All 8 designs were tried." in printed and "In the design that comes nearest" in printed


def test_a_table_of_factors_is_sent_to_simulate(pignn):
    assert "`pignn simulate --demand-factors`" in pignn(CLEAN, "--method", "exact", status=2, demands=factors(1, 2))


def test_long_traces_keep_their_peaks():
    times = np.arange(5000) * 60
    values = np.sin(np.arange(5000) / 300)
    values[1234] = 7
    values[4321] = -9
    traces = Traces(times, 1, 1)
    for part in np.array_split(np.arange(5000), 7):
        traces.add(slice(0, 1), times[part], values[None, part, None])
    line = traces.line(0, 0).values
    assert len(line) == len(traces.seconds) == 2000 and (line.min(), line.max()) == (-9, 7)
    assert abs(traces.seconds[line.argmax()] - times[1234]) < 300


@pytest.mark.parametrize("seed", range(10))
def test_classes_break_at_round_numbers_and_at_the_requirement(seed):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(rng.uniform(-5, 8), rng.uniform(0.3, 3), 500)
    requirement = float(np.quantile(values, rng.uniform(0.1, 0.9)))
    classes = colours.more_is_better(values, requirement, skewed=True)
    assert requirement in classes.breaks and np.all(np.diff(classes.breaks) > 0)
    assert all(float(f"{each:.2e}") == each for each in classes.breaks if each != requirement)
    red, green, blue = np.array([list(bytes.fromhex(classes.colours[i][1:])) for i in classes.of(values)]).T
    assert np.array_equal(red > blue, values < requirement) and (green < np.maximum(red, blue)).all()


def test_each_size_has_its_own_colour():
    sizes = np.arange(1.0, 21)
    classes = colours.each_its_own(sizes[::-1])
    assert classes.of(sizes).tolist() == list(range(20)) and len(set(classes.colours)) == 20


def test_pipes_follow_their_vertices(tmp_path):
    town = read(tmp_path, TOWN)
    assert paths(town, positions(town))[1].tolist() == [[100, 0], [100, 80], [200, 80], [200, 0]]
    unplaced = read(tmp_path, TOWN.replace("[COORDINATES]", "[LABELS]"))
    assert [len(line) for line in paths(unplaced, positions(unplaced))] == [2, 2, 2]
    assert len(np.unique(positions(unplaced).round(6), axis=0)) == 4
