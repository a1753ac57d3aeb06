"""Outages, inputs at stated times, results at every step and volumes, against EPANET and by mass balance."""

import io

import numpy as np
import pytest
import torch
from helpers.operated_town import ENERGY, LEVELS, TOWN, assert_like_epanet, random_operation, rule
from helpers.support import read, write

from experiments.through_time import epanet_run
from pignn_lightning import InputError, simulate
from pignn_lightning.formats.inp.engine import open_engine
from pignn_lightning.simulation import simulator, streaming
from pignn_lightning.simulation.scenarios import Scenarios
from pignn_lightning.simulation.settings import Selection, Stepping

HOUR = 3600
NEVER = np.inf
pytestmark = pytest.mark.filterwarnings("ignore::pignn_lightning.HydraulicWarning")

#: A tank that holds 39.27 m³, and a long main that is the only other source
DRAINING = """[JUNCTIONS]
A 0 22
[RESERVOIRS]
R 35
[TANKS]
T 30 2 0 4 5 0
[PIPES]
out T A 100 300 130
main R A 3000 200 130
[TIMES]
Duration 2
[OPTIONS]
Units LPS
Demand Model PDA
Required Pressure 14
"""


def controls(*lines):
    return "[CONTROLS]\n" + "".join(f"LINK {line}\n" for line in lines)


def stream_of(network, stepping, **inputs):
    return streaming.Stream(network, Scenarios.of(network, **inputs), stepping, Selection.of(network))


def volumes(network, start=0, **inputs):
    stream = stream_of(network, Stepping.of(network, volumes_from=start), **inputs)
    list(stream.pieces())
    return stream.volumes()


@pytest.mark.parametrize(("link", "back"), [("p3", "OPEN"), ("U", "OPEN"), ("V", "30")])
def test_outages_end(tmp_path, link, back):
    closures = [[5400, 9 * HOUR], [NEVER, 2 * HOUR]]
    reopenings = [[4 * HOUR, 36900], [NEVER, NEVER]]
    run = simulate(read(tmp_path, TOWN), closures={link: closures}, reopenings={link: reopenings})
    times = {"1:30": "CLOSED", "4": back, "9": "CLOSED", "10:15": back}
    assert_like_epanet(tmp_path, TOWN + controls(*(f"{link} {to} AT TIME {at}" for at, to in times.items())), run, 0)
    assert_like_epanet(tmp_path, TOWN + controls(f"{link} CLOSED AT TIME 2"), run, 1)
    assert run.events.query("cause == 'reopening'").time_s.tolist() == [4 * HOUR, 36900]


@pytest.mark.parametrize(
    "slowing",
    [controls("U 0.9 AT TIME 2"), rule("SYSTEM TIME = 2", "PUMP U SETTING IS 0.9", "")],
    ids=["control", "rule"],
)
def test_after_an_outage_a_link_does_what_it_was_told_meanwhile(tmp_path, slowing):
    run = simulate(read(tmp_path, TOWN + slowing), closures={"U": HOUR}, reopenings={"U": 5 * HOUR})
    assert_like_epanet(tmp_path, TOWN + controls("U CLOSED AT TIME 1", "U 0.9 AT TIME 5"), run)


def test_a_time_control_between_steps_is_not_missed_during_an_outage(tmp_path):
    network = read(tmp_path, TOWN + controls("U CLOSED AT TIME 2:10", "U OPEN AT TIME 7"))
    run = simulate(network, closures={"U": HOUR}, reopenings={"U": 4 * HOUR}, links=["U"])
    assert (run.flows[0, :9, 0] > 0).tolist() == [True, *[False] * 6, True, True]


def test_a_rule_sees_a_closed_pumps_speed_as_zero(tmp_path):
    watching = rule("PUMP U SETTING < 0.5")
    run = simulate(read(tmp_path, TOWN + LEVELS + watching), closures={"U": HOUR})
    assert run.flows[0, 2, 2] == 0
    assert_like_epanet(tmp_path, TOWN + controls("U CLOSED AT TIME 1") + watching, run)


