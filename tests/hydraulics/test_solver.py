"""The exact solver and the default method, against hand solutions, EPANET and the laws of physics."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers.support import CLEAN, LOOP, conditions_on, distance_to_epanet, epyt, named, overstrained, read
from hypothesis import example, given
from hypothesis import strategies as st

from pignn_lightning import ConvergenceWarning, Emulator, InputError, Network, solve
from pignn_lightning.data.reference import run_epanet
from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.formats.inp.engine import relative_error
from pignn_lightning.formats.inp.shipped import epyt_folder

METHODS = {"exact": solve, "model": Emulator.load().predict}
both_methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)

may_lack_pressure = pytest.mark.filterwarnings("ignore:.*negative pressure:pignn_lightning.HydraulicWarning")

NO_STEADY_STATE = ("ky15", "anytown-exeter")  # closed links cut demands off
TWO_STATES = ("ky10", "ky11", "Battle of the Calibration Networks System", "Richmond_standard")


def hazen_williams(length, diameter, roughness, flow):
    return 10.6667224662 * length * diameter**-4.871 * roughness**-1.852 * flow * abs(flow) ** 0.852


@both_methods
def test_a_loop_solved_by_hand(tmp_path, method):
    network = read(
        tmp_path,
        "[JUNCTIONS]\nA 5 30\n[RESERVOIRS]\nR 50\n"
        "[PIPES]\n1 R A 1000 200 100\n2 A R 4000 200 100\n[OPTIONS]\nUnits LPS",
    )
    short = 0.03 / (1 + 4 ** (-1 / 1.852))  # equal losses in two pipes that differ only in length
    state = method(network, tolerance=1e-12)
    np.testing.assert_allclose(state.flows[0], [short, short - 0.03], rtol=1e-10)
    np.testing.assert_allclose(state.pressures[0], [45 - hazen_williams(1000, 0.2, 100, short), 0], atol=1e-9)


@may_lack_pressure
@pytest.mark.parametrize("path", sorted(epyt_folder().rglob("*.inp")), ids=lambda path: path.stem)
def test_every_epyt_network_agrees_with_epanet_or_is_flagged(path):
    if path.stem == "Net1broken":
        with pytest.raises(InputError, match="duplicate ID"):
            Network.from_inp(path)
        return
    network = Network.from_inp(path)
    for method in METHODS.values():
        if path.stem in NO_STEADY_STATE:
            with pytest.warns(ConvergenceWarning):
                assert not method(network).converged.any()
            continue
        state = method(network)
        limit = 1e-4 if network.elements_beyond_pipes() else 1e-5
        assert state.converged.all()
        assert distance_to_epanet(network, state, path, damped=path.stem in TWO_STATES) < limit


@may_lack_pressure
@given(st.integers(0, 10**6))
def test_mass_and_energy_balance_on_random_pipe_networks(seed):
    network = synthetic_network(seed, (4, 80))
    conditions = conditions_on(network, 3, seed)
    demands = conditions.demands.numpy()
    diameters = conditions.diameters.numpy()
    for method in METHODS.values():
        state = method(network, demands=demands, diameters=diameters, tolerance=1e-9)
        flows = state.flows.numpy()
        heads = state.heads.numpy()
        is_open = network.statuses == 1
        inflows = np.zeros_like(heads)
        np.add.at(inflows.T, network.ends, flows.T)
        np.add.at(inflows.T, network.starts, -flows.T)
        seepage = 1e-9 * np.ptp(heads) * (~is_open).sum()  # EPANET's closed pipes pass this, and report zero
        assert np.abs(inflows[:, : len(demands[0])] - demands).max() <= 1e-9 * np.abs(flows).sum() + seepage
        drops = heads[:, network.starts] - heads[:, network.ends]
        assert (drops * flows >= -1e-9 * np.abs(flows).max()).all()  # no link adds energy
        if network.headloss == "H-W":
            minor = 0.082578 * network.minor_losses * flows * np.abs(flows) / diameters**4
            errors = np.abs(drops - minor - hazen_williams(network.lengths, diameters, network.roughness, flows))
            assert (errors <= 1e-7 * (1 + np.ptp(heads)) + 1e-4 * np.abs(minor))[:, is_open].all()


@overstrained
@example(243)  # EPANET cannot solve one of its samples
@example(244)  # it has a negative pressure
@given(st.integers(0, 10**6))
def test_random_networks_with_every_element_agree_with_epanet(seed):
    network = synthetic_network(seed, (8, 50), elements=1.0)
    conditions = conditions_on(network, 2, seed)
    reference = run_epanet(network, conditions)
    for sample in np.flatnonzero(np.isfinite(reference.heads[:, 0])):
        state = solve(network, demands=conditions.demands[sample], diameters=conditions.diameters[sample])
        # EPANET's status margin of 2.8e-6 m³/s can show in the smallest of these networks.
        limit = 1e-4 * np.nanmax(np.abs(reference.flows)) + 6e-6
        assert np.abs(state.flows[0].numpy() - reference.flows[sample]).max() < limit


@both_methods
@pytest.mark.parametrize("name", ["fossolo", "l_town"])
def test_a_batch_equals_its_samples_alone(method, name):
    network = named(name)
    inputs = dict(conditions_on(network, 19).items())
    together = method(network, **inputs)
    for sample in (0, 18):
        alone = method(network, **{key: value[sample] for key, value in inputs.items()})
        assert relative_error(alone.flows[0], together.flows[sample].numpy()) < 1e-8


@both_methods
def test_threads_and_chunks_change_nothing(method):
    network = named("zhijiang")
    demands = network.demands * np.random.default_rng(0).uniform(0.5, 1.5, (700, network.junction_count))
    single = method(network, demands=demands)
    torch.set_num_threads(2)
    try:
        double = method(network, demands=demands)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    torch.testing.assert_close(double.flows, single.flows, rtol=0, atol=1e-10)


@both_methods
def test_no_demand_gives_still_water(method):
    state = method(named("hanoi"), demands=np.zeros(31))
    assert state.converged.all()
    assert float(state.flows.abs().max()) < 1e-9
    np.testing.assert_allclose(state.heads, 100)


@may_lack_pressure
@both_methods
def test_negative_heads_and_a_reservoir_that_receives(tmp_path, method):
    network = read(tmp_path, LOOP.replace("Lake 80", "Lake -5\nSea -40") + "[PIPES]\nP5 Sea C 300 100 100\n")
    state = method(network)
    assert state.flows[0, -1] < 0
    assert distance_to_epanet(network, state, tmp_path / "network.inp") < 1e-6


def finite_differences_agree(method, network, rtol=1e-5, **inputs):
    """Compare the gradient of a random mix of all outputs with central differences, along random directions."""
    rng = np.random.default_rng(0)
    inputs = {name: torch.tensor(np.atleast_2d(value), dtype=torch.float64) for name, value in inputs.items()}
    mix = [torch.tensor(rng.normal(size=len(names))) for names in (network.node_names, network.link_names)]

    def objective(values, method=solve):  # the model stops at its tolerance, too roughly for differences
        state = method(network, **values, tolerance=1e-12)
        return (state.pressures * mix[0]).sum() + 1e3 * ((state.flows * mix[1]).sum() + state.demands.sum())

    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    objective(leaves, method).backward()
    for name, value in inputs.items():
        step = 1e-6 * value * torch.tensor(rng.normal(size=value.shape))
        difference = (objective(inputs | {name: value + step}) - objective(inputs | {name: value - step})) / 2
        assert abs(float(difference)) > 1e-10, name
        assert float((leaves[name].grad * step).sum()) == pytest.approx(float(difference), rel=rtol), name


@both_methods
@pytest.mark.parametrize("name", ["fossolo", "balerma"])
def test_gradients_on_pipe_networks(method, name):
    network = named(name)
    finite_differences_agree(
        method,
        network,
        demands=network.demands * [[1], [0.7]],
        diameters=network.diameters,
        roughness=network.roughness,
        reservoir_heads=network.reservoir_heads,
    )


@both_methods
@pytest.mark.parametrize("stem", ["Net3", "L-TOWN"])
def test_gradients_with_pumps_tanks_and_valves(method, stem):
    network = Network.from_inp(epyt(stem))
    names = ["demands", "diameters", "tank_levels", "pump_speeds"] + ["valve_settings"] * bool(network.valves)
    finite_differences_agree(method, network, 1e-4, **{name: getattr(network, name) for name in names})


@both_methods
def test_gradients_with_every_other_law(tmp_path, method):
    network = read(
        tmp_path,
        LOOP
        + "Demand Model PDA\nRequired Pressure 64\n[JUNCTIONS]\nD 0 1\nE 0 1\n[RESERVOIRS]\nWell 20\nSink 30\n"
        + "[PUMPS]\nU Well A POWER 3\n[PIPES]\nP5 D Sink 800 80 100\nP6 E Sink 800 80 100\n[EMITTERS]\nB 0.4\n"
        + "[VALVES]\nV1 B D 100 FCV 3\nV2 C E 100 PSV 60.9\nV3 A B 50 TCV 900\n",
    )
    names = ("demands", "diameters", "roughness", "reservoir_heads", "pump_speeds", "valve_settings")
    finite_differences_agree(method, network, 1e-4, **{name: getattr(network, name) for name in names})


def test_the_exact_solver_finishes_what_the_model_leaves():
    network = named("zhijiang")
    emulator = Emulator.load()
    uneven = network.demands * np.random.default_rng(0).uniform(0, 2, network.junction_count)
    with pytest.warns(ConvergenceWarning, match="1 of 1"):
        alone = emulator.predict(network, demands=uneven, iterations=2, refine=False)
    assert (list(alone.method), alone.converged.tolist()) == (["model"], [False])
    assert relative_error(alone.flows, solve(network, demands=uneven).flows.numpy()) < alone.residual

    demands = torch.tensor(np.stack([uneven, network.demands]), requires_grad=True)  # its own state needs no steps
    finished = emulator.predict(network, demands=demands, iterations=2)
    assert (list(finished.method), finished.converged.tolist()) == (["exact", "model"], [True, True])
    exact = solve(network, demands=demands)
    torch.testing.assert_close(finished.flows[0], exact.flows[0], atol=1e-9, rtol=0)
    assert relative_error(finished.flows[1].detach(), exact.flows[1].detach().numpy()) < 1e-7
    gradients = [torch.autograd.grad(state.heads[0].sum(), demands)[0] for state in (finished, exact)]
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=0)


@both_methods
@pytest.mark.parametrize("demand", [0.008, 1e-9])
def test_a_sample_with_a_cut_off_demand_is_flagged(method, demand):
    with pytest.warns(ConvergenceWarning, match="1 of 2"):
        state = method(Network.from_inp(CLEAN), demands=[0.01, 0.01, demand], statuses=[[1, 1, 1, 0], [1, 1, 0, 0]])
    assert state.converged.tolist() == [True, False]


@both_methods
@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"demands": np.ones((2, 4))}, r"shape \[samples, 3\]"),
        ({"demands": np.ones((0, 3))}, "at least one sample"),
        ({"demands": [[1, np.nan, 1]]}, r"demands\[0, 1\], for junction B.*finite"),
        ({"demands": "many"}, "array of numbers"),
        ({"diameters": [1, 1, 0, 1]}, "link P3.*positive"),
        ({"statuses": [1, 2, 1, 1]}, "link P2"),
        ({"demands": np.ones((2, 3)), "diameters": np.ones((3, 4))}, "different numbers of samples"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_arrays_are_refused(method, inputs, cause):
    with pytest.raises(InputError, match=cause):
        method(Network.from_inp(CLEAN), **inputs)


def test_a_data_frame_is_matched_by_its_column_names():
    network = Network.from_inp(CLEAN)
    frame = pd.DataFrame({"C": [0.008], "A": [0.014], "B": [0.022]})
    torch.testing.assert_close(solve(network, demands=frame).flows, solve(network).flows)
    with pytest.raises(InputError, match="column"):
        solve(network, demands=frame.rename(columns={"A": "Z"}))


@pytest.mark.parametrize("kind", [pd.Series, dict, lambda values: [pd.Series(values)]])
def test_a_series_or_a_mapping_is_matched_by_its_labels(kind):
    network = Network.from_inp(CLEAN)
    state = solve(network, demands=kind({"C": 0.03, "B": 0.007, "A": 0.004}))
    assert state.frame("heads").C[0] == pytest.approx(74.171, abs=1e-3)
    with pytest.raises(InputError, match="B is missing"):
        solve(network, demands=kind({"C": 0.03, "A": 0.004}))


def test_a_result_does_not_share_memory_with_its_input():
    demands = np.full((2, 3), 0.01)
    state = solve(Network.from_inp(CLEAN), demands=demands)
    demands[:] = 5
    assert state.demands.tolist() == [[0.01] * 3] * 2
