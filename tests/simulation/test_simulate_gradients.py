"""Gradients through time, against central differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.operated_town import ENERGY, LEVELS, TOWN, random_operation, rule
from helpers.support import LOOP, overstrained, read

from pignn_lightning import ConvergenceWarning, Network, simulate
from pignn_lightning.network.elements import Leak
from pignn_lightning.simulation import stepper


def assert_gradients(network, inputs, step=1e-5, rtol=2e-3, timed=(), **options):
    """Along a random direction of each input. A key `a.b` is the entry b of the mapping a.

    `timed` gives, for some keys, the times at which the input's rows act.
    """
    rng = np.random.default_rng(0)
    inputs = {name: torch.tensor(np.atleast_2d(value), dtype=torch.float64) for name, value in inputs.items()}

    def outcomes(values):
        given = {}
        for key, value in values.items():
            name, _, entry = key.partition(".")
            value = dict(zip(timed[key], value, strict=True)) if key in timed else value
            given[name] = given.get(name, {}) | {entry: value} if entry else value
        run = simulate(network, **given, **options, tolerance=1e-10)
        weights = torch.linspace(0.5, 1.5, run.times.shape[-1])[:, None]
        parts = run.tank_levels[:, -1], run.pressures * weights, run.lowest_pressure, run.energy, run.cost
        parts += (100 * run.flows * weights, 100 * run.demands * weights, run.times.double() / 3600)
        return run, torch.stack([part.sum() for part in parts])

    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    run, totals = outcomes(leaves)
    gradients = [
        torch.autograd.grad(each, list(leaves.values()), retain_graph=True, materialize_grads=True) for each in totals
    ]
    for number, (name, value) in enumerate(inputs.items()):
        move = step * value * torch.tensor(rng.uniform(0.3, 1, value.shape))
        difference = (outcomes(inputs | {name: value + move})[1] - outcomes(inputs | {name: value - move})[1]) / 2
        assert difference.abs().max() > 1e-3 * step, name
        slopes = torch.stack([(each[number] * move).sum() for each in gradients])
        np.testing.assert_allclose(slopes, difference, rtol=rtol, atol=1e-3 * step, err_msg=name)
    return run


def usual_inputs(network):
    return {
        "demand_factors": np.ones(network.junction_count) * [[1], [0.93]],
        **{name: getattr(network, name) for name in ("diameters", "roughness", "tank_levels")},
        "patterns.1": network.patterns["1"],
    }


@pytest.mark.parametrize("name", ["Net1", "Net3"])
def test_across_a_pump_switch(name):
    network = Network.from_inp(name)
    events = assert_gradients(network, usual_inputs(network), whole_seconds=False).events
    assert (events.link.isin(network.pump_names) & (events.time_s % 3600 > 0)).any()


def test_in_whole_seconds_a_step_must_move_the_switch_by_many():
    assert_gradients(Network.from_inp("Net1"), {"demand_factors": np.ones(9)}, step=3e-3, rtol=0.03)


@overstrained
def test_through_full_tanks_volume_curves_rules_schedules_and_prices(tmp_path):
    text = TOWN.replace("6 9 0", "6 9 0 v").replace("Main 44", "Main 44 tide") + "[CURVES]\nv 0 0\nv 2 40\nv 7 400\n"
    network = read(tmp_path, text + ENERGY + rule("TANK S LEVEL > 5", otherwise="") + "[EMITTERS]\nC 0.1\n")
    inputs = {f"patterns.{name}": network.patterns[name] for name in ("day", "tide", "price")}
    inputs |= {"pump_schedules.U": [1.1, 1.15, 0.97, 1.05], "tank_levels": [3, 2]}
    assert "tank full" in set(assert_gradients(network, inputs, whole_seconds=False).events.cause)


def test_asking_for_gradients_changes_no_value(tmp_path):
    network = read(tmp_path, TOWN + LEVELS + ENERGY)
    plain, tracked = (simulate(network, demand_factors=torch.ones(18, 4, requires_grad=grad)) for grad in (False, True))
    assert torch.equal(plain.heads, tracked.heads) and torch.equal(plain.flows, tracked.flows)
    torch.testing.assert_close(plain.cost, tracked.cost)


def town_inputs(network, rng, count=1):
    own = {name: getattr(network, name) for name in ("diameters", "roughness", "tank_levels")}
    return own | {"demand_factors": rng.uniform(0.7, 1.2, (count, 4)), "patterns.day": network.patterns["day"]}


KINDS = {
    "pressure demand and emitters": (TOWN + "[OPTIONS]\nDemand Model PDA\nRequired Pressure 45\n[EMITTERS]\nC 0.2\n"),
    "a pinning valve": TOWN.replace("PRV 30", "PRV 38"),
    "a flow control valve": TOWN.replace("PRV 30", "FCV 3"),
    "Darcy-Weisbach": TOWN.replace("0 120\n", "0 0.5\n") + "[OPTIONS]\nHeadloss D-W\n",
}


@pytest.mark.parametrize("seed", range(8))
@overstrained
def test_random_operation(tmp_path, seed):
    rng = np.random.default_rng(seed)
    text = list(KINDS.values())[seed % len(KINDS)] + ENERGY + LEVELS + random_operation(rng) + "[TIMES]\nDuration 16\n"
    network = read(tmp_path, text)
    assert_gradients(network, town_inputs(network, rng), step=1e-6, whole_seconds=False)


def test_inputs_at_stated_times_outages_leaks_and_every_step(tmp_path, monkeypatch):
    """With more than a block of scenarios, several tapes for each, and only some columns kept."""
    monkeypatch.setattr(stepper, "_TAPE_VALUES", 70)
    rng = np.random.default_rng(0)
    network = read(tmp_path, TOWN + LEVELS + ENERGY)
    network = replace(network, leaks=(Leak(2, 3e-4, start=5000, end=30000), Leak(network.tanks[1].node, 1e-3)))
    timed = {"demand_factors": [4000, 21000], "patterns.price": [900, 15000], "pump_schedules.U": [30000, 33333]}
    inputs = {
        "demand_factors": rng.uniform(0.4, 1.2, (2, 17, 4)),
        "patterns.price": [[2], [0.5]],
        "pump_schedules.U": rng.uniform(1, 1.2, (2, 17)),
        "diameters": network.diameters,
        "tank_levels": rng.uniform(2.5, 4.5, (17, 2)),
    }
    options = {"closures": {"p3": 7000}, "reopenings": {"p3": 12000}, "nodes": ["C", "T"], "links": ["p2", "U"]}
    run = assert_gradients(
        network, inputs, timed=timed, every_step=True, whole_seconds=False, duration=40000, **options
    )
    assert len(set(run.row_counts.tolist())) > 1 and len(run.frame("flows")) == run.row_counts.sum()


def test_with_no_tank_or_pump(tmp_path):
    network = read(tmp_path, LOOP + "[TIMES]\nDuration 2\n")
    assert_gradients(network, {"demand_factors": np.ones(3), "roughness": network.roughness})


def test_a_pattern_gets_no_gradient_while_a_control_overrides_it(tmp_path):
    text = TOWN.replace("HEAD lift", "HEAD lift PATTERN speed") + "[CONTROLS]\nLINK U OPEN AT TIME 0\n"
    speeds = torch.ones(2, dtype=torch.float64, requires_grad=True)
    simulate(read(tmp_path, text), patterns={"speed": speeds}, duration=3600).energy.backward()
    assert not speeds.grad.any()


def test_a_scenario_that_fails_spoils_no_others_gradient(tmp_path):
    network = read(tmp_path, TOWN + LEVELS)
    factors = torch.ones(2, 4, dtype=torch.float64, requires_grad=True)
    with pytest.warns(ConvergenceWarning):
        run = simulate(network, demand_factors=factors, closures={"V": [np.inf, 5400], "p6": [np.inf, 5400]})
    (both,) = torch.autograd.grad(run.pressures.sum(), factors)
    alone = simulate(network, demand_factors=factors[0])
    torch.testing.assert_close(both[0], torch.autograd.grad(alone.pressures.sum(), factors)[0][0], rtol=1e-5, atol=0)
    assert both.isfinite().all()
