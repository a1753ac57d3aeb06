"""The steady state of each row of a record is the one that EPANET passed through."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.support import ROOT, epyt, read

from experiments.truth import true_run
from pignn_lightning import Network
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Known, Record, Sensor
from pignn_lightning.studies.measurements.sensing import linearised, modelled
from pignn_lightning.studies.measurements.zones import zones_of

TOWN = ROOT / "docs/samples/town/town.inp"
HOUR = 3600


def gauges(network):
    return [Sensor.at(network, "level", name) for name in network.tank_names]


def meters(network):
    return [Sensor.at(network, "flow", name) for name in network.pump_names]


def head_errors(network, record, truth):
    """[rows]"""
    state = solve_conditions(network, RowInputs.of(network, record).conditions())
    assert state.converged.all()
    return np.abs(state.heads.numpy() - truth.heads[np.searchsorted(truth.times, record.times)]).max(axis=1)


def known_demands(truth):
    return {"demands": Known(np.arange(truth.demands.shape[1]), truth.demands)}


@pytest.mark.parametrize("name", ["Net1", "Net3", "L-TOWN"])
@pytest.mark.parametrize("first", [0, 7])
def test_with_nothing_measured_the_file_runs_through_time(name, first):
    network = Network.from_inp(name)
    truth = true_run(epyt(name), 30 * HOUR, HOUR)
    assert head_errors(network, truth.record([]).take(slice(first, None)), truth).max() < 0.01


@pytest.mark.parametrize("path", [TOWN, epyt("Net3")], ids=["town", "Net3"])
def test_known_demands_drive_the_run(path):
    network = Network.from_inp(path)
    truth = true_run(path, 48 * HOUR, HOUR, demand_factors=np.full(network.junction_count, 1.15))
    assert head_errors(network, truth.record([]), truth).max() > 0.5
    assert head_errors(network, replace(truth.record([]), known=known_demands(truth)), truth).max() < 0.01


@pytest.mark.parametrize("first", [0, 5])
def test_measured_levels_and_flows_overrule_the_file_and_the_run_bridges_their_gaps(first):
    def by_hand(engine, time):
        if time == 0:
            en.setnodevalue(engine.handle, 13, en.TANKLEVEL, 4.2)
        if time == 9 * HOUR:
            en.setlinkvalue(engine.handle, 14, en.STATUS, en.CLOSED)

    network = Network.from_inp(TOWN)
    truth = true_run(TOWN, 48 * HOUR, HOUR // 2, before_step=by_hand)
    assert head_errors(network, truth.record([]), truth).max() > 1
    record = truth.record(gauges(network) + meters(network)).take(slice(first, None))
    record.readings[25:50] = record.readings[60:63, 0] = record.readings[-4:, 1] = np.nan
    assert head_errors(network, record, truth).max() < 0.01


def test_the_controls_follow_the_measured_level():
    network = Network.from_inp(TOWN)
    truth = true_run(TOWN, 96 * HOUR, HOUR // 4, demand_factors=np.full(network.junction_count, 0.85))
    running = truth.flows[:, -1] > 0

    def wrong(sensors):
        return (RowInputs.of(network, truth.record(sensors)).conditions().statuses[:, -1].numpy() != running).mean()

    assert wrong(gauges(network)) < 0.02 and wrong([]) > 0.2


def test_no_row_depends_on_a_later_one():
    network = Network.from_inp("Net3")
    truth = true_run(epyt("Net3"), 48 * HOUR, HOUR, demand_factors=np.full(network.junction_count, 0.9))
    record = truth.record(gauges(network)[:2])
    record.readings[np.random.default_rng(0).random(record.readings.shape) < 0.3] = np.nan
    whole, part = (RowInputs.of(network, each).conditions(slice(30)) for each in (record, record.take(slice(30))))
    for (name, values), (_, others) in zip(whole.items(), part.items(), strict=True):
        np.testing.assert_allclose(values, others, atol=1e-9, err_msg=name)


def test_samples_have_their_own_levels_and_extra_demands():
    network = Network.from_inp(TOWN)
    record = Record(
        tuple(gauges(network)),
        np.array([[2.0], [4.9], [np.nan]]),
        known={"demands": Known(np.array([1]), np.array([[0.005], [np.nan], [0.0]]))},
        extra_demands=Known(np.array([1]), np.array([[0.01], [0.02], [0.0]])),
    )
    inputs = RowInputs.of(network, record)
    conditions = inputs.conditions()
    assert conditions.tank_levels[:, 0].tolist() == pytest.approx([2.0, 4.9, 3.5])
    assert conditions.statuses[:, -1].tolist() == [1, 0, 1]
    assert conditions.demands[:, 1].tolist() == pytest.approx([0.015, 0.021, 0.0])
    assert inputs.free_demands()[:, 1].tolist() == pytest.approx([0, 0.001, 0])


def test_a_tank_that_the_run_empties_goes_on_supplying_its_customers():
    network = Network.from_inp(TOWN)
    inputs = RowInputs.of(network, Record(tuple(meters(network)), np.zeros((24, 1)), HOUR * np.arange(24)))
    state = solve_conditions(network, inputs.conditions())
    assert state.converged.all() and not state.unsupplied.any() and not state.flows[:, -1].any()
    assert "was empty" in inputs.notes[-1]


def test_the_only_pump_of_a_zone_runs_however_little_it_delivers(tmp_path):
    text = "[JUNCTIONS]\nA 0 0.1\n[RESERVOIRS]\nR 0\n[PUMPS]\nU R A HEAD c\n[CURVES]\nc 30 30\n[OPTIONS]\nUNITS LPS\n"
    network = read(tmp_path, text)
    conditions = RowInputs.of(network, Record(tuple(meters(network)), np.array([[1e-4]]))).conditions()
    assert solve_conditions(network, conditions).heads[0, 0].item() == pytest.approx(40, abs=0.01)


def test_the_meters_of_a_zone_sum_to_its_demand():
    network = Network.from_inp("L-TOWN")
    truth = true_run(epyt("L-TOWN"), 6 * HOUR, HOUR)
    record = truth.record(Sensor.at(network, "flow", name) for name in ("p227", "p235", "PUMP_1"))
    record.readings[2, 0] = np.nan
    zones = zones_of(network, record)
    inflows = zones.inflows(record.readings)
    totals = zones.totals(truth.demands)
    largest = np.bincount(zones.of_junction).argmax()
    assert zones.metered[largest] and np.isnan(inflows[2, largest]) and not zones.metered.all()
    np.testing.assert_allclose(np.where(np.isnan(inflows), totals, inflows), totals, atol=1e-6)


def test_derivatives_are_in_the_order_of_the_sensors():
    network = Network.from_inp(TOWN)
    places = ("flow", "P5"), ("pressure", "Hill2"), ("flow", "Pump"), ("head", "Mill")
    sensors = [Sensor.at(network, *place) for place in places]
    conditions = Conditions.of(network)
    _, readings, found = linearised(network, conditions, sensors, ["demands"])
    more = conditions.demands.clone()
    more[0, 6] += 1e-7
    moved = modelled(sensors, solve_conditions(network, replace(conditions, demands=more)))
    np.testing.assert_allclose(found["demands"][:, :, 6], (moved - readings) / 1e-7, rtol=1e-3)
