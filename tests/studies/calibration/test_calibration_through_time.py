"""`calibrate` where pumps switch unseen, and where demand strays from the file's patterns. EPANET gives the truths."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers.calibration_problems import problem_of
from helpers.calibration_records import DAY, NET1, ONCE, pressures, rows_of
from helpers.support import LOOP, overstrained, read, write

from experiments.calibration_cases.simulated_truths import ONE_FIT, draw, head_error
from experiments.truth import true_run
from pignn_lightning import Network, calibrate
from pignn_lightning.studies.calibration.method import calibrate_record
from pignn_lightning.studies.calibration.plain_runs import PlainRuns
from pignn_lightning.studies.calibration.predictions import scored_readings
from pignn_lightning.studies.measurements.record import Sensor

RULES = """[RULES]
RULE low
IF TANK 2 LEVEL BELOW 110
THEN PUMP 9 STATUS IS OPEN
RULE high
IF TANK 2 HEAD ABOVE 990
AND PUMP 9 STATUS IS OPEN
THEN PUMP 9 STATUS IS CLOSED
"""


def patterned(factors):
    return f"{LOOP}[PATTERNS]\n" + "".join(f"1 {each}\n" for each in factors)


def timed(truth, **columns):
    return pd.DataFrame(columns, pd.to_timedelta(truth.times, unit="s"))


def test_plain_runs_of_many_fits_are_epanets():
    network = Network.from_inp(NET1)
    sensors = [Sensor.at(network, *each) for each in (("pressure", "32"), ("flow", "110"), ("pressure", "11"))]
    rng = np.random.default_rng(0)
    roughness = network.roughness * rng.uniform(0.7, 1, 13)
    factors = rng.uniform(0.8, 1.3, 9)
    record = true_run(NET1, DAY, 1800, roughness=roughness, demand_factors=factors).record(sensors)
    problem = problem_of(network, record)
    fit = problem.first_fit()
    file = problem.prior.values(fit.terms)
    wrong, right = PlainRuns(problem, fit, record).errors([file, file | {"roughness": roughness, "demand": factors}])
    assert np.abs(right).max() < 1e-3 and np.abs(wrong).max() > 1


@overstrained
def test_the_calibrated_network_switches_when_the_real_one_did():
    """In this case, the values that fit the rows best stop the pump an hour and a half early in a plain run."""
    case = draw("Net3", 12, telemetry=False)
    result = calibrate_record(case.network, case.record, ONE_FIT)
    assert head_error(case, result.network) < head_error(case, case.network) / 8


def test_a_pump_under_rules_is_followed_from_pressures_alone(tmp_path):
    path = write(tmp_path, re.sub(r" LINK 9 .*", "", NET1.read_text()).replace("[RULES]", RULES))
    network = Network.from_inp(path)
    truth = true_run(path, 2 * DAY, 1800, roughness=0.8 * network.roughness, demand_factors=np.full(9, 1.15))
    result = calibrate(network, measured_pressures=pressures(network, truth), **ONCE)
    assert not network.operation.controls and result.errors.rmse["before"] > 2
    assert result.errors.rmse["after"] < 0.1


def test_a_zones_factor_is_that_of_its_volume(tmp_path):
    file = np.repeat([0.4, 1.6], 12)
    real = np.repeat([0.9, 1.5], 12)
    network = read(tmp_path, patterned(file))
    truth = true_run(write(tmp_path, patterned(real)), DAY - 3600, 3600)
    result = calibrate(network, measured_flows=timed(truth, P1=truth.flows[:, 0]), **ONCE)
    zone = rows_of(result, "zone demand").loc["all"]
    volumes = [each.demands_at(truth.times).sum() for each in (result.network, network)]
    assert zone.value == pytest.approx(volumes[0] / volumes[1], rel=1e-4)
    assert zone.low < real.sum() / file.sum() < zone.high < zone.low + 0.1


def test_demand_that_strays_by_chance_makes_no_pattern(tmp_path):
    """The file's hours and the real ones scatter by 25 % about the same level, each in its own way."""
    file, real = map(patterned, np.exp(np.random.default_rng(0).normal(0, 0.25, (2, 96))))
    network = read(tmp_path, file)
    truth = true_run(write(tmp_path, real), 4 * DAY - 3600, 3600)
    heads = timed(truth, **dict(zip("ABC", truth.heads.T, strict=False)))
    result = calibrate(network, measured_heads=heads, measured_flows=timed(truth, P1=truth.flows[:, 0]), **ONCE)
    assert np.log(rows_of(result, "pattern").value).std() < 0.08


def test_an_error_that_all_loggers_share_is_put_down_to_the_datum_of_a_gauge():
    network = Network.from_inp(NET1)
    truth = true_run(NET1, DAY, 3600)
    levels = timed(truth, **{"2": truth.heads[:, -1] - network.elevations[-1] + 1.5})
    statuses = timed(truth, **{"9": (truth.flows[:, -1] > 0).astype(int)})
    tables = {"measured_pressures": pressures(network, truth), "measured_levels": levels, "statuses": statuses}
    result = calibrate(network, **tables, fit_until=2 * DAY, folds=0)
    assert result.sensors.offset.tolist() == pytest.approx([0] * 6 + [1.5], abs=0.2)
    assert result.sensors.sensor[result.sensors.disagrees].tolist() == ["2"]
    assert result.errors.rmse["after, alone"] < 0.15
    assert any("no unseen days test it" in note for note in result.notes)


