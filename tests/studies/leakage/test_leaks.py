"""`leaks`, on readings that EPANET gives for a town that differs from its file."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers.leaky_town import DAY, HOUR, readings, town_file

from experiments.common import named_file
from experiments.leaking.others import loggers_alone, month
from experiments.leaking.scoring import distance, matches
from experiments.leaking.town import Hole
from experiments.leaks import FIELD, field_case
from pignn_lightning import InputError, Network, leaks
from pignn_lightning.studies.leakage.gauges import Gauges
from pignn_lightning.studies.leakage.kalman import KalmanFilter
from pignn_lightning.studies.leakage.model_errors import ModelErrors
from pignn_lightning.studies.leakage.noise import MeasurementNoise
from pignn_lightning.studies.leakage.periods import PeriodAverager
from pignn_lightning.studies.leakage.search import INTERVAL, find_leaks
from pignn_lightning.studies.leakage.time_profiles import followed
from pignn_lightning.studies.measurements.frames import record_of
from pignn_lightning.studies.measurements.sensing import noise_of
from pignn_lightning.studies.measurements.zones import zones_of

NORMAL = 3 * DAY
BURST = Hole("A22", 0.016, 4 * DAY + 10 * HOUR, 4 * DAY + 10 * HOUR)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    path = town_file(tmp_path_factory.mktemp("leaks") / "town.inp")
    return path, Network.from_inp(path)


@pytest.fixture(scope="module")
def burst(town):
    return readings(town[0], [BURST], 6)


def assert_found(network, found, holes):
    """Every hole, and nothing else."""
    alarms = list(zip(found.leaks["alarm"], found.leaks["pipe"], strict=True))
    pairs = matches(network, holes, alarms)
    assert len(pairs) == len(alarms) == len(holes), found.leaks.to_string()
    return [found.leaks.iloc[pairs[number]] for number in range(len(holes))]


def test_a_burst_gets_its_start_its_size_and_its_place(town, burst):
    (_, network) = town
    (tables, flows) = burst
    found = leaks(network, normal_until=NORMAL, **tables)
    (leak,) = assert_found(network, found, [BURST])
    assert abs(leak["start"] - BURST.start) <= 1.5 * HOUR
    assert BURST.start < leak["alarm"] <= BURST.start + DAY  # by day, it is much like a rise in demand
    assert (leak["kind"], np.isnan(leak["end"])) == ("sudden", True)
    assert leak["flow"] == pytest.approx(flows[-48:].mean(), rel=0.15)
    assert leak["volume"] == pytest.approx(flows.sum() * HOUR / 2, rel=0.2)
    chances = found.candidates["probability"]
    assert BURST.pipe in set(found.candidates["pipe"])
    assert chances[:-1].sum() < 0.9 <= chances.sum()
    assert leak["search_length"] == pytest.approx(200 * leak["search_pipes"])


def test_an_alarm_needs_no_later_reading_and_cannot_come_sooner(town, burst):
    (_, network) = town
    (tables, _) = burst

    def until(time):
        return leaks(network, normal_until=NORMAL, **{name: each.loc[:time] for name, each in tables.items()}).leaks

    whole = until(6 * DAY).iloc[0]
    (cut,) = until(whole["alarm"]).to_dict("records")
    assert (cut["alarm"], cut["pipe_at_alarm"]) == (whole["alarm"], whole["pipe_at_alarm"])
    assert until(whole["alarm"] - 1).empty


def test_gaps_and_a_logger_that_dies_hide_no_leak(town, burst):
    (_, network) = town
    rng = np.random.default_rng(0)
    tables = {name: each.mask(rng.random(each.shape) < 0.2) for name, each in burst[0].items()}
    tables["measured_pressures"].loc[NORMAL + 6 * HOUR :, "J30"] = np.nan
    tables = {name: each[(each.index < 4 * DAY) | (each.index >= 5 * DAY)] for name, each in tables.items()}
    (leak,) = assert_found(network, leaks(network, normal_until=NORMAL, **tables), [BURST])
    assert 5 * DAY <= leak["start"] <= 5 * DAY + 2 * HOUR  # the first readings that show it
    assert leak["kind"] == "sudden"


def test_a_growing_leak_and_a_burst_that_is_repaired_meanwhile(town):
    path, network = town
    holes = [Hole("D34", 0.018, 4 * DAY, 16 * DAY), Hole("A10", 0.018, 11 * DAY, 11 * DAY, 14 * DAY)]
    tables, flows = readings(path, holes, 17, seed=1, step=HOUR)
    found = leaks(network, normal_until=NORMAL, **tables)
    growing, repaired = assert_found(network, found, holes)
    assert (growing["kind"], repaired["kind"]) == ("growing", "sudden")
    assert np.isnan(growing["end"])
    assert abs(repaired["end"] - holes[1].end) <= 4 * HOUR
    assert growing["flow"] == pytest.approx(flows[-24:, 0].mean(), rel=0.2)
    assert found.flows[repaired["leak"]].iloc[-1] == 0


def test_two_leaks_that_begin_together_are_told_apart(town):
    path, network = town
    holes = [Hole(pipe, 0.02, 4 * DAY, 4 * DAY) for pipe in ("A14", "D40")]
    assert_found(network, leaks(network, normal_until=NORMAL, **readings(path, holes, 7)[0]), holes)


def test_a_hot_week_a_drifting_logger_and_a_hydrant_are_no_leaks(town):
    path, network = town
    hydrant = Hole("A32", 0.03, 12 * DAY + HOUR, 12 * DAY + HOUR, 12 * DAY + 2 * HOUR)
    tables, _ = readings(path, [hydrant], 14, hot_week=4 * DAY, step=HOUR)
    pressures = tables["measured_pressures"]
    pressures["J32"] -= 0.1 * np.maximum(pressures.index / DAY - 5, 0)
    found = leaks(network, normal_until=NORMAL, **tables)
    assert found.leaks.empty
    assert found.candidates.empty
    assert set(found.changes["name"]) - {""} == {"J32"}


@pytest.mark.parametrize("measured", [("pressures", "flows", "levels"), ("pressures",)])
def test_a_pump_that_switches_otherwise_than_in_the_file_is_no_leak(tmp_path, measured):
    network = Network.from_inp(town_file(tmp_path / "file.inp", tower=True))
    hole = Hole("A22", 0.025, 5.5 * DAY, 5.5 * DAY)
    tables, _ = readings(town_file(tmp_path / "true.inp", tower=True, pump_between=(2.6, 3.4)), [hole], 7, step=HOUR)
    assert np.count_nonzero(np.diff(tables["measured_flows"]["Pump"].loc[NORMAL : hole.start] > 0)) >= 4
    found = leaks(network, normal_until=NORMAL, **{f"measured_{name}": tables[f"measured_{name}"] for name in measured})
    assert_found(network, found, [hole])
    assert any("pumps and tanks were not measured" in each for each in found.warnings) == (len(measured) == 1)


def test_a_draw_that_was_over_before_it_showed_is_no_running_leak(town):
    path, network = town
    flushing = Hole("A22", 0.016, 4 * DAY + 6 * HOUR, 4 * DAY + 6 * HOUR, 4 * DAY + 15 * HOUR)
    found = leaks(network, normal_until=NORMAL, **readings(path, [flushing], 7)[0])
    assert found.leaks["end"].notna().all()
    assert "fall" not in set(found.changes["change"])


@pytest.mark.parametrize("days", [0.5, np.inf])
def test_what_an_erratic_customer_might_draw_must_last_two_days(tmp_path, days):
    path = town_file(tmp_path / "town.inp", works=True)
    network = Network.from_inp(path)
    hole = Hole("A33", 0.024, 14 * DAY, 14 * DAY, (14 + days) * DAY)
    found = leaks(network, normal_until=13 * DAY, **readings(path, [hole], 18, step=HOUR)[0])
    assert found.evidence.loc[hole.start : hole.start + DAY].max() > 1
    for leak in assert_found(network, found, [hole] if days > 2 else []):
        assert leak["alarm"] - leak["start"] >= 2 * DAY - INTERVAL


def test_readings_that_no_leaks_explain_get_a_warning_and_no_flood_of_alarms():
    """Nothing measures Net3's pumps and tanks here, and the filter loses them."""
    record = loggers_alone(month(named_file("Net3"), 104).record).take(slice(22 * 24))
    found = find_leaks(Network.from_inp("Net3"), record, 14 * DAY)
    assert any("no leaks could explain the readings" in each for each in found.warnings)
    assert len(found.leaks) <= 4


