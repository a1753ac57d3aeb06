"""States that are easy to get wrong: cut-off zones, idle valves, controls at time zero. Flows are in L/s."""

import numpy as np
import pytest
import torch
import wntr
from helpers.support import FAULTS, LOOP, column, epyt, read, table, write

from pignn_lightning import ConvergenceWarning, Emulator, HydraulicWarning, Network, solve
from pignn_lightning.formats.inp.engine import converged_answer
from pignn_lightning.hydraulics.kernels import buffers


def fault(name):
    return (FAULTS / f"{name}.inp").read_text()


CASES = {
    "psv-pda": (fault("psv-pda"), {"S": 17.495}, {"C": 29.795}),
    "pda-isolated": (fault("pda-isolated"), {"p1": 5, "p3": 0}, {}),
    "pda-emitter-no-backflow": (fault("pda-emitter-no-backflow"), {"P0": 0, "P1": 0}, {}),
    "inflow-island": (fault("inflow-island"), {"p2": 3}, {"C": 14}),
    "idle-gpv": (fault("idle-gpv"), {"v": 0}, {"C": 54.877}),
    "idle-pressure-control": (fault("idle-pressure-control"), {"v": 0}, {}),
    "full-tank-control": (fault("full-tank-control").replace("T 20 10", "T 20 5"), {"p2": 43.04}, {}),
    "power-in-kw": (fault("power-in-kw"), {}, {"A": 51.01}),
    "short-wide-pipes": (fault("short-wide-pipes"), {"p1": 1.5, "p2": 0.5}, {}),
    "closed-valve": (fault("closed-valve"), {"P1": 2, "V": 0}, {}),
}


@pytest.mark.parametrize("method", ["model", "exact", "twin"])
@pytest.mark.parametrize("case", CASES)
def test_the_right_state(pignn, tmp_path, monkeypatch, case, method):
    text, flows, heads = CASES[case]
    if method == "twin":
        monkeypatch.setattr(buffers, "KERNEL_DEVICES", ())
    printed = pignn(write(tmp_path, text), "--method", method.replace("twin", "exact"))
    for name, expected in (("flows", flows), ("heads", heads)):
        row = table(tmp_path / f"out/{name}.csv")["0"]
        assert {key: float(row[key]) for key in expected} == pytest.approx(expected, abs=5e-3)
    assert ("converts kW twice" in printed) == (case == "power-in-kw") and "different state" not in printed


@pytest.mark.parametrize("devices", [("cpu",), ()], ids=["kernel", "twin"])
@pytest.mark.parametrize(
    ("formula", "roughness", "demands"),
    [("D-W", 0.1, (0.01, 0.5, 2, 4, 6, 8, 12, 24, 200)), ("H-W", 100, (0.5, 200)), ("C-M", 0.01, (0.5, 200))],
)
def test_pipes_with_next_to_no_loss_share_their_flow_as_in_epanet(
    tmp_path, monkeypatch, devices, formula, roughness, demands
):
    """From laminar to turbulent flow, and in both the linear and the curved part of a power law."""
    monkeypatch.setattr(buffers, "KERNEL_DEVICES", devices)
    text = fault("short-wide-pipes").replace("D-W", formula).replace(" 0.1\n", f" {roughness}\n")
    for demand in demands:
        path = write(tmp_path, text.replace("A 0 2", f"A 0 {demand}").replace("R 30", "R 0.01"))
        flows = 1000 * solve(Network.from_inp(path)).flows[0].numpy()
        assert flows == pytest.approx(converged_answer(path).flows, rel=1e-3), demand


@pytest.mark.parametrize("side", ["inlet", "outlet"])
def test_a_pump_that_stalls_at_a_dead_end_runs_in_the_samples_that_give_it_work(tmp_path, side):
    """A constant power of 2 kW lifts 5 L/s by 40.8 m."""
    pump, demand = ("U A B", 0.005) if side == "outlet" else ("U B A", -0.005)
    text = f"[JUNCTIONS]\nA 0 9\nB 0 0\n[RESERVOIRS]\nR 70\n[PIPES]\np R A 100 200 100\n[PUMPS]\n{pump} POWER 2\n"
    state = solve(read(tmp_path, text + "[OPTIONS]\nUnits LPS\n"), demands=[[0.009, 0], [0.009, demand]])
    assert state.converged.all() and state.statuses[:, 1].tolist() == [0, 1]
    assert state.flows[:, 1].tolist() == pytest.approx([0, 0.005])
    assert float(state.head_losses[1, 1]) == pytest.approx(-40.8, abs=0.05)


def test_a_full_tank_at_time_zero_is_no_control_that_fired(pignn, tmp_path):
    pignn(FAULTS / "full-tank-control.inp", tank_levels="T\n5\n")
    assert column(tmp_path / "out/flows.csv", "p2") == pytest.approx([43.04], abs=5e-3)


def test_a_setting_activates_its_valve_even_if_it_is_the_files(pignn, tmp_path):
    heads = solve(Network.from_inp(FAULTS / "same-setting.inp"), valve_settings=[[29], [30], [31]]).frame("heads").B
    assert heads.tolist() == pytest.approx([29, 30, 31])
    pignn(FAULTS / "same-setting.inp", valve_settings="v\n30\n")
    assert column(tmp_path / "out/heads.csv", "B") == pytest.approx([30])


def test_kilowatts_survive_saving_through_wntr(tmp_path):
    wntr.network.write_inpfile(Network.from_inp(FAULTS / "power-in-kw.inp").to_wntr(), str(tmp_path / "saved.inp"))
    assert float(solve(Network.from_inp(tmp_path / "saved.inp")).heads[0, 0]) == pytest.approx(51.01, abs=5e-3)


def test_closing_each_of_hanois_pipes_under_pressure_dependent_demand():
    network = Network.from_inp(epyt("Hanoi")).with_pressure_demand(required=20)
    state = solve(network, statuses=1 - np.eye(34))
    assert state.converged.all() and (state.demands >= 0).all() and state.unsupplied.any(dim=1).sum() == 7
    assert not state.demands[state.unsupplied].any()


def test_a_pump_past_its_curve_and_a_negative_pressure_are_warned_of(pignn):
    printed = pignn(FAULTS / "pump-runout.inp")
    assert "Pump U runs past the end of its curve" in printed and "pressure is negative at junction B" in printed
    with pytest.warns(HydraulicWarning) as caught:
        state = solve(Network.from_inp(FAULTS / "pump-runout.inp"), demands=[[0, 0.03], [0, 0.055]])
    assert state.past_curve.tolist() == [[False], [True]] and "Pump U runs past" in str(caught[-1].message)


@pytest.mark.parametrize("method", [solve, Emulator.load().predict], ids=["exact", "model"])
def test_a_cut_off_zone_does_not_spoil_the_rest(tmp_path, method):
    with pytest.warns(ConvergenceWarning, match="junction C is cut off"):
        state = method(read(tmp_path, LOOP), statuses=[1, 1, 0, 0])
    without = solve(read(tmp_path, LOOP.replace("C 15 8", "C 15 0")), statuses=[1, 1, 0, 0])
    assert state.unsupplied.tolist() == [[False, False, True]] and state.demands[0, 2] == 0
    torch.testing.assert_close(state.heads[0, :2], without.heads[0, :2], atol=1e-4, rtol=0)


def test_the_command_lists_unsupplied_junctions(pignn, tmp_path):
    pignn(write(tmp_path, LOOP), status=3, statuses="case,P3,P4\nfine,open,closed\ndry,closed,0\n")
    assert table(tmp_path / "out/unsupplied.csv") == {"dry": {"junction": "C"}}
