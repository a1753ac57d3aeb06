"""Each element in each of its states, against EPANET 2.3 on the same file."""

import numpy as np
import pytest
from helpers.elements import CASES, CLOSED, OPEN, tank
from helpers.support import INPUTS, LOOP, distance_to_epanet, epyt, write

from pignn_lightning import Emulator, InputError, Network, solve
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import open_engine, relative_error
from pignn_lightning.model.paper import PaperRule

OUR_STATUS = {"pump at speed zero": CLOSED, "FCV short of its setting": OPEN, "FCV in reverse": OPEN}


@pytest.mark.filterwarnings("ignore:Pump X runs past")  # which is one of the cases
@pytest.mark.parametrize("case", CASES)
def test_links(tmp_path, case):
    text, status = CASES[case]
    path = write(tmp_path, text)
    network = Network.from_inp(path)
    with open_engine(path) as engine:
        engine.converge()
        assert engine.link_values(en.STATUS)[network.link_names.index("X")] == status, "not the state that is meant"
        speeds, losses = (engine.link_values(quantity) for quantity in (en.VELOCITY, en.HEADLOSS))
    state = solve(network)
    link = network.link_names.index("X")
    assert distance_to_epanet(network, state, path) < 1e-6
    assert state.statuses[0, link] == OUR_STATUS.get(case, status)
    np.testing.assert_allclose(state.velocities[0], speeds, rtol=1e-4, atol=1e-5)
    running = (state.statuses[0] != CLOSED).numpy()
    np.testing.assert_allclose(state.head_losses[0, running].abs(), np.abs(losses[running]), atol=1e-4)
    assert distance_to_epanet(network, Emulator.load().predict(network), path) < 1e-5


@pytest.mark.parametrize(
    "case",
    ["three-point pump", "check valve closed", "PRV active", "PSV active", "FCV active", "empty tank gives nothing"],
)
def test_the_model_alone_finds_the_state(tmp_path, case):
    path = write(tmp_path, CASES[case][0])
    network = Network.from_inp(path)
    assert distance_to_epanet(network, Emulator.load().predict(network, refine=False), path) < 1e-5


HIGH = LOOP.replace("C 15 8", "C 90 8")
OUTLETS = {
    "emitter": LOOP + "[EMITTERS]\nB 1.5\n",
    "emitter with an exponent": LOOP + "Emitter Exponent 1.15\n[EMITTERS]\nB 0.1\n",
    "emitter in US units": (INPUTS / "no-units.inp").read_text()
    + "Emitter Exponent 0.7\nSpecific Gravity 1.1\nPressure kPa\n[EMITTERS]\nB 1.5\n",
    "emitter sucking": HIGH + "[EMITTERS]\nC 1.5\n",
    "emitter without backflow": HIGH + "Backflow Allowed No\n[EMITTERS]\nC 1.5\n",
    "leakage": LOOP + "[LEAKAGE]\nP2 15 0\nP1 4 0\n",
    "leakage that widens": (INPUTS / "no-units.inp").read_text() + "[LEAKAGE]\nP2 1.5 0.4\n",
    "demand met": LOOP + "Demand Model PDA\nRequired Pressure 20\n",
    "demand partly met": LOOP + "Demand Model PDA\nMinimum Pressure 30\nRequired Pressure 80\nPressure Exponent 0.7\n",
    "demand not met": HIGH + "Demand Model PDA\nRequired Pressure 20\n",
    "negative demand stays": LOOP.replace("C 15 8", "C 15 -8")
    + "Demand Model PDA\nRequired Pressure 90\n[EMITTERS]\nB 1\n",
}


@pytest.mark.filterwarnings("ignore:.*negative pressure")  # an emitter can only suck at one
@pytest.mark.parametrize("case", OUTLETS)
def test_outlets(tmp_path, case):
    path = write(tmp_path, OUTLETS[case])
    network = Network.from_inp(path)
    with open_engine(path) as engine:
        delivered = engine.converge().demands[:3] * network.units.flow
    for state in (solve(network), Emulator.load().predict(network)):
        assert distance_to_epanet(network, state, path) < 1e-5
        assert relative_error(state.demands[0], delivered) < 1e-5


@pytest.mark.parametrize("factor", [1.2, 2, 5])
def test_hanoi_under_pressure_driven_analysis(factor):
    network = Network.from_inp(epyt("Hanoi")).with_pressure_demand(minimum=2, required=25)
    with open_engine(epyt("Hanoi")) as engine:
        en.setdemandmodel(engine.handle, en.PDA, 2, 25, 0.5)
        en.setoption(engine.handle, en.DEMANDMULT, factor)
        answer = engine.converge()
    demands = network.demands * factor
    for state in (solve(network, demands=demands), Emulator.load().predict(network, demands=demands)):
        assert state.demands.sum() < 0.95 * demands.sum()
        assert relative_error(state.heads[0], answer.heads) < 1e-6
        assert relative_error(state.flows[0] * 1e3, answer.flows) < 1e-5
        assert relative_error(state.demands[0] * 1e3, answer.demands[:-1]) < 1e-5


@pytest.mark.parametrize(
    ("base", "inputs", "same_as"),
    [
        ("PRV active", {"valve_settings": [[45], [70], [30]]}, ["PRV active", "PRV open", "PRV closed by pressure"]),
        ("PRV fixed closed", {"valve_settings": [[45], [70]]}, ["PRV active", "PRV open"]),
        (
            "TCV active",
            {"statuses": [[1, 1, 2], [1, 1, 1], [1, 1, 0]]},
            ["TCV active", "TCV fixed open", "TCV fixed closed"],
        ),
        ("one-point pump", {"pump_speeds": [[1.2], [0]]}, ["one-point pump at a speed", "control at time zero"]),
        ("control at time zero", {"pump_speeds": [[1.2]]}, ["one-point pump at a speed"]),
        ("control at time zero", {"statuses": [[1, 1, 1]]}, ["one-point pump"]),
    ],
)
def test_inputs_per_sample_mean_what_the_file_would(tmp_path, base, inputs, same_as):
    network = Network.from_inp(write(tmp_path, CASES[base][0]))
    state = solve(network, **inputs)
    for sample, case in enumerate(same_as):
        assert distance_to_epanet(network, state, write(tmp_path, CASES[case][0]), sample) < 1e-6


def test_tank_levels_per_sample(tmp_path):
    network = Network.from_inp(write(tmp_path, tank(3, 70)))
    state = solve(network, tank_levels=[[2], [5]])
    for sample, level in enumerate((2, 5)):
        assert distance_to_epanet(network, state, write(tmp_path, tank(level, 67 + level)), sample) < 1e-6
    with pytest.raises(InputError, match=r"tank T.*minimum and maximum"):
        solve(network, tank_levels=np.array([5.1]))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (CASES["one-point pump"][0], "pump X"),
        (CASES["PRV open"][0], "PRV X"),
        (tank(3, 70), "tank T"),
        (OUTLETS["emitter"], "emitter at B"),
    ],
    ids=["pump", "valve", "tank", "emitter"],
)
def test_the_papers_rule_refuses_them_by_name(tmp_path, text, name):
    with pytest.raises(InputError, match=name):
        Emulator(PaperRule(4, 1)).predict(Network.from_inp(write(tmp_path, text)))