def test_a_gauges_noise_does_not_refill_an_empty_tank(tmp_path):
    network = Network.from_inp(town_file(tmp_path / "town.inp", tower=True))
    levels = [2.5, 2.0, 1.5, 1.0, 0.3, 0.21, 0.25, 0.2, 0.26, 0.3, 0.5, 0.3]  # it is empty at 0.2 m
    index = pd.Index(HOUR * np.arange(len(levels)), name="time_s")
    tables = {"measured_levels": {"Tower": levels}, "measured_flows": {"Pump": 0.03 + 1e-4 * np.arange(len(levels))}}
    record = record_of(network, **{name: pd.DataFrame(each, index) for name, each in tables.items()})
    averager = PeriodAverager(network, record, Gauges.of(network, record), noise_of(record), 3 * HOUR, INTERVAL)
    assert np.flatnonzero(averager.dry).tolist() == [5, 6, 7, 8, 9]


def test_dates_come_back_as_dates(town, burst):
    (_, network) = town
    zero = pd.Timestamp("2024-05-01")
    tables = {name: each.set_axis(zero + pd.to_timedelta(each.index, "s")) for name, each in burst[0].items()}
    found = leaks(network, normal_until="2024-05-04", **tables)
    (leak,) = found.leaks.to_dict("records")
    assert abs(leak["start"] - pd.Timestamp("2024-05-05 10:00")) <= pd.Timedelta(hours=1.5)
    assert leak["end"] is pd.NaT
    assert found.flows.index[-1] == tables["measured_flows"].index[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"normal_until": 2 * HOUR}, "normal part is too short"),
        ({"normal_until": 10 * HOUR}, "needs 12 hours"),
        ({"normal_until": "9d"}, "No readings follow the normal part"),
        ({"normal_until": NORMAL, "pressure_noise": -1}, "pressure_noise must be a positive number"),
    ],
)
def test_bad_arguments_are_named(town, burst, arguments, message):
    with pytest.raises(InputError, match=message):
        leaks(town[1], **arguments, **burst[0])


