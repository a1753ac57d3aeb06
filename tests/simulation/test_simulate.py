"""`simulate` against EPANET 2.3 run through time on the same file, with the tanks that it overdraws mended."""

import numpy as np
import pytest
import torch
from helpers.operated_town import EFFECTS, ENERGY, LEVELS, TOWN, assert_like_epanet, random_operation, rule
from helpers.support import LOOP, overstrained, read, write

from experiments.through_time import epanet_run
from pignn_lightning import ConvergenceWarning, HydraulicWarning, InputError, Network, simulate
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import open_engine
from pignn_lightning.formats.inp.shipped import epyt_folder
from pignn_lightning.simulation import settings, simulator, stepper


@pytest.mark.parametrize("case", EFFECTS)
@overstrained
def test_each_kind_of_element_control_and_clause(tmp_path, case):
    base, extra, *change = EFFECTS[case]
    text = (base.replace(*change[0]) if change else base) + extra
    _, theirs = assert_like_epanet(tmp_path, text)
    without = epanet_run(write(tmp_path, base))
    assert np.abs(theirs.levels - without.levels).max() > 0.05, "the case changes nothing"


@pytest.mark.parametrize("seed", [*range(80), 138, 201, 313])
@overstrained
def test_random_mixes_of_controls_and_rules(tmp_path, seed):
    """A rule that fights a control magnifies an event's rounding to whole seconds, as in the last three."""
    assert_like_epanet(tmp_path, TOWN + random_operation(np.random.default_rng(seed)))


@pytest.mark.parametrize("path", sorted(epyt_folder().rglob("*.inp")), ids=lambda path: path.stem)
def test_every_epyt_network_with_a_duration(path):
    if path.stem == "Net1broken" or not (network := Network.from_inp(path)).times.duration:
        assert path.stem not in ("Net1", "Net3", "L-TOWN")
        return
    if path.stem == "anytown-exeter":
        with pytest.warns(ConvergenceWarning, match="junction 1 is cut off"):
            assert not simulate(network).converged.any()
        return
    run = simulate(network, quantities=())
    theirs = epanet_run(path)
    assert run.converged.all() and run.times.tolist() == theirs.times
    if path.stem != "Richmond_standard":  # where EPANET does not converge
        np.testing.assert_allclose(run.tank_levels[0], theirs.levels, atol=0.01)
        np.testing.assert_allclose(run.energy[0], theirs.energy, rtol=2e-3, atol=1e-3)


def test_a_tank_by_hand(tmp_path):
    text = "[JUNCTIONS]\nA 0 -10\n[TANKS]\nT 5 1 0 4 4 0\n[PIPES]\np A T 10 100 100\n[TIMES]\nDuration 1\n"
    run = simulate(read(tmp_path, text + "Report Timestep 0:20\nReport Start 0:10\n[OPTIONS]\nUnits LPS\n"))
    assert run.times.tolist() == [600, 1800, 3000]
    np.testing.assert_allclose(run.tank_levels[0, :, 0], 1 + 0.01 * run.times.numpy() / (4 * np.pi), rtol=1e-5)


def test_a_full_tank_takes_no_water_even_where_epanet_rounds_its_level_down(tmp_path):
    run = simulate(read(tmp_path, TOWN.replace("T 40 3 0 6", "T 40 3 0.5 6")), links=["p2"])
    full = run.tank_levels[0, :, 0] == run.tank_levels.amax(dim=1)[0, 0]
    assert full.sum() > 3 and (run.flows[0, full] <= 0).all()


@overstrained
def test_every_input_per_scenario_means_what_the_file_would(tmp_path):
    network, count = read(tmp_path, TOWN + LEVELS), 19  # more than one block

    def varied(own, column, value):
        rows = np.tile(np.array(own, dtype=float), (count, 1))
        rows[-1, column] = value
        return rows

    run = simulate(
        network,
        demand_factors=varied([1, 1, 1, 1], 1, 1.25),
        patterns={"day": varied(network.patterns["day"], 2, 0.3)},
        diameters=varied(network.diameters, 2, 0.125),
        roughness=varied(network.roughness, 0, 90),
        tank_levels=varied([3, 2], 0, 1.5),
        closures={"p6": [np.inf] * (count - 1) + [12600]},
    )
    text = TOWN + LEVELS + "LINK p6 CLOSED AT TIME 3.5\n"
    changes = ("B 5 12", "B 5 15"), ("0.6 1.4", "0.6 0.3"), ("500 150", "500 125"), ("250 120", "250 90")
    for old, new in (*changes, ("T 40 3", "T 40 1.5")):
        text = text.replace(old, new)
    assert_like_epanet(tmp_path, text, run, -1)
    assert_like_epanet(tmp_path, TOWN + LEVELS, run, 17)


@overstrained
def test_a_schedule_or_a_closure_overrides_controls_and_rules(tmp_path):
    network = read(tmp_path, TOWN + LEVELS + rule("SYSTEM TIME > 2", "PUMP U STATUS IS OPEN", ""))
    scheduled = simulate(network, pump_schedules={"U": network.patterns["speed"]})
    assert_like_epanet(tmp_path, TOWN.replace("HEAD lift", "HEAD lift PATTERN speed"), scheduled)
    assert_like_epanet(tmp_path, TOWN + "[STATUS]\nU Closed\n", simulate(network, closures={"U": 0}))


