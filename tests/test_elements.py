"""Each element in each of its states, against EPANET 2.3 on the same file."""

import numpy as np
import pytest
from support import INPUTS, LOOP, distance_to_epanet, epyt, write

from pignn_lightning import Emulator, InputError, Network, solve
from pignn_lightning.model.paper import PaperRule
from pignn_lightning.reading import toolkit as en
from pignn_lightning.reading.engine import open_engine, relative_error

CURVES = (
    "[CURVES]\none 20 30\nthree 0 45\nthree 20 35\nthree 40 10\n"
    "many 0 44\nmany 10 41\nmany 25 30\nmany 40 8\nloss 0 0\nloss 10 2\nloss 50 30\n"
)
CLOSED, OPEN, ACTIVE = 0, 1, 2


def line(element, far=40):
    """Reservoir, pipe, the element X from A to B, pipe, reservoir."""
    return (
        f"[JUNCTIONS]\nA 0 2\nB 0 3\n[RESERVOIRS]\nNear 60\nFar {far}\n[PIPES]\n1 Near A 500 200 120\n"
        f"2 B Far 800 200 120\n{element}\n{CURVES}[OPTIONS]\nUnits LPS\n"
    )


def pump(text, far):
    return line(f"[PUMPS]\nX A B {text}", far)


def valve(text, far=40):
    return line(f"[VALVES]\nX A B 150 {text}", far)


def tank(level, head, link="[PIPES]\nX A T 300 150 120", overflow="NO"):
    return LOOP + f"[TANKS]\nT {head - level} {level} 1 5 10 0 * {overflow}\n{link}\n{CURVES}"


CASES = {
    "one-point pump": (pump("HEAD one", 80), OPEN),
    "three-point pump": (pump("HEAD three", 80), OPEN),
    "multi-point pump": (pump("HEAD many", 80), OPEN),
    "pump beyond its curve": (pump("HEAD many", 20), OPEN),
    "constant-power pump": (pump("POWER 8", 90), OPEN),
    "one-point pump at a speed": (pump("HEAD one SPEED 1.2", 80), OPEN),
    "three-point pump at a speed": (pump("HEAD three SPEED 0.8", 80), OPEN),
    "multi-point pump at a speed": (pump("HEAD many SPEED 0.85", 80), OPEN),
    "constant-power pump at a speed": (pump("POWER 8 SPEED 0.7", 90), OPEN),
    "pump on a pattern": (pump("HEAD one PATTERN p\n[PATTERNS]\np 0.9 1", 80), OPEN),
    "pump against too much head": (pump("HEAD three", 120), CLOSED),
    "multi-point pump against too much head": (pump("HEAD many", 120), CLOSED),
    "pump switched off": (pump("HEAD one\n[STATUS]\nX Closed", 30), CLOSED),
    "pump at speed zero": (pump("HEAD one SPEED 0", 58), OPEN),  # so EPANET calls it, with no flow
    "check valve open": (line("[PIPES]\nX A B 50 150 120 0 CV"), OPEN),
    "check valve closed": (line("[PIPES]\nX A B 50 150 120 0 CV", 70), CLOSED),
    "PRV active": (valve("PRV 45 2"), ACTIVE),
    "PRV open": (valve("PRV 70 2"), OPEN),
    "PRV closed by reverse flow": (valve("PRV 80 2", 70), CLOSED),
    "PRV closed by pressure": (valve("PRV 30 2"), CLOSED),
    "PRV fixed open": (valve("PRV 45 2\n[STATUS]\nX Open", 70), OPEN),
    "PRV fixed closed": (valve("PRV 45 2\n[STATUS]\nX Closed"), CLOSED),
    "PRV with a bypass": (valve("PRV 45 2\n[PIPES]\n3 A B 900 80 100"), ACTIVE),
    "PSV active": (valve("PSV 57 2"), ACTIVE),
    "PSV open": (valve("PSV 30 2"), OPEN),
    "PSV closed by pressure": (valve("PSV 65 2"), CLOSED),
    "PSV closed by reverse flow": (valve("PSV 30 2", 70), CLOSED),
    "PSV before a dead end": (LOOP + "[JUNCTIONS]\nD 0 2\n[VALVES]\nX C D 100 PSV 20\n", OPEN),
    "FCV active": (valve("FCV 12 2"), ACTIVE),
    # EPANET's toolkit reports an FCV that cannot reach its setting as still active.
    "FCV short of its setting": (valve("FCV 500 2"), ACTIVE),
    "FCV in reverse": (valve("FCV 12 2", 70), ACTIVE),
    "FCV fixed open": (valve("FCV 12 2\n[STATUS]\nX Open"), OPEN),
    "TCV active": (valve("TCV 60 2"), ACTIVE),
    "TCV fixed open": (valve("TCV 60 2\n[STATUS]\nX Open"), OPEN),
    "TCV fixed closed": (valve("TCV 60 2\n[STATUS]\nX Closed"), CLOSED),
    "PBV active": (valve("PBV 7 0"), ACTIVE),
    "PBV in reverse": (valve("PBV 7 0", 70), ACTIVE),
    "PBV below its minor loss": (valve("PBV 0.5 40"), ACTIVE),
    "PBV fixed closed": (valve("PBV 7 0\n[STATUS]\nX Closed"), CLOSED),
    "PCV": (valve("PCV 35 4"), ACTIVE),
    "PCV on a curve": (valve("PCV 35 4 opening\n[CURVES]\nopening 20 5\nopening 60 40"), ACTIVE),
    "PCV past its curve": (valve("PCV 80 4 opening\n[CURVES]\nopening 20 5\nopening 60 40"), ACTIVE),
    "GPV": (valve("GPV loss"), OPEN),
    "GPV in reverse": (valve("GPV loss", 70), OPEN),
    "GPV closed": (valve("GPV loss\n[STATUS]\nX Closed"), CLOSED),
    "tank filling": (tank(3, 70), OPEN),
    "tank draining": (tank(3, 90), OPEN),
    "full tank takes nothing": (tank(5, 70), CLOSED),
    "full tank drains": (tank(5, 90), OPEN),
    "full tank overflows": (tank(5, 70, overflow="YES"), OPEN),
    "empty tank gives nothing": (tank(1, 90), CLOSED),
    "empty tank fills": (tank(1, 70), OPEN),
    "pump into a full tank": (tank(5, 70, "[PUMPS]\nX A T HEAD one"), CLOSED),
    "pump from an empty tank": (tank(1, 70, "[PUMPS]\nX T A POWER 4"), CLOSED),
    "control at time zero": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED AT TIME 0", 80), CLOSED),
    "control later": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED AT TIME 1", 80), OPEN),
    "control disabled": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED AT TIME 0 DISABLED", 80), OPEN),
    "control by the clock": (
        valve("PRV 70\n[CONTROLS]\nLINK X 44 AT CLOCKTIME 6 AM\n[TIMES]\nStart Clocktime 6 AM"),
        ACTIVE,
    ),
    "control by a level": (
        tank(3, 70, "[PIPES]\nX A T 300 150 120\n[CONTROLS]\nLINK X CLOSED IF NODE T ABOVE 2"),
        CLOSED,
    ),
    "control by a pressure": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED IF NODE B ABOVE 50", 80), CLOSED),
    "control by a pressure not reached": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED IF NODE B ABOVE 150", 80), OPEN),
    "rule": (pump("HEAD one\n[RULES]\nRULE 1\nIF SYSTEM TIME >= 0\nTHEN PUMP X STATUS IS CLOSED", 80), OPEN),
}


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
    state, link = solve(network), network.link_names.index("X")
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