def test_a_leak_that_others_simulated_is_found():
    if (case := field_case(FIELD[2])) is None:
        pytest.skip("BattLeDIM's tables are not in PIGNN_NETWORK_PATH")
    assert case["distance"] <= 300


def test_the_scoring_counts_one_timely_alarm_for_each_leak(town):
    network = town[1]
    holes = [Hole("A22", 0.01, 100, 100, 200)]
    assert distance(network, "A22", "A24") == pytest.approx(400)
    assert matches(network, holes, [(160, "A22"), (150, "A23")]) == {0: 1}
    assert matches(network, holes, [(99, "A22"), (201, "A22"), (150, "A24")]) == {}


def test_a_hole_of_the_hidden_town_follows_the_orifice_law(burst):
    tables, flows = burst
    pressure = tables["measured_pressures"]["J32"].iloc[-1]  # of a neighbour, which stands a metre or two lower
    assert flows[-1, 0] == pytest.approx(0.75 * np.pi * 0.008**2 * np.sqrt(2 * 9.81 * pressure), rel=0.05)
    assert not flows[: int(BURST.start // (HOUR // 2))].any()


@pytest.mark.parametrize("seed", range(2))
def test_the_innovations_that_a_cause_is_said_to_give_are_those_that_it_gives(town, burst, seed):
    """The filter runs twice about the same states, once with the readings changed."""
    network = town[1]
    record = record_of(network, **burst[0]).take(slice(96))
    gauges = Gauges.of(network, record)
    periods = list(PeriodAverager(network, record, gauges, noise_of(record), DAY, INTERVAL).periods())
    unknowns = ModelErrors(network, gauges, periods, zones_of(network, record).of_junction, INTERVAL)
    kalman = KalmanFilter(unknowns, MeasurementNoise(unknowns, np.zeros(len(gauges), dtype=bool)), periods)

    def run():
        estimate = kalman.start()
        updates = []
        for number in range(len(periods)):
            estimate, update = kalman.step(estimate, number)
            updates.append(update)
        return updates

    run()
    kalman.frozen.update(range(len(periods)))
    effects = np.random.default_rng(seed).normal(size=(len(periods), len(gauges))) * np.where(gauges.is_flow, 1e-3, 0.1)
    said, before, _ = followed(run(), lambda number: effects[number][:, None])
    kalman.periods = [replace(each, readings=each.readings + own) for each, own in zip(periods, effects, strict=True)]
    after = np.concatenate([update.innovations for update in run()])
    assert said[:, 0] == pytest.approx(after - before, abs=0.01)
    assert abs(after - before).max() > 1