@overstrained
def test_energy_and_its_cost(tmp_path):
    text = TOWN.replace("HEAD lift", "HEAD lift PATTERN speed") + ENERGY + "[OPTIONS]\nSpecific Gravity 1.1\n"
    run, theirs = assert_like_epanet(tmp_path, text)
    np.testing.assert_allclose(run.energy[0], theirs.energy, rtol=1e-4)
    with open_engine(tmp_path / "expected.inp") as engine:
        times, powers = np.array([(time, engine.link_values(en.ENERGY)[7]) for time, _ in engine.steps()]).T
    prices = 0.2 * np.array([1, 3, 2])[times.astype(int) // 10800 % 3]
    expected = (np.diff(times) / 3600 * (powers * prices)[:-1]).sum() + 3 * powers[:-1].max()
    assert float(run.cost[0]) == pytest.approx(expected, rel=1e-4)


@overstrained
def test_the_log_says_which_link_switched_when_and_why(tmp_path):
    events = simulate(Network.from_inp("Net1")).events
    assert events[["time_s", "link", "status", "cause"]].to_numpy().tolist() == [  # as in EPANET's status report
        [12 * 3600 + 32 * 60 + 34, "9", "closed", "control 2"],
        [22 * 3600 + 41 * 60 + 30, "9", "open", "control 1"],
    ]
    events = simulate(read(tmp_path, TOWN + rule("SYSTEM TIME > 5", name="late")), closures={"p6": 70}).events
    found = set(zip(events.link, events.status, events.cause, strict=True))
    assert {("p3", "closed", "rule late"), ("p6", "closed", "closure"), ("p2", "closed", "tank full")} <= found


def test_a_failed_step_is_marked_and_the_other_scenarios_go_on(tmp_path):
    network = read(tmp_path, LOOP + "[TIMES]\nDuration 3\n")
    with pytest.warns(ConvergenceWarning, match="1 of 2 scenarios.*sample 1 at 5400 s: junction C is cut off"):
        run = simulate(network, closures={"P3": 0, "P4": [np.inf, 5400]})
    assert run.converged.tolist() == [[True] * 4, [True, True, False, False]]
    assert run.failures.time_s.tolist() == [5400, 7200, 10800] and run.unsupplied[1, -1].tolist() == [
        False,
        False,
        True,
    ]
    np.testing.assert_allclose(run.flows[:, -1, 0], [0.044, 0.036], atol=1e-7)


def test_controls_that_fight_are_marked(tmp_path):
    text = LOOP + "[CONTROLS]\nLINK P4 CLOSED IF NODE C ABOVE 60\nLINK P4 OPEN IF NODE C BELOW 59\n"
    with pytest.warns(ConvergenceWarning, match="keep switching"):
        assert not simulate(read(tmp_path, text)).converged.any()


def test_negative_pressures_are_warned_of(tmp_path):
    with pytest.warns(HydraulicWarning, match="1 of 2 scenarios have a negative pressure, at junction C"):
        simulate(read(tmp_path, LOOP), demand_factors=[[1, 1, 1], [1, 1, 40]])


def test_choosing_columns_and_pausing_change_no_value(tmp_path, monkeypatch):
    network = read(tmp_path, TOWN + LEVELS + ENERGY)
    factors = np.linspace(0.6, 1.3, 5)[:, None].repeat(4, axis=1)
    whole = simulate(network, demand_factors=factors)
    monkeypatch.setattr(simulator, "_STRETCH_VALUES", 30)
    monkeypatch.setattr(stepper, "_STEPS", 16)
    part = simulate(network, demand_factors=factors, nodes=["T", "C"], links=["U"], progress=True)
    assert (part.node_names, part.link_names) == (["C", "T"], ["U"])
    for quantity in settings.QUANTITIES:
        np.testing.assert_allclose(part.frame(quantity), whole.frame(quantity)[part.columns(quantity)], atol=1e-6)
    torch.testing.assert_close(part.cost, whole.cost)
    assert part.events.equals(whole.events)
    with pytest.raises(InputError, match="did not keep its flows"):
        _ = simulate(network, quantities=["heads"]).flows


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"demand_factors": [1, 2]}, "shape"),
        ({"patterns": {"night": [1]}}, "'night', which is not a pattern"),
        ({"patterns": {"day": [1, np.nan]}}, "finite"),
        ({"pump_schedules": {"p1": [1]}}, "'p1', which is not a pump"),
        ({"pump_schedules": {"U": [-1]}}, "zero or positive"),
        ({"closures": ["p1"]}, "must map IDs"),
        ({"closures": {"p1": np.nan}}, "time in seconds"),
        ({"closures": {"p1": [1, 2]}, "tank_levels": np.ones((3, 2))}, "different numbers"),
        ({"tank_levels": [9, 1]}, "tank T"),
        ({"duration": -1}, "duration"),
        ({"nodes": ["Z"]}, "'Z', which is not a node"),
        ({"quantities": ["age"]}, "no quantity age"),
    ],
)
def test_bad_inputs_are_refused(tmp_path, inputs, cause):
    with pytest.raises(InputError, match=cause):
        simulate(read(tmp_path, TOWN), **inputs)
