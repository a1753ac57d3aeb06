"""Times given to `simulate` and the studies as time types, and what the studies say of their time."""

import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from helpers.support import FAULTS, read, write

from pignn_lightning import InputError, Network, criticality, design, fireflow, simulate

TOWN = (FAULTS / "town.inp").read_text().replace("[END]", "")
RULE = "[RULES]\nRULE low\nIF JUNCTION D PRESSURE BELOW 5\nTHEN PUMP PU2 STATUS IS OPEN\n"
MINUTES = pd.to_timedelta([15, 90], "min")


@pytest.fixture(scope="module")
def town():
    return Network.from_inp(FAULTS / "town.inp")


def switches(run, link):
    return run.events.query("link == @link and time_s > 0").time_s.tolist()


@pytest.mark.parametrize(
    "schedules",
    [
        {"PU": pd.Series([0, 1.0], MINUTES)},
        pd.DataFrame({"PU": [0, 1.0]}, MINUTES),
        {"PU": pd.DataFrame([[0, 1.0]], columns=MINUTES)},
        {"PU": {np.timedelta64(15, "m"): 0, timedelta(minutes=90): 1}},
    ],
)
def test_schedules_by_timedelta(town, schedules):
    assert switches(simulate(town, pump_schedules=schedules), "PU") == [900, 5400]


@pytest.mark.parametrize("hour", [np.timedelta64(1, "h"), timedelta(hours=1), pd.Timedelta("1h")])
def test_timedeltas_wherever_a_time_is_taken(town, hour):
    run = simulate(town, closures={"p3": [hour, np.inf]}, reopenings={"p3": pd.Series([2 * hour])}, duration=3 * hour)
    assert switches(run, "p3") == [3600, 7200] and run.times[-1] == 10800
    assert fireflow(town, junctions=["B"], time=hour).attrs["time_s"] == 3600
    lost = criticality(town, pipes=["p3"], from_time=hour, to_time=2 * hour, duration=3 * hour)
    pd.testing.assert_frame_equal(lost, criticality(town, pipes=["p3"], from_time=3600, to_time=7200, duration=10800))


def test_demand_factors_by_timedelta(town):
    factors = pd.DataFrame(2.0, pd.to_timedelta(["1h"]), town.junction_names)
    ratios = simulate(town, demand_factors=factors).demands.sum(-1) / simulate(town).demands.sum(-1)
    np.testing.assert_allclose(ratios[0], [1, 2, 2, 2, 2])


@pytest.mark.parametrize(
    "given",
    [
        {"closures": {"p3": np.datetime64("2024-05-01")}},
        {"closures": {"p3": pd.Series(pd.date_range("2024-05-01", periods=2, tz="UTC"))}},
        {"duration": datetime(2024, 5, 1)},
        {"pump_schedules": {"PU": {pd.Timestamp("2024-05-01"): 1}}},
    ],
)
def test_dates_are_refused(town, given):
    with pytest.raises(InputError, match="no calendar"):
        simulate(town, **given)


def test_a_numbered_index_stays_by_period_with_a_warning(town):
    with pytest.warns(UserWarning, match=r"\.to_dict\(\)"):
        run = simulate(town, pump_schedules={"PU": pd.Series([0, 1.0], [900, 5400])})
    assert switches(run, "PU") == [3600, 7200, 10800, 14400]


def test_a_study_at_a_time_of_day(pignn, tmp_path):
    path = write(tmp_path, TOWN + "[TIMES]\nStart ClockTime 5 PM\n[OPTIONS]\nUnits GPM\n")
    pignn(path, "--time", "6:30 PM", "--pipes", "p3", command="criticality")
    facts = json.loads((tmp_path / "out/run.json").read_text())
    assert facts["time_s"] == 5400 and facts["units"]["volume"] == "ft3"


def test_rules_on_pressure_are_noted_at_one_moment(town, tmp_path):
    ruled = read(tmp_path, TOWN + RULE)
    assert "do not respond to the fire" in fireflow(ruled, junctions=["B"]).attrs["notes"][0]
    assert "do not respond to the closure" in criticality(ruled, pipes=["p3"]).attrs["notes"][0]
    assert criticality(ruled, pipes=["p3"], from_time=0).attrs["notes"] == []
    assert fireflow(town, junctions=["B"]).attrs["notes"] == []


def test_a_search_that_is_cut_short_says_so(town):
    sizes = {size: 100 * size for size in np.linspace(0.01, 0.5, 40)}
    assert "still finding its first designs" in design(town, sizes, seconds=0).attrs["notes"][0]
    assert design(town, {0.3: 1, 0.4: 2}, seconds=600).attrs["notes"] == []


def test_a_dated_series_keeps_its_released_meaning_with_a_warning(town):
    with pytest.warns(UserWarning, match="successive pattern periods"):
        dated = simulate(town, patterns={"day": pd.Series([1, 2], pd.date_range("2024-05-01", periods=2, freq="h"))})
    assert dated.flows.equal(simulate(town, patterns={"day": [1, 2]}).flows)
