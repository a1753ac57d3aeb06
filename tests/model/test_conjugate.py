"""Conjugate gradients, the classical control."""

from itertools import islice

import numpy as np
import pytest
import torch
from helpers.support import epyt, named, overstrained, problem_on

from experiments.measure import by_iterations, mean_errors
from pignn_lightning import Network, solve
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.conjugate import ConjugateRule, conjugate_move
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.projection import Projection


def test_with_linear_links_it_is_exact_after_one_step_for_each_loop():
    """The theorem of Hestenes and Stiefel, against a dense solve. Hanoi has three loops."""
    problem = problem_on(named("hanoi"), samples=1)
    projection = Projection.of(problem, problem.weights(None), None)
    slopes = torch.rand(problem.start.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64) + 0.05
    incidence = problem.graph.inflows(torch.eye(34, dtype=torch.float64))[:31]
    exact = incidence.T / slopes @ torch.linalg.solve(incidence / slopes.T @ incidence.T, problem.demands)

    step = torch.zeros_like(slopes)
    flows = projection.linear.route(step, problem.demands)[0]
    errors = []
    for _ in range(3):
        residual = projection.linear.route(-projection.weights * slopes * flows)[0]
        step = conjugate_move(projection, flows, flows, residual, step, slopes)
        flows = flows + step
        errors.append(float((flows - exact).abs().max()))
    assert errors[2] < 1e-10 < 1e-5 < errors[1]


def test_on_pescara_ten_iterations_suffice():
    assert mean_errors(ConjugateRule(), named("pescara"), Noise(), 30, 48, iterations=10)["flows"] <= 0.05


@pytest.mark.parametrize(("warm", "telling"), [(False, 15), (True, 6)])
@pytest.mark.parametrize("name", ["ZJ", "Net3"])
def test_it_beats_steepest_descent_and_reaches_epanets_answer(name, warm, telling):
    source = Source(Network.from_inp(epyt(name)), Noise(junction=0.1), 8)
    rules = {"conjugate": ConjugateRule(warm), "untrained": ProjectedRule(warm=warm)}
    found = by_iterations(rules, (telling, 80), source, 1)
    assert 2 * found["conjugate"][telling]["total"] < found["untrained"][telling]["total"]
    assert found["conjugate"][80]["total"] < 1e-4


@pytest.mark.parametrize("warm", [False, True])
def test_every_step_meets_the_demands_even_long_after_convergence(warm):
    problem = problem_on(named("hanoi"))
    steps = list(islice(ConjugateRule(warm).steps(problem), 100))
    assert max(float((step.demands - problem.demands).abs().max()) for step in steps) < 1e-12
    assert torch.equal(steps[4].heads, ConjugateRule(warm)(problem, 5).heads)
    assert torch.allclose(steps[-1].flows, steps[30].flows, rtol=0, atol=1e-11)


@overstrained
def test_it_restarts_where_rounding_would_decide_the_direction():
    """The slopes of this network's placeholder pipes are 30 orders of magnitude above the others."""
    network = Network.from_inp(epyt("gessler1985"))
    demands = network.demands * np.random.default_rng(0).normal(1, 0.1, (32, network.junction_count))
    problem = Problem.of(network, Conditions.of(network, demands=demands))
    exact = solve(network, demands=demands).flows
    assert torch.allclose(ConjugateRule(warm=True)(problem, 4).flows.T, exact, rtol=0, atol=1e-5)


def test_a_pump_at_a_dead_end_stays_stalled_unless_a_sample_draws_water_there(tmp_path):
    """The kernel of the rules that it is compared with leaves such a pump alone too."""
    (tmp_path / "idle.inp").write_text(
        "[JUNCTIONS]\nA 0 10\nB 0 20\nC 0 0\nD 0 0\n[RESERVOIRS]\nR 50\n"
        "[PIPES]\n1 R A 500 200 100\n2 A B 500 150 100\n3 R B 900 200 100\n4 C D 100 150 100\n"
        "[PUMPS]\nP B C POWER 5\n[OPTIONS]\nUnits LPS\n[END]\n"
    )
    network = Network.from_inp(tmp_path / "idle.inp")
    demands = np.array([[0.011, 0.019, 0, 0], [0.011, 0.019, 0, 0.01]])
    problem = Problem.of(network, Conditions.of(network, demands=demands))
    exact = solve(network, demands=demands).flows
    assert exact[:, -1].tolist() == pytest.approx([0, 0.01], abs=1e-7)
    assert torch.allclose(ConjugateRule(warm=True)(problem, 2).flows[:, 0], exact[0], rtol=0, atol=1e-6)
    assert torch.allclose(ConjugateRule(warm=True)(problem, 20).flows.T, exact, rtol=0, atol=1e-6)
