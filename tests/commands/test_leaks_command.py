"""`pignn leaks`"""

import json

import pandas as pd
import pytest
from helpers.leaky_town import DAY, HOUR, readings, town_file

from experiments.leaking.scoring import distance
from experiments.leaking.town import Hole
from pignn_lightning import Network

GPM = 6.30902e-5
PSI = 0.3048 / 0.4333
FOOT = 0.3048


def test_it_writes_in_the_units_of_the_file_and_with_the_dates_of_the_tables(pignn, tmp_path, reports):
    path = town_file(tmp_path / "town.inp", customary=True)
    tables, flows = readings(path, [Hole("D21", 0.02, 2 * DAY, 2 * DAY, 4 * DAY)], 6, step=HOUR)
    dates = pd.date_range("2024-05-01", periods=6 * 24, freq="h", name="time")
    contents = {
        name: (each / unit).set_axis(dates).to_csv()
        for (name, each), unit in zip(tables.items(), (PSI, GPM), strict=True)
    }
    printed = pignn(
        path, "--normal-until", "2024-05-02 12:00", "--demand-model", "pda", command="leaks", drawn=True, **contents
    )
    (leak,) = pd.read_csv(tmp_path / "out" / "leaks.csv", parse_dates=["start", "end"]).to_dict("records")
    assert distance(Network.from_inp(path), leak["pipe"], "D21") <= 300
    assert leak["flow"] == pytest.approx(flows[3 * 24 : 4 * 24].mean() / GPM, rel=0.15)
    assert leak["search_length"] == pytest.approx(leak["search_pipes"] * 200 / FOOT)
    assert abs(leak["start"] - pd.Timestamp("2024-05-03")) <= pd.Timedelta(hours=2)
    assert abs(leak["end"] - pd.Timestamp("2024-05-05")) <= pd.Timedelta(hours=4)
    assert f"A leak was found near pipe {leak['pipe']}, and it has stopped." in printed
    assert len(pd.read_csv(tmp_path / "out" / "candidates.csv")) == leak["search_pipes"]
    assert reports[0].charts[0].title.startswith("Flow of leaks (GPM)")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_none_found_is_an_answer(pignn, tmp_path, suffix):
    path = town_file(tmp_path / "town.inp")
    contents = {name: each.to_csv() for name, each in readings(path, [], 2, step=HOUR)[0].items()}
    options = "--normal-until", "1d", "--units", "si", "--format", suffix
    printed = pignn(path, *options, command="leaks", drawn=suffix == "csv", **contents)
    assert "No new leak was found." in printed
    assert "In half of the pipes, a sudden leak of about" in printed
    found = getattr(pd, f"read_{suffix}")(tmp_path / "out" / f"leaks.{suffix}")
    assert found.empty
    assert {"pipe", "start", "flow"} <= set(found)
    assert json.loads((tmp_path / "out" / "run.json").read_text())["leaks"] == 0


@pytest.mark.parametrize(("until", "outcome"), [("1d", "passed"), ("46h", "no verdict")])
def test_a_search_with_a_warning_does_not_pass(pignn, tmp_path, reports, until, outcome):
    path = town_file(tmp_path / "town.inp")
    contents = {name: each.to_csv() for name, each in readings(path, [], 2, step=HOUR)[0].items()}
    pignn(path, "--normal-until", until, "--units", "si", command="leaks", **contents)
    assert reports[0].verdict.outcome == outcome
    assert any("would have shown" in fact for fact in reports[0].facts) == (outcome == "passed")
    assert ("Too few readings follow" in reports[0].verdict.reason) == (outcome == "no verdict")


@pytest.mark.parametrize(
    ("until", "contents", "message"),
    [
        ("1d", {"measured_pressures": "sample,J11\na,40\nb,41\n"}, "needs readings with times"),
        ("2024-05-01", {"measured_pressures": "hours,J11\n0,40\n1,41\n"}, "Give --start"),
        ("soon", {"measured_pressures": "hours,J11\n0,40\n1,41\n"}, "--normal-until"),
        (
            "20h",
            {"measured_levels": "hours,Tower\n" + "".join(f"{i},{2 + i / 50}\n" for i in range(30))},
            "levels alone",
        ),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(pignn, tmp_path, until, contents, message):
    path = town_file(tmp_path / "town.inp", tower=True)
    assert message in pignn(path, "--normal-until", until, command="leaks", status=2, **contents)
    assert not (tmp_path / "out").exists()
