"""Every kind of page, opened from its file in one real browser."""

import json
import shutil
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import sensor_runs
from helpers.browser import NARROW, PAPER, WIDE, chromium
from helpers.odd_town import ODD, TOWN
from helpers.support import ROOT, TINY, read, run, write
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select

from pignn_lightning import predict
from pignn_lightning.evaluation.benchmark import suite
from pignn_lightning.reports import colours, page
from pignn_lightning.reports.content import Chart, Colouring, Line, Report, Table, Verdict, View

#: A network whose clock starts at midnight, and EPANET's readings on it from 06:00 on 1 May 2024.
RECORD = Path(__file__).with_name("start-time")
LOGGED = "--measurements log.csv --sensors tags.csv --start 2024-05-01T06:00"
COMMANDS = {
    "predict": "predict n.inp --method exact --demands cases.csv",
    "simulate": "simulate n.inp --start 2024-05-01T06:00",
    "fireflow": "fireflow n.inp --required-flow 20",
    "criticality": "criticality n.inp",
    "design": "design n.inp --catalogue sizes.csv --pipes GI --time 0",
    "calibrate": f"calibrate n.inp {LOGGED} --folds 0 --no-test-days",
    "estimate": f"estimate n.inp {LOGGED}",
    "estimate --faults": f"estimate n.inp {LOGGED.replace('log.csv', 'short.csv')} --faults",
    "estimate --weights": f"estimate town.inp --weights town.safetensors {LOGGED.replace('.csv', '-town.csv')}",
    "leaks": "leaks samples/town.inp --measurements samples/log.csv --sensors samples/tags.csv --start 2024-05-01 "
    "--normal-until 4d",
}

_CHART = """
const section = document.querySelectorAll(".chart")[arguments[0]]
const view = Bokeh.index.get_one_by_id(section.querySelector(".plot > div").id), plot = view.model
const axis = plot.below[0], {start, end} = plot.x_range
const ticks = axis.ticker.get_ticks(start, end, plot.x_range, 0).major
const columns = plot.renderers.map(each => each.data_source.data[each.glyph.y.field])
const drawn = columns.slice(1).map(column => [...column].filter(Number.isFinite))
return {
  chosen: section.querySelector("select").value,
  hours: [start, end],
  sight: [plot.y_range.start, plot.y_range.end],
  labels: axis.formatter.doFormat([start, ...ticks], {loc: 0}),
  lines: drawn.filter(values => values.length),
}
"""
_ON_MAP = """
const view = Bokeh.index.roots.find(each => each.model.match_aspect), box = view.canvas_view.el.getBoundingClientRect()
return [box.left + view.frame.x_scale.compute(arguments[0]), box.top + view.frame.y_scale.compute(arguments[1])]
"""
#: For each plot, this says whether its copy for the paper is shown and has any ink that is not grey.
_PRINTED = """
return [...document.querySelectorAll(".plot")].map(plot => {
  const copy = plot.querySelector(":scope > canvas")
  const {data} = copy.getContext("2d").getImageData(0, 0, copy.width, copy.height)
  return copy.checkVisibility() && data.some((red, at) => at % 4 === 0 && Math.abs(red - data[at + 2]) > 10)
})
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write(folder, (RECORD / "n.inp").read_text(), "n.inp")
    write(folder, "case,I\nlow,1\nhigh,40\n", "cases.csv")
    write(folder, "diameter,cost\n80,1\n150,2\n", "sizes.csv")
    tables = {
        quantity: pd.read_csv(RECORD / f"{name}.csv", index_col=0)
        for name, quantity in (("p", "pressure"), ("q", "flow"), ("l", "level"))
    }
    log = pd.concat(tables.values(), axis=1).add_prefix("TAG_")
    log.to_csv(folder / "log.csv")
    log[:3].to_csv(folder / "short.csv")
    tags = [f"TAG_{element},{element},{quantity}\n" for quantity, table in tables.items() for element in table]
    write(folder, "tag,element,quantity\n" + "".join(tags), "tags.csv")
    shutil.copytree(ROOT / "docs/samples/town", folder / "samples")
    write(folder, sensor_runs.TOWN.read_text(), "town.inp")
    (folder / "town.safetensors").write_bytes((ROOT / "tests/stored/sensors-1.safetensors").read_bytes())
    write(folder, "time,TAG_B,TAG_D\n2024-05-01 06:00,41.6,42.4\n2024-05-01 07:00,41.0,41.5\n", "log-town.csv")
    write(folder, "tag,element,quantity\nTAG_B,B,pressure\nTAG_D,D,pressure\n", "tags-town.csv")
    return folder


def charts_in(browser):
    """Wait until each chart's axis of values has been fitted to its lines, and describe them all."""

    def fitted():
        charts = [browser.run(_CHART, number) for number in range(len(browser.find(".chart")))]
        values = [(chart["sight"], np.concatenate(chart["lines"])) for chart in charts]
        return all(low is not None and low <= each.min() <= each.max() <= high for (low, high), each in values) and [
            charts
        ]

    return browser.until(fitted)[0]


