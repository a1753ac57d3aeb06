"""The routed rule: its parts against hand solutions and finite differences, and its answers against EPANET."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.quick import undrawn
from helpers.support import (
    conditions_on,
    distance_to_epanet,
    epyt,
    named,
    overstrained,
    problem_on,
    read,
    run,
    table,
    write,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from pignn_lightning import Emulator, InputError, Network, solve
from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.emulator import load_rule
from pignn_lightning.evaluation.metrics import mrae
from pignn_lightning.evaluation.published import table_3
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.linear import LinearNetwork
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.kernels import sweep as kernels
from pignn_lightning.model.kernels.twins import unedited
from pignn_lightning.model.loss import Loss
from pignn_lightning.model.routed import sweeps as routed_sweeps
from pignn_lightning.model.routed.graph import BatchGraph
from pignn_lightning.model.routed.pools import Pools
from pignn_lightning.model.routed.sweeps import Order, Routes
from pignn_lightning.research import RoutedRule

#: A loop with a parallel pipe, minor losses and a closed pipe, between two reservoirs and a tank.
TOWN = """[JUNCTIONS]
A 0 {demand}
B 0 {demand}
C 0 -3
D 0 0
[RESERVOIRS]
R 120
S 118
[TANKS]
T 110 5 1 9 20 0
[PIPES]
1 R A 500 {wide} {roughness} 0
2 A B 400 {narrow} {roughness} 4
3 B A 400 {wide} {roughness} 0
4 B C 300 {narrow} {roughness} 0
5 C A 600 {narrow} {roughness} 10
6 C S 900 {narrow} {roughness} 0
7 B T 700 {narrow} {roughness} 0
8 R C 200 {wide} {roughness} 0 Closed
9 C D 100 {narrow} {roughness} 0
10 R S 800 {narrow} {roughness} 0
[OPTIONS]
Units {units}
Headloss {formula}
"""
SI = {"units": "LPS", "demand": 20, "wide": 250, "narrow": 150}
US = {"units": "GPM", "demand": 300, "wide": 10, "narrow": 6}
HAZEN_WILLIAMS = TOWN.format(**SI, formula="H-W", roughness=120)

seeds = st.integers(0, 10_000)


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def random_like(tensor, seed=0):
    return torch.randn(tensor.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def parts_of(network, samples=2):
    """A problem, its graph of copies, and conductances that differ from sample to sample."""
    problem = problem_on(network, samples)
    return problem, BatchGraph.of(problem.graph, samples), random_like(problem.start).exp()


def exact_flows(network, conditions):
    return solve(network, demands=conditions.demands, diameters=conditions.diameters, tolerance=1e-12).flows


def flow_error(rule, network, iterations):
    conditions = conditions_on(network, 2)
    with torch.no_grad():
        flows = rule(Problem.of(network, conditions), iterations).flows.T
    return float(mrae(flows, exact_flows(network, conditions)).mean())


def test_the_sweeps_of_a_triangle_by_hand(tmp_path):
    """A is fed by R alone. B has a quarter from R and the rest from A, through a pipe that is drawn backwards."""
    pipes = "1 R A 1 100 100\n2 R B 1 100 100\n3 B A 1 100 100\n"
    network = read(tmp_path, f"[JUNCTIONS]\nA 0 1\nB 0 1\n[RESERVOIRS]\nR 50\n[PIPES]\n{pipes}")
    conductances = column(5, 1, 3)
    routes = Routes.of(Order.of(parts_of(network, 1)[1], conductances), conductances)
    assert torch.allclose(routes.up(column(2, 8)), column(2 + 6, 2, -6))
    assert torch.allclose(routes.down(column(1, 7, -2), column(50)), column(49, 0.25 * 43 + 0.75 * 47, 50))


@given(seeds)
def test_the_sweep_up_balances_mass_and_is_the_transpose_of_the_sweep_down(seed):
    problem, graph, conductances = parts_of(synthetic_network(seed, (5, 60)))
    routes = Routes.of(Order.of(graph, conductances), random_like(conductances, 1).exp())
    needs = random_like(problem.demands, 2)
    losses = random_like(conductances, 3)
    flows = routes.up(needs)
    heads = routes.down(losses, torch.zeros_like(problem.fixed_heads))
    assert torch.allclose(problem.graph.inflows(flows)[: len(needs)], needs, atol=1e-12)
    assert torch.allclose((flows * losses).sum(dim=0), -(heads[: len(needs)] * needs).sum(dim=0))


@pytest.mark.parametrize("sweep", [kernels.sweep, routed_sweeps.sweep.__wrapped__], ids=["kernel", "twin"])
def test_the_gradient_of_the_sweep_matches_finite_differences(sweep):
    _, graph, conductances = parts_of(named("hanoi"), 1)
    order = Order.of(graph, conductances)
    values = random_like(torch.empty(graph.nodes)).requires_grad_()
    shares = random_like(order.pipes, 1).sigmoid().requires_grad_()
    assert torch.autograd.gradcheck(sweep, (values, shares, order.upstream, order.downstream))


def test_the_kernel_of_the_sweep_matches_its_twin():
    _, graph, conductances = parts_of(named("fossolo"), 3)
    order = Order.of(graph, conductances)
    inputs = random_like(torch.empty(graph.nodes)), Routes.of(order, conductances).shares, order.upstream
    found = kernels.sweep(*inputs, order.downstream)
    assert torch.allclose(found, routed_sweeps.sweep.__wrapped__(*inputs, order.downstream), rtol=1e-12)
    assert unedited("routed/sweeps")


def test_the_gradient_of_the_hops_matches_finite_differences():
    _, graph, conductances = parts_of(named("hanoi"), 1)
    pools = Pools.of(graph, conductances, pooled=True)
    parts = [random_like(conductances, seed).sigmoid() for seed in (1, 2)]
    inputs = [random_like(conductances, 3), conductances, *parts, column(0.3, 0.6, 0.5)]
    assert torch.autograd.gradcheck(pools.hops, [each.requires_grad_() for each in inputs], fast_mode=True)


@settings(max_examples=10)
@given(seeds)
def test_many_hops_end_at_the_projection_that_a_factorisation_gives(seed):
    problem, graph, conductances = parts_of(synthetic_network(seed, (5, 40)))
    flows = random_like(conductances, 1)
    parts = torch.full_like(flows, 1.75)  # just under 1 + momentum
    hopped = Pools.of(graph, conductances, True).hops(flows, conductances, parts, parts, column(*[0.8] * 400))
    projected, _ = LinearNetwork(problem.graph, conductances).route(flows)
    assert torch.allclose(hopped, projected, atol=1e-7)


@pytest.mark.parametrize(
    ("units", "formula", "roughness"), [(SI, "H-W", 120), (US, "H-W", 120), (SI, "D-W", 0.1), (US, "C-M", 0.011)]
)
def test_every_element_that_it_takes_agrees_with_epanet(tmp_path, units, formula, roughness):
    path = write(tmp_path, TOWN.format(**units, formula=formula, roughness=roughness))
    network = Network.from_inp(path)
    state = Emulator.load("routed").predict(network, iterations=10, refine=False)
    assert state.converged.all()
    assert distance_to_epanet(network, state, path) < 1e-6


def test_a_public_network_with_a_tank_agrees_with_epanet():
    network = Network.from_inp("Net2")
    state = Emulator.load("routed").predict(network, iterations=10, refine=False)
    assert distance_to_epanet(network, state, epyt("Net2")) < 1e-6


@overstrained
@settings(max_examples=10)
@given(seeds)
def test_every_iteration_meets_the_demands_and_the_last_is_the_exact_solver_s_answer(seed):
    network = synthetic_network(seed, (5, 100))
    conditions = conditions_on(network, 2)
    with torch.no_grad():
        estimates = load_rule("routed").unrolled(Problem.of(network, conditions), 15)
    exact = exact_flows(network, conditions)
    assert all((each.demands - conditions.demands.T).abs().max() < 1e-12 * exact.abs().max() for each in estimates)
    assert (estimates[-1].flows.T - exact).abs().sum() < 1e-5 * exact.abs().sum()


@pytest.mark.filterwarnings("ignore::pignn_lightning.ConvergenceWarning")
@overstrained
def test_each_sample_is_routed_round_its_own_closed_pipe_whatever_the_others_are():
    network = named("fossolo")
    statuses = 1 - np.eye(len(network.link_names), dtype=int)[[0, 11, 30]]
    model = Emulator.load("routed")
    early = model.predict(network, statuses=statuses, iterations=2, refine=False).flows
    alone = model.predict(network, statuses=statuses[1], iterations=2, refine=False).flows
    late = model.predict(network, statuses=statuses, iterations=12, refine=False).flows
    assert torch.allclose(early[1], alone[0], rtol=1e-4, atol=1e-9)
    assert torch.allclose(late, solve(network, statuses=statuses).flows, atol=1e-9)


@pytest.mark.parametrize(
    ("junctions", "pipes", "flows"),
    [
        ("A 0 2\nB 0 3", "1 R A 100 100 100\n2 B A 100 100 100", [5, -3]),  # a tree
        ("A 0 2", "1 R A 100 100 100\n2 R A 100 100 100", [1, 1]),  # one loop, so all steps are parallel
        ("A 0 0\nB 0 0", "1 R A 100 100 100\n2 A B 100 100 100\n3 B R 100 100 100", [0, 0, 0]),  # still water
    ],
)
def test_a_network_with_nothing_left_to_correct_stays_solved(tmp_path, junctions, pipes, flows):
    network = read(tmp_path, f"[JUNCTIONS]\n{junctions}\n[RESERVOIRS]\nR 50\n[PIPES]\n{pipes}\n[OPTIONS]\nUnits LPS\n")
    rule = load_rule("routed")
    estimates = rule.unrolled(Problem.of(network, Conditions.of(network)), 20)
    assert torch.allclose(estimates[-1].flows, column(*flows) / 1000, rtol=1e-4, atol=1e-12)
    sum(Loss(logarithmic=True).of(each).sum() for each in estimates).backward()
    assert all(weight.grad.isfinite().all() for weight in rule.parameters())


@overstrained
@pytest.mark.parametrize("name", ["hanoi", "fossolo", "pescara", "l_town_c", "zhijiang"])
def test_the_shipped_weights_beat_table_3_in_half_its_iterations(name):
    assert flow_error(load_rule("routed"), named(name), 10) < table_3(name)["flows"]["mean"] / 100


@overstrained
def test_a_large_mesh_needs_the_pools_and_gains_from_the_weights():
    network = named("kl")
    untrained = flow_error(RoutedRule(), network, 10)
    assert flow_error(load_rule("routed"), network, 10) < untrained / 3
    assert untrained < flow_error(RoutedRule(pooled=False), network, 10) / 10


@pytest.mark.filterwarnings("ignore::pignn_lightning.ConvergenceWarning")
@overstrained
def test_the_rest_of_a_network_is_solved_as_if_a_junction_that_is_cut_off_were_not_there(tmp_path, pignn):
    head = "[OPTIONS]\nUnits LPS\n[RESERVOIRS]\nR 60\n[JUNCTIONS]\nA 0 5\nB 0 10\nD 0 3\n"
    pipes = "[PIPES]\n1 R A 500 300 100\n2 A B 400 200 100\n3 A D 600 150 100\n4 B D 350 100 100\n"
    whole = read(tmp_path, f"{head}C 0 7\n{pipes}5 B C 300 150 100\n6 D C 200 100 100\n")
    state = Emulator.load("routed").predict(whole, statuses=[[1, 1, 1, 1, 0, 0], [1] * 6], refine=False)
    expected = solve(read(tmp_path, head + pipes))
    torch.testing.assert_close(state.flows[0, :4], expected.flows[0], rtol=0, atol=1e-8)
    torch.testing.assert_close(state.heads[0, :3], expected.heads[0, :3], rtol=0, atol=1e-6)
    assert state.converged.tolist() == [False, True] and state.flows[:, 0].tolist() == pytest.approx([0.018, 0.025])
    pignn(write(tmp_path, head + pipes), "--weights", "routed", "--no-refine")
    assert float(table(tmp_path / "out/heads.csv")["0"]["B"]) == pytest.approx(float(expected.heads[0, 1]), abs=1e-4)


def test_what_it_cannot_take_gets_one_message(tmp_path):
    model = Emulator.load("routed")
    with pytest.raises(InputError, match=r"pipes, reservoirs and tanks only, and Net1\.inp has pump 9\. The "):
        model.predict(Network.from_inp("Net1"))
    with pytest.raises(InputError, match="has no junctions"):
        model.predict(read(tmp_path, "[RESERVOIRS]\nR 50\nS 40\n[PIPES]\n1 R S 100 100 100\n"))
    town = read(tmp_path, HAZEN_WILLIAMS)
    with pytest.raises(InputError, match="has pressure-dependent demand"):
        model.predict(replace(town, pressure_driven=True))
    with pytest.raises(InputError, match="a tank that is full or empty, as is the one on pipe 7 of"):
        model.predict(town, tank_levels=[[5.0], [9.0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hops": -1}, "hops must be a whole number"),
        ({"pooled": 1}, "pooled must be true or false"),
        ({"width": 8, "f1": lambda **sizes: OnEdges(**sizes)}, "width shapes the stock f1"),
    ],
)
def test_a_bad_setting_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        RoutedRule(**options)


class OnEdges(nn.Module):
    def __init__(self, node_features, edge_features, outputs):
        super().__init__()
        self.linear = nn.Linear(edge_features, outputs)

    def forward(self, x, edge_index, edge_attr):
        return self.linear(edge_attr)


def test_every_output_of_an_own_f1_gets_a_gradient():
    torch.manual_seed(0)
    rule = RoutedRule(f1=OnEdges)
    Loss().of(rule(problem_on(named("fossolo")), 2)).sum().backward()
    assert (rule.f1.linear.weight.grad.abs().sum(dim=1) > 0).all()


def test_the_experiment_learns_on_synthetic_networks_and_its_weights_load(tmp_path):
    small = "network.junctions=[30,60]", "data.scenarios=10", "trainer.max_epochs=5", "model.train_iterations=[3,3]"
    with undrawn():
        metrics = run("train", tmp_path, "experiment=routed", *small, "iterations=3")
    assert metrics["mrae_percent"]["flows"]["mean"] < metrics["untrained"]["mrae_percent"]["flows"]["mean"]
    assert type(load_rule(tmp_path / "model.safetensors")) is RoutedRule