def test_a_schedule_acts_at_its_times_and_the_file_until_then(tmp_path):
    network = read(tmp_path, TOWN + controls("U CLOSED AT TIME 1", "U OPEN AT TIME 5"))
    run = simulate(network, pump_schedules={"U": {7 * HOUR: [0, 0.9], 9000: [1.1, np.nan], 25500: 1.05}})
    first = "U CLOSED AT TIME 1"
    last = "U 1.05 AT TIME 7:05"
    assert_like_epanet(tmp_path, TOWN + controls(first, "U 1.1 AT TIME 2:30", "U 0 AT TIME 7", last), run, 0)
    assert_like_epanet(tmp_path, TOWN + controls(first, "U OPEN AT TIME 5", "U 0.9 AT TIME 7", last), run, 1)


def test_a_period_has_one_number_in_the_file_a_pattern_and_a_schedule(tmp_path):
    late = "[TIMES]\nPattern Start 3\n"
    patterned = TOWN.replace("HEAD lift", "HEAD lift PATTERN speed") + late
    speeds = [1, 0, 0.9, 1.1, 0]
    run = simulate(read(tmp_path, TOWN + late), pump_schedules={"U": speeds})
    assert run.flows[0, 0, 7] == 0
    assert_like_epanet(tmp_path, patterned, run)
    assert_like_epanet(tmp_path, patterned, simulate(read(tmp_path, patterned), patterns={"speed": speeds}))


def test_patterns_and_demand_factors_act_at_their_times(tmp_path):
    """Nothing drains the tank but the two demands, so its level can be worked out by hand."""
    text = "[JUNCTIONS]\nA 0 10 day\nB 0 4\n[TANKS]\nT 5 8 0 9 6 0\n[PIPES]\np T A 10 200 100\nq A B 10 200 100\n"
    network = read(tmp_path, text + "[PATTERNS]\nday 0.5\n[TIMES]\nDuration 1\n[OPTIONS]\nUnits LPS\n")
    run = simulate(
        network,
        patterns={"day": {3000: 2, 700: [1, np.nan]}},
        demand_factors={1000: [[3, np.nan], [np.nan, np.nan]], 2500.0: [np.nan, 0.25]},
        every_step=True,
    )
    assert run.times.tolist() == [[0, 700, 1000, 2500, 3000, 3600], [0, 2500, 3000, 3600, 3600, 3600]]
    litres = np.array([5 * 700 + 10 * 300 + 30 * 2000 + 60 * 600, 5 * 3000 + 20 * 600]) + 4 * 2500 + 1100
    np.testing.assert_allclose(run.tank_levels[:, -1, 0], 8 - litres / 1000 / (9 * np.pi), rtol=1e-5)


def test_demand_factors_may_still_be_keyed_by_junctions_whose_ids_are_numbers(tmp_path):
    text = "[JUNCTIONS]\n1 0 5\n2 0 4\n[RESERVOIRS]\nR 9\n[PIPES]\np R 1 9 90 99\nq 1 2 9 90 99\n[OPTIONS]\nUnits LPS\n"
    run = simulate(read(tmp_path, text), demand_factors={2: 0.5, 1: 2})
    np.testing.assert_allclose(run.demands[0, 0], [0.01, 0.002])


def test_a_price_that_changes_between_steps(tmp_path):
    network = read(tmp_path, TOWN + "[ENERGY]\nGlobal Price 1\nGlobal Pattern price\n")
    run = simulate(network, patterns={"price": {0: 0, 2700: 2}}, duration=HOUR)
    assert float(run.cost) == pytest.approx(2 * float(run.energy) / 4, rel=0.02)