def test_an_error_that_comes_back_every_day_is_not_averaged_away(tmp_path):
    """Sixteen days with independent errors would make the interval a quarter as wide as one day does."""
    path = write(tmp_path, patterned(1 + 0.5 * np.sin(np.arange(24) * np.pi / 12)))
    truth = true_run(path, 16 * DAY - 3600, 3600)
    rng = np.random.default_rng(0)
    heads = timed(truth, **dict(zip("ABC", truth.heads.T, strict=False)))

    def width(errors):
        result = calibrate(Network.from_inp(path), measured_heads=heads + errors, total_spread=0, throttles=0, **ONCE)
        offsets = rows_of(result, "offset")
        return (offsets.high - offsets.low).mean()

    assert width(np.tile(rng.normal(0, 0.3, (24, 3)), (16, 1))) > 2 * width(rng.normal(0, 0.3, heads.shape))


@overstrained
@pytest.mark.parametrize("seed", [7, 25])
def test_a_noisy_gauge_does_not_spoil_the_scores(seed):
    """In one case a tank stands empty. In the other one stands full, and a level hovers where it switches a pump."""
    case = draw("Net3", seed, telemetry=True)
    categories = tuple(replace(each, base=each.base * case.factors[each.junction]) for each in case.network.categories)
    real = replace(case.network, roughness=case.roughness, categories=categories)
    errors = scored_readings(real, case.record) - case.truth.record(case.record.sensors).readings
    assert (np.abs(errors[:, case.record.positions("pressure")]).max(axis=1) > 0.2).sum() <= 3


def twins(folder, controls="", pattern=(0.5, 1.5)):
    """Two pumps lift water into a loop, and on to a tank that is full at 5 m."""
    text = f"""[JUNCTIONS]\nA 10 0\nB 12 12\nC 15 14\n[RESERVOIRS]\nR 20\n[TANKS]\nT 55 3 0.5 5 12
[PIPES]\nP1 A B 900 250 120\nP2 B C 700 200 120\nP3 A C 1500 150 120\nP4 C T 600 200 120
[PUMPS]\nU1 R A HEAD c\nU2 R A HEAD c\n[CURVES]\nc 25 48\n[PATTERNS]\n1 {" ".join(map(str, np.repeat(pattern, 12)))}
[CONTROLS]\n{controls}\n[OPTIONS]\nUnits LPS\n"""
    network = Network.from_inp(path := write(folder, text))
    return network, true_run(path, 2 * DAY, 900, roughness=0.8 * network.roughness, demand_factors=np.full(3, 1.1))


def test_a_pump_follows_its_metered_twin(tmp_path):
    actions = "OPEN IF NODE T BELOW 2", "CLOSED IF NODE T ABOVE 4"
    network, truth = twins(tmp_path, "\n".join(f"LINK {pump} {each}" for pump in ("U1", "U2") for each in actions))
    result = calibrate(network, measured_flows=timed(truth, U1=truth.flows[:, 4]), **ONCE)
    assert not result.suspects.applied.any()
    assert rows_of(result, "zone demand").value["all"] == pytest.approx(1.1, abs=0.04)


@overstrained
def test_the_loggers_tell_that_a_tank_is_full_though_its_gauge_reads_short(tmp_path):
    network, truth = twins(tmp_path)
    noise = np.random.default_rng(0).normal(0, 0.02, (len(truth.times), 4))
    readings = timed(
        truth, **dict(zip("ABCT", (truth.heads - network.elevations)[:, [0, 1, 2, 4]].T + noise.T, strict=True))
    )
    result = calibrate(network, measured_pressures=readings[[*"ABC"]], measured_levels=readings[["T"]] - 0.06, **ONCE)
    assert (readings["T"] > 4.95).mean() > 0.5
    assert not result.suspects.applied.any() and result.errors.rmse["after"] < 0.15


def test_rows_before_time_zero_are_not_scored():
    network = Network.from_inp(NET1)
    readings = pressures(network, true_run(NET1, DAY, 3600))
    readings = pd.concat([readings[12:24].shift(-1, "D"), readings])
    readings.index += pd.Timestamp("2024-03-14")
    result = calibrate(network, measured_pressures=readings, start="2024-03-14 00:00", **ONCE)
    assert result.errors.readings["after"] == 25 * 6 and any("leave out 12 rows" in note for note in result.notes)


def test_readings_that_start_days_late_are_followed():
    network = Network.from_inp(NET1)
    truth = true_run(NET1, 5 * DAY, 1800, roughness=0.8 * network.roughness, demand_factors=np.full(9, 1.1))
    result = calibrate(network, measured_pressures=pressures(network, truth)[4 * 48 :], **ONCE)
    assert result.errors.rmse["after"] < result.errors.rmse["before"] / 5