def search(browser, text):
    (box,) = browser.find("#search")
    box.clear()
    box.send_keys(text, Keys.ENTER)


def assert_all_can_be_read(browser):
    """On paper and in a narrow window, with nothing fetched and no error."""
    browser.run("window.dispatchEvent(new Event('beforeprint'))")
    browser.set_view(PAPER, "print")
    assert browser.cut_off() == [] and all(browser.run(_PRINTED))
    browser.set_view(NARROW)
    browser.until(lambda: browser.cut_off() == [])
    assert browser.errors() == [] and browser.run("return performance.getEntriesByType('resource').length") == 0


@pytest.mark.parametrize("kind", COMMANDS)
def test_the_page_of_each_command(browser, inputs, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(inputs)
    assert predict.main([*COMMANDS[kind].split(), "--output", str(tmp_path)]) in (0, 3)
    stored = json.loads((tmp_path / "run.json").read_text())
    browser.open(tmp_path / "report.html")
    assert browser.texts(".verdict") == [f"{stored['outcome'].capitalize()} {stored['verdict']}"]
    assert browser.texts("#next li") == stored["next_steps"]
    assert browser.find("tbody") and not browser.find("tbody:empty")
    charts = charts_in(browser)
    if "--start" in COMMANDS[kind]:
        assert charts and stored["next_steps"] and len(browser.find("#facts li")) <= 8
        assert all(label.startswith("2024-05-0") for chart in charts for label in chart["labels"])
        assert kind == "leaks" or charts[0]["labels"][0] == "2024-05-01\n06:00"
    if "--sensors" in COMMANDS[kind]:
        tag, junction = ("PT_MILL", "Mill") if kind == "leaks" else ("TAG_D", "D")
        search(browser, tag.lower())
        assert browser.texts("#selected") == [f"Selected: {tag}, at junction {junction}"]
        assert tag in browser.texts("tr.selected td")
    if kind.startswith("estimate"):
        search(browser, "C")  # It has no logger.
        (chart,) = (each for each in charts_in(browser) if "C" in each["chosen"].replace(":", " ").split())
        band, line = chart["lines"]
        pressures = pd.read_csv(tmp_path / "pressures.csv")["C"].to_numpy()
        reach = 1.96 * pd.read_csv(tmp_path / "heads_sd.csv")["C"].to_numpy()
        assert line == pytest.approx(pressures, abs=1e-3)
        assert band == pytest.approx([*(pressures - reach), *(pressures + reach)[::-1]], abs=0.05 * reach.max())
    assert_all_can_be_read(browser)


def assert_a_training_page(browser, path):
    browser.open(path)
    assert browser.find(".better, .worse") and browser.find("td")
    assert browser.run("return document.images.length && [...document.images].every(each => each.naturalWidth > 100)")
    assert_all_can_be_read(browser)
    heading = "return getComputedStyle(document.querySelector('.stacks td:nth-child(2)'), '::before').content"
    assert browser.texts(".stacks th")[1] in browser.run(heading)


def test_the_pages_of_a_training_run_and_of_the_benchmark(browser, tmp_path, monkeypatch):
    small = replace(suite.FORWARD, scored=("Hanoi",), beyond_pipes=(), shifts=suite.FORWARD.shifts[:1], samples=2)
    monkeypatch.setitem(suite.SUITES, "forward", small)
    run("train", tmp_path, *TINY, "trainer.max_epochs=1", "benchmark=forward", drawn=True)
    assert_a_training_page(browser, tmp_path / "report.html")
    assert_a_training_page(browser, tmp_path / "benchmark/report.html")


def test_the_page_of_the_sensors_task(browser, tmp_path):
    with sensor_runs.quick_runs(drawn=True):
        sensor_runs.train(tmp_path, "trainer.max_epochs=1", drawn=True)
    assert_a_training_page(browser, tmp_path / "report.html")


def test_search_and_selection(browser, pignn, tmp_path):
    def selected():
        return browser.texts("#selected")[0].removeprefix("Selected: ")

    def click_at(x, y):
        """The map takes the longer side of the file's coordinates to a million."""
        actions = ActionChains(browser.driver, duration=0)
        place = browser.run(_ON_MAP, x * 1e6 / 300, y * 1e6 / 300)
        actions.w3c_actions.pointer_action.move_to_location(*map(round, place))
        actions.click().perform()

    def selected_rows():
        return browser.texts("tr.selected td:first-child", junctions)

    pignn(write(tmp_path, TOWN), command="simulate", drawn=True, demand_factors=f"scenario,factor\n{ODD},1\nb,2\n")
    browser.open(tmp_path / "out/report.html")
    junctions = browser.find(".table")[1]
    assert f"at junction {ODD} in scenario b" in browser.texts("#facts")[0]
    assert f"scenario {ODD}" in browser.texts(".keys")[0]

    click_at(300, 0)
    browser.until(lambda: selected_rows() == [ODD])
    browser.until(lambda: any(f"junction {ODD}: " in tip for tip in browser.texts(".bk-tooltip-row-value")))
    click_at(150, 80)  # The pipe runs there only if it follows its vertices.
    browser.until(lambda: selected() == "pipe bent" and selected_rows() == [])

    next(cell for cell in browser.find("td:first-child", junctions) if cell.text == "007").click()
    assert selected() == "junction 007"

    (box,) = browser.find("#search")
    box.send_keys("7")
    assert browser.texts("#matches button") == ["junction 7", "pipe 7", "junction 007"]
    box.send_keys(Keys.ENTER)
    assert selected() == "junction 7" and selected_rows() == ["7"]
    box.send_keys("?")
    assert "Nothing has such an ID" in browser.texts("#matches")[0]

    ActionChains(browser.driver, duration=0).move_to_element(browser.find(".chart .plot")[0]).perform()
    browser.until(lambda: any(f"scenario {ODD}" in tip for tip in browser.texts(".bk-tooltip-row-label")))
    assert browser.find("b") == [] and browser.errors() == []


def test_a_dated_record_is_zoomed_sorted_searched_and_come_back_to(browser, tmp_path):
    """Logger PT-1 reads about 50 m, and PT-2 about 5 m at every other hour. PT-3 stops after three hours."""
    hours = np.arange(25)
    views = [
        View("PT-1", [Line(50.0 + hours / 100)], 0),
        View("PT-2", [Line(np.where(hours % 2, np.nan, 5.0 + hours / 100))], 1),
        View("PT-3", [Line(np.where(hours < 3, 20.0, np.nan))], 2),
    ]
    errors = [10.5, None, 9.0, -2.0, *range(11, 157)]
    names = [f"PT-{number}" for number in range(150, 0, -1)]
    report = Report(
        title="Loggers",
        verdict=Verdict("no verdict", "Nothing was asked."),
        facts=[],
        warnings=["Nothing was asked. So ask.", "The clock is slow."],
        colouring=Colouring("", [0], np.ones(1), colours.harm(np.ones(1))),
        tables=[Table("Sensors", {"sensor": names, "error": errors}, [[]] * 147 + [[2], [1], [0]])],
        charts=[Chart("pressure", 3600 * hours, ["measured"], views)],
        start=datetime(2024, 2, 28, 18),
        tags={view.name: view.element for view in views},
    )
    page.write(report, read(tmp_path, TOWN), tmp_path / "report.html")
    browser.open(tmp_path / "report.html", WIDE)
    assert browser.texts("#facts li") == ["Warning: The clock is slow."]
    (plot,) = browser.find(".chart .plot")
    (chart,) = charts_in(browser)
    assert chart["labels"][0] == "2024-02-28\n18:00" and "2024-02-29\n00:00" in chart["labels"]

    def point(across):
        return ActionChains(browser.driver, duration=0).move_to_element_with_offset(plot, across, 0)

    def choose(name):
        Select(browser.find("select")[0]).select_by_visible_text(name)
        return charts_in(browser)[0]

    point(10).perform()
    browser.until(lambda: browser.texts(".bk-tooltip-row-value") == ["2024-02-29 06:00", "50.12"])
    point(-100).click_and_hold().move_by_offset(100, 0).move_by_offset(100, 0).release().perform()
    browser.until(lambda: np.ptp(browser.run(_CHART, 0)["hours"]) < 6)
    chart = choose("PT-2")
    assert np.ptp(chart["hours"]) < 6 and chart["sight"][1] < 6
    assert chart["lines"] == [pytest.approx(5 + hours[::2] / 100)] * 2  # Each reading is a dot too.
    choose("PT-3")
    browser.until(lambda: browser.run(_CHART, 0)["hours"] == [18, 42])

    browser.driver.get("about:blank")
    browser.driver.back()
    browser.wait_for_page()
    (chart,) = charts_in(browser)
    assert chart["lines"][0][0] == {"PT-1": 50, "PT-3": 20}[chart["chosen"]]

    search(browser, "pt-2")
    assert browser.texts("#selected") == ["Selected: PT-2, at junction 7"]
    assert browser.texts("tr.selected td") == ["PT-2", "155"] and charts_in(browser)[0]["chosen"] == "PT-2"
    assert browser.texts(".pager span") == ["Rows 101 to 150 of 150"]
    search(browser, "PT-150")  # It has a row, but no place.
    assert browser.texts("#selected") == ["Selected: sensor PT-150"] and browser.texts("tr.selected td")[1] == "10.5"

    for first, last in ((["-2", "9", "10.5"], ["156", ""]), (["156", "155", "154"], ["-2", ""])):
        browser.find("th")[1].click()
        assert browser.texts("td:last-child")[:3] == first
        browser.find(".pager button")[1].click()
        assert browser.texts("td:last-child")[-2:] == last
    browser.run("window.dispatchEvent(new Event('beforeprint'))")
    assert len(browser.find("tbody tr")) == 150 and browser.errors() == []
    assert browser.texts(".pager:not([hidden]) :not([hidden])") == ["150 rows in all"]