def test_every_step_is_one_of_epanets(tmp_path, monkeypatch):
    network = read(tmp_path, TOWN + LEVELS + ENERGY)
    factors = np.linspace(1, 0.5, 18)[:, None].repeat(4, axis=1)
    monkeypatch.setattr(simulator, "_STRETCH_VALUES", 100)
    run, reported = (simulate(network, demand_factors=factors, every_step=every) for every in (True, False))
    with open_engine(tmp_path / "network.inp") as engine:
        assert run.times[0, : run.row_counts[0]].tolist() == [time for time, _ in engine.steps()]
    assert len(set(run.row_counts.tolist())) > 1 and (run.times[:, -1] == 30 * HOUR).all()
    frame = run.frame("flows")
    assert len(frame) == run.row_counts.sum()
    np.testing.assert_allclose(frame.loc[reported.frame("flows").index], reported.frame("flows"), atol=1e-6)
    torch.testing.assert_close(run.cost, reported.cost)

    monkeypatch.setattr(streaming, "_PIECE_BYTES", 30_000)
    stream = stream_of(network, Stepping.of(network, every_step=True), demand_factors=factors)
    pieces = list(streaming.by_scenario(stream.pieces(), len(reported.times), io.BytesIO()))
    assert len(pieces) > 36
    np.testing.assert_allclose(torch.cat([stream.run_of(piece).flows[0] for piece in pieces]), frame, atol=1e-6)


def test_a_tank_gives_no_more_than_it_holds(tmp_path):
    network = read(tmp_path, DRAINING)
    held = np.pi / 4 * 5**2 * 2
    assert simulate(network, closures={"main": 0}).events.query("link == 'out'").time_s.tolist() == [1785]
    found = volumes(network, closures={"main": 0})
    assert (found.requested - found.delivered).sum() == pytest.approx(119.1, abs=0.05)

    demands = np.linspace(0.6, 3, 40)[:, None]
    given = volumes(network, closures={"main": 0}, demand_factors=demands).delivered
    assert (np.abs(given - held) <= 0.51 * 0.022 * demands).all()  # times are rounded to whole seconds
    assert volumes(network, closures={"main": 0}, tank_levels=[1e-4]).delivered.sum() <= 0.0221


def test_volumes_are_summed_over_steps_and_leave_out_emitters(tmp_path):
    text = DRAINING.replace("A 0 22", "A 0 10").replace("T 30 2 0 4 5", "T 30 1.3 0 3 6")
    found = volumes(read(tmp_path, text + "[TIMES]\nDuration 4\n"), closures={"main": 0})
    assert (found.requested - found.delivered).sum() == pytest.approx(144 - 1.3 * 9 * np.pi, abs=0.02)
    found = volumes(read(tmp_path, text + "[EMITTERS]\nA 0.1\n"), start=1000)
    np.testing.assert_allclose([found.requested[0, 0], found.delivered[0, 0]], 0.01 * 6200)


@pytest.mark.filterwarnings("ignore::pignn_lightning.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(12))
def test_every_tank_keeps_its_mass_balance(tmp_path, seed):
    rng = np.random.default_rng(seed)
    driven = "[OPTIONS]\nDemand Model PDA\nRequired Pressure 30\n" if seed % 2 else ""
    network = read(tmp_path, TOWN + driven + random_operation(rng))
    start = rng.uniform(0, 20 * HOUR, 16)
    run = simulate(
        network,
        demand_factors=rng.uniform(0.3, 2, (16, 4)),
        closures={"U": start},
        reopenings={"U": start + 8 * HOUR},
        every_step=True,
    )
    inflows = run.flows[:, :-1, [1, 3]].numpy()
    areas = np.pi / 4 * np.array([9, 8]) ** 2
    stored = np.diff(run.tank_levels.numpy(), axis=1) * areas
    assert "tank empty" in set(run.events.cause)
    assert (np.abs(stored - inflows * np.diff(run.times.numpy())[..., None]) <= np.abs(inflows) * 1.2 + 1e-3).all()


def test_with_no_duration_energy_is_that_of_a_day(tmp_path):
    run = simulate(read(tmp_path, TOWN + LEVELS + "[TIMES]\nDuration 0\n[ENERGY]\nGlobal Price 0.1\n"))
    assert (round(float(run.peak_power), 2), round(float(run.cost), 2)) == (17.80, 42.73)  # EPANET's energy report
    assert "those of a day" in run.notes[0]


GPV = TOWN.replace("PRV 30", "GPV g") + "[CURVES]\ng 0 0\ng 10 8\n" + LEVELS
TCV = (
    TOWN.replace("PRV 30", "TCV 50")
    + LEVELS
    + rule("SYSTEM TIME < 3", "VALVE V STATUS IS CLOSED", "VALVE V SETTING IS 45")
)
#: A file on which EPANET differs, another on which it gives our result, and a part of the note
DEPARTURES = {
    "disabled": (TOWN + LEVELS + "LINK p3 CLOSED IF NODE B ABOVE 10 DISABLED\n", TOWN + LEVELS, "3 is disabled"),
    "GPV": (GPV + "LINK V CLOSED IF NODE B ABOVE 5\n", GPV + "[STATUS]\nV Closed\n", "general purpose valve"),
    "TCV": (TCV + rule("VALVE V STATUS IS OPEN", name=2), TCV, "status of valve V"),
}


@pytest.mark.parametrize("case", DEPARTURES)
def test_departures_from_epanet_have_a_note(tmp_path, case):
    text, meant, note = DEPARTURES[case]
    run, _ = assert_like_epanet(tmp_path, meant, simulate(read(tmp_path, text)))
    assert any(note in each for each in run.notes)
    assert np.abs(epanet_run(write(tmp_path, text)).levels - run.tank_levels[0].numpy()).max() > 0.05


def test_energy_ends_with_the_duration_and_reports_are_at_their_times(tmp_path):
    network = read(tmp_path, TOWN + LEVELS + "[TIMES]\nDuration 10:20\nReport Start 0:20\n")
    run = simulate(network)
    steps = simulate(network, every_step=True)
    assert run.times.tolist() == list(range(1200, 37201, HOUR))
    kilowatts = -9.8023 * steps.flows[0, :-1, 7] * steps.head_losses[0, :-1, 7] / 0.75
    assert float(run.energy) == pytest.approx(float(kilowatts @ steps.times[0].diff().double()) / HOUR, rel=1e-3)
    assert "ends with the duration" in run.notes[0] and "report start" in run.notes[1]
    assert not simulate(read(tmp_path, TOWN + LEVELS), duration=2 * HOUR).notes


@pytest.mark.parametrize(("options", "relation"), [("", "> 100"), ("[OPTIONS]\nHeadloss D-W\n", "< 0.5")])
def test_a_rule_reads_a_pipes_setting_as_its_roughness(tmp_path, options, relation):
    run, _ = assert_like_epanet(tmp_path, TOWN + LEVELS + options + rule(f"PIPE p1 SETTING {relation}"))
    assert run.flows[0, -1, 2] == 0


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"reopenings": {"p1": 5}}, "'p1', but closures does not close that link"),
        ({"closures": {"p1": 9}, "reopenings": {"p1": 5}}, "reopens before it closes"),
        ({"closures": {"p1": [1, 2]}, "reopenings": {"p1": [3, 4, 5]}}, "different numbers"),
        ({"pump_schedules": {"U": {"noon": 1}}}, "times in seconds; got 'noon'"),
        ({"pump_schedules": {"U": {}}}, "needs a value for at least one time"),
        ({"pump_schedules": {"U": {0: -1}}}, "zero or positive"),
        ({"patterns": {"day": {0: [1, 2], 5: [1, 2, 3]}}}, "different numbers"),
        ({"patterns": {"day": {0: np.inf}}}, "finite"),
        ({"demand_factors": {60: 1.5}}, "a column for each junction"),
    ],
)
def test_bad_outages_and_times_are_refused(tmp_path, inputs, cause):
    with pytest.raises(InputError, match=cause):
        simulate(read(tmp_path, TOWN), **inputs)
